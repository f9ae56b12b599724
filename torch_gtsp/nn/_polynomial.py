"""Sums ``x W_0 + sum_j p_j(S) x W_j`` over shift operators ``S``, in floats and in integers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gtsp._dispatch.tracing import is_transformed
from torch_gtsp.groups import Group
from torch_gtsp.linalg.learned import LearnedMatrix
from torch_gtsp.linalg.sparse import SparseMatrix, real_dtype
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.factored import FactoredShift, fixed_factors, learned_factors
from torch_gtsp.topology.shift import (
    LARGE,
    FixedShift,
    Half,
    Shift,
    fixed_shift,
    is_lasting,
    laplacian_shift,
)

_AnyShift = Shift | FixedShift | LearnedMatrix
_FACTORED_DEGREES = range(2, 11)  # below, factoring saves nothing, and above, it rounds worse


class Options(NamedTuple):
    """Which polynomials, in which shift."""

    k: int
    chebyshev: bool
    separate: bool
    signed: bool
    normalize: bool | str


def without_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Keep products at the precision of ``x``."""
    kind = x.device.type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else nullcontext()


def float_sum(
    x: Tensor, weight: Tensor, X: CellComplex, options: Options, *, only_gradients: bool = False
) -> Tensor:
    """The sum for ``x`` of shape ``[cells, signals, channels]``, by the quickest way.

    With ``only_gradients`` the result is good for nothing but a backward pass, and may cost less.
    """
    k, chebyshev, separate, signed, normalize = options
    # For Chebyshev polynomials each shift is twice their argument, as in their recurrence.
    span = (-2.0, 2.0) if chebyshev else (0.0, 1.0) if normalize else None
    halves: list[Half] = ["lower", "upper"] if separate else ["both"]
    weights = [w for j in (k - 1, k, k + 1) if (w := X.weights(j)) is not None]
    dtype = real_dtype(x)
    if is_transformed():
        shift_of = laplacian_shift if weights else fixed_shift
        shifts = [shift_of(X, k, half, signed, span, dtype) for half in halves]
        return _reference_sum(x, weight, shifts, chebyshev)
    # Off the CPU all weights count as learned: asking whether they have changed would stall it.
    learned = any(not w.is_cpu or (w.requires_grad and torch.is_grad_enabled()) for w in weights)
    large = is_lasting(X, k) and X.shape[k] >= LARGE
    if large and signed and _factoring_pays(weight, X, k, len(halves)):
        factors_of = learned_factors if learned else fixed_factors
        factored = [factors_of(X, k, half, span, dtype) for half in halves]
        return _factored_sum(x, weight, factored, chebyshev, only_gradients)
    if not learned:
        fixed = [fixed_shift(X, k, half, signed, span, dtype) for half in halves]
        return _sum(x, weight, fixed, chebyshev, only_gradients)
    plain = {half: laplacian_shift(X, k, half, signed, span, dtype) for half in halves}
    formed = [s.learned(X, (k, half, signed), dtype) if large else s for half, s in plain.items()]
    return _sum(x, weight, formed, chebyshev, only_gradients)


def _factoring_pays(weight: Tensor, X: CellComplex, k: int, halves: int) -> bool:
    """It does with about as few faces and cofaces as cells, or fewer if the channels are uneven."""
    narrow, wide = sorted(weight.shape[1:])
    most = (1.1 if wide <= 2 * narrow else 0.75) * halves * X.shape[k]
    degree = (len(weight) - 1) // halves
    return degree in _FACTORED_DEGREES and X.num_cells(k - 1) + X.num_cells(k + 1) < most


def _reference_sum(
    x: Tensor, weight: Tensor, shifts: Sequence[_AnyShift], chebyshev: bool
) -> Tensor:
    """The sum as it is written. It changes nothing in place, as ``vmap`` requires."""
    terms = _terms(x, shifts, len(weight), chebyshev, in_place=False)
    products = [term @ w for term, w in zip(terms, weight, strict=True)]
    return torch.unflatten(sum(products[1:], products[0]), 0, x.shape[:2])


def _sum(
    x: Tensor, weight: Tensor, shifts: Sequence[_AnyShift], chebyshev: bool, only_gradients: bool
) -> Tensor:
    """The sum with the shifts applied on the side that has fewer channels."""
    if len(weight) == 1 or 2 * weight.shape[2] > 3 * weight.shape[1]:
        terms = _terms(x, shifts, len(weight), chebyshev)
        y = next(terms) @ weight[0]
        for term, w in zip(terms, weight[1:], strict=True):
            y.addmm_(term, w)
    elif all(isinstance(shift, FixedShift) for shift in shifts):
        y = _LeanSum.apply(x, weight, shifts, chebyshev, only_gradients)  # type: ignore[no-untyped-call]
    else:
        y = _nested_sum(x, weight, shifts, chebyshev)
    return torch.unflatten(y, 0, x.shape[:2])


def _factored_sum(
    x: Tensor,
    weight: Tensor,
    factored: Sequence[FactoredShift],
    chebyshev: bool,
    only_gradients: bool,
) -> Tensor:
    """The same sum, worked out on the faces and the cofaces.

    ``p(L)`` is ``p(0)`` plus ``L q(L)``, with ``q`` of one degree less.
    """
    constant, blocks = weight[0], weight[1:].chunk(len(factored))
    if chebyshev:
        j = torch.arange(len(blocks[0]), device=weight.device)
        signs = 1 - 2 * (j % 2)
        constant = constant - sum((signs[:, None, None] * block).sum(0) for block in blocks)
        # Column j holds the Chebyshev coefficients of (T_{j+1}(t) - T_{j+1}(-1)) / (2 t + 2).
        quotients = (signs.outer(signs) * (j + 1 - j[:, None])).triu().to(weight.dtype)
        quotients[0] /= 2
        blocks = tuple(torch.tensordot(quotients, block, 1) for block in blocks)
    if isinstance(factored[0].first, FixedShift):
        y = _LeanFactoredSum.apply(x, constant, factored, chebyshev, only_gradients, *blocks)  # type: ignore[no-untyped-call]
    else:
        y = _through_factors(x, _firsts(x, factored), constant, blocks, factored, chebyshev)
    return torch.unflatten(y, 0, x.shape[:2])


def _firsts(x: Tensor, factored: Sequence[FactoredShift]) -> list[Tensor]:
    return [(shift.first @ x.flatten(1)).unflatten(1, x.shape[1:]) for shift in factored]


def _through_factors(
    x: Tensor,
    firsts: Sequence[Tensor],
    constant: Tensor,
    blocks: Sequence[Tensor],
    factored: Sequence[FactoredShift],
    chebyshev: bool,
) -> Tensor:
    parts = [
        shift.second @ _sum(near, block, [shift.swapped], chebyshev, False).flatten(1)
        for shift, near, block in zip(factored, firsts, blocks, strict=True)
    ]
    y = parts[0] if len(parts) == 1 else parts[0].add_(parts[1])
    rows = x.flatten(0, 1)
    return _viewed(y, (len(rows), constant.shape[1])).addmm_(rows, constant)


def exact_sum(
    x: Tensor,
    weight: Tensor,
    shifts: Sequence[Sequence[SparseMatrix]],
    signed: bool,
    group: Group,
) -> Tensor:
    """The sum in ``Z``, ``Z/n`` or ``R/Z``. A shift is ``sum A^T A`` over its matrices ``A``."""
    terms = [x]
    for matrices in shifts:
        term = x
        for _ in range((len(weight) - 1) // len(shifts)):
            term = _exact_shift(term, matrices, signed, group)
            terms.append(term)
    mixing = SparseMatrix.convert(weight.flatten(0, 1).T)
    return group.combine(mixing, torch.cat(terms, -1).mT).mT


def _exact_shift(x: Tensor, matrices: Sequence[SparseMatrix], signed: bool, group: Group) -> Tensor:
    total = torch.zeros_like(x)
    for matrix in matrices:
        matrix = matrix if signed else matrix.abs()
        image = group.combine(matrix.T, group.combine(matrix, x))
        if not signed:
            cells = torch.arange(matrix.shape[1], device=x.device)
            sums = matrix.T @ (matrix @ torch.ones_like(cells))
            degrees = SparseMatrix.from_entries(cells, cells, sums, (len(cells), len(cells)))
            image = group.subtract(group.combine(degrees, x), image)
        total = group.add(total, image)
    return total


def _viewed(x: Tensor, shape: tuple[int, int]) -> Tensor:
    """No view where none is needed: autograd copies the whole gradient of one changed in place."""
    return x if x.shape == shape else x.view(shape)


def _terms(
    x: Tensor, shifts: Sequence[_AnyShift], count: int, chebyshev: bool, in_place: bool = True
) -> Iterator[Tensor]:
    """Each ``p_j(S) x`` in turn, as ``[cells * signals, channels]``."""
    shape = x.shape[0] * x.shape[1], x.shape[2]
    scale, subtract = (Tensor.mul_, Tensor.sub_) if in_place else (Tensor.mul, Tensor.sub)
    x = x.contiguous().flatten(1)
    yield x.reshape(shape)
    for shift in shifts:
        previous, term = None, x
        for _ in range((count - 1) // len(shifts)):
            image = shift @ term
            if chebyshev:
                image = scale(image, 0.5) if previous is None else subtract(image, previous)
                previous = term
            term = image
            yield term if term.shape == shape else term.reshape(shape)


def _nested_sum(x: Tensor, weight: Tensor, shifts: Sequence[_AnyShift], chebyshev: bool) -> Tensor:
    """The sum by Horner's or Clenshaw's rule, which shifts outputs and not inputs."""
    rows, cells = x.flatten(0, 1), (x.shape[0], x.shape[1] * weight.shape[2])
    (constant, *matrices), y = weight.unbind(), None
    degree = len(matrices) // len(shifts)
    for i, shift in enumerate(shifts):
        block = matrices[i * degree : (i + 1) * degree]
        total, before = rows @ block[-1], None
        for j in range(degree - 1, -1, -1):
            following = _viewed(shift @ _viewed(total, cells), (len(rows), weight.shape[2]))
            if chebyshev and j == 0:
                following.mul_(0.5)
            if chebyshev and before is not None:
                following.sub_(before)
            before, total = total, following.addmm_(rows, block[j - 1]) if j else following
        y = total.addmm_(rows, constant) if y is None else y.add_(total)
    assert y is not None
    return y


class _LeanSum(torch.autograd.Function):
    """Stores no terms: both gradients come from those of the upstream gradient, ``p_j(S^T) g``."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        shifts: Sequence[FixedShift],
        chebyshev: bool,
        only_gradients: bool,
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.shifts, ctx.chebyshev = shifts, chebyshev
        if only_gradients:
            return x.new_empty(x.shape[0] * x.shape[1], weight.shape[2])
        # A view returned from here could not be changed in place, as by ReLU(inplace=True).
        return _nested_sum(x, weight, shifts, chebyshev).detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        upstream, needed = torch.unflatten(grads[0], 0, x.shape[:2]), ctx.needs_input_grad[:2]
        with without_autocast(x):
            found = _gradients(x, weight, upstream, ctx.shifts, ctx.chebyshev, *needed)
        return *found, None, None, None


class _LeanFactoredSum(torch.autograd.Function):
    """The same for constant factors. It saves autograd a pass to add up the gradient in ``x``."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        constant: Tensor,
        factored: Sequence[FactoredShift],
        chebyshev: bool,
        only_gradients: bool,
        *blocks: Tensor,
    ) -> Tensor:
        firsts = _firsts(x, factored)
        ctx.save_for_backward(x, constant, *blocks, *firsts)
        ctx.factored, ctx.chebyshev = factored, chebyshev
        if only_gradients:
            return x.new_empty(x.shape[0] * x.shape[1], constant.shape[1])
        return _through_factors(x, firsts, constant, blocks, factored, chebyshev).detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (x, constant, *saved), factored = ctx.saved_tensors, ctx.factored
        blocks, firsts = saved[: len(factored)], saved[len(factored) :]
        if torch.is_grad_enabled():  # the stored ones have lost their way back to x
            firsts = _firsts(x, factored)
        grad, needed = grads[0].contiguous(), (ctx.needs_input_grad[0], ctx.needs_input_grad[-1])
        cells, of_x, of_blocks = grad.view(x.shape[0], x.shape[1] * grad.shape[1]), None, []
        with without_autocast(x):
            for shift, near, block in zip(factored, firsts, blocks, strict=True):
                upstream = (shift.second.T @ cells).unflatten(1, (x.shape[1], grad.shape[1]))
                of_near, of_block = _gradients(
                    near, block, upstream, [shift.swapped], ctx.chebyshev, *needed
                )
                of_blocks.append(of_block)
                del upstream  # as large as the signal
                if of_near is not None:
                    part = shift.first.T @ of_near.flatten(1)
                    of_x = part if of_x is None else of_x.add_(part)
            rows = x.flatten(0, 1)
            if of_x is not None:
                of_x = of_x.view(rows.shape).addmm_(grad, constant.mH).view(x.shape)
            return of_x, rows.mH @ grad if needed[1] else None, None, None, None, *of_blocks


def _gradients(
    x: Tensor,
    weight: Tensor,
    upstream: Tensor,
    shifts: Sequence[FixedShift],
    chebyshev: bool,
    in_x: bool,
    in_weight: bool,
) -> tuple[Tensor | None, Tensor | None]:
    """Those gradients of the sum that are asked for, from the terms ``p_j(S^T) upstream``."""
    terms = _terms(upstream, [shift.T for shift in shifts], len(weight), chebyshev)
    columns, of_x, of_weight = x.flatten(0, 1).mH, None, []
    for term, w in zip(terms, weight.mH, strict=True):
        if in_x:
            of_x = term @ w if of_x is None else of_x.addmm_(term, w)
        if in_weight:
            of_weight.append(columns @ term)
    of_x = None if of_x is None else of_x.view(x.shape)
    return of_x, torch.stack(of_weight) if in_weight else None
