"""Sums ``x W_0 + sum_j p_j(S) x W_j`` over shift operators ``S``, in floats and in integers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.groups import Group
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.shift import Detour, FixedShift, Shift


def plain_sum(
    x: Tensor, weight: Tensor, shifts: Sequence[Shift | FixedShift], chebyshev: bool
) -> Tensor:
    """The sum for ``x`` of shape ``[cells, signals, channels]``, with autograd following.

    For Chebyshev polynomials each shift must be twice their argument, as in their recurrence.
    """
    terms = _terms(x, shifts, len(weight), chebyshev)
    y = next(terms) @ weight[0]
    for term, w in zip(terms, weight[1:], strict=True):
        y.addmm_(term, w)
    return torch.unflatten(y, 0, x.shape[:2])


def fixed_sum(x: Tensor, weight: Tensor, shifts: Sequence[FixedShift], chebyshev: bool) -> Tensor:
    """``plain_sum`` for constant shifts, which it applies on the side with fewer channels."""
    if len(weight) == 1 or 2 * weight.shape[2] > 3 * weight.shape[1]:
        return plain_sum(x, weight, shifts, chebyshev)
    y: Tensor = _LeanSum.apply(x, weight, shifts, chebyshev)  # type: ignore[no-untyped-call]
    return y


def detour_sum(
    x: Tensor, weight: Tensor, detours: Sequence[Detour], chebyshev: bool, separate: bool
) -> Tensor:
    """The same sum, worked out on the faces and the cofaces, where those are fewer.

    The halves of ``L`` annihilate each other, so ``p(L)`` is ``p(0)`` plus ``H q(H)`` for each
    half ``H``, with ``q`` of one degree less.
    """
    constant, blocks = weight[0], weight[1:].chunk(2 if separate else 1)
    if chebyshev:
        j = torch.arange(len(blocks[0]), device=weight.device)
        signs = 1 - 2 * (j % 2)
        constant = constant - sum((signs[:, None, None] * block).sum(0) for block in blocks)
        # Column j holds the Chebyshev coefficients of (T_{j+1}(t) - T_{j+1}(-1)) / (2 t + 2).
        quotients = (signs.outer(signs) * (j + 1 - j[:, None])).triu().to(weight.dtype)
        quotients[0] /= 2
        blocks = tuple(torch.tensordot(quotients, block, 1) for block in blocks)
    y = (x @ constant).flatten(1)
    for detour, block in zip(detours, (blocks[0], blocks[-1]), strict=True):
        if detour.there.shape[0]:
            near = (detour.there @ x.flatten(1)).unflatten(1, x.shape[1:])
            far = detour.back @ fixed_sum(near, block, [detour.inner], chebyshev).flatten(1)
            y = far.add_(y)
    return torch.unflatten(y, 1, (x.shape[1], weight.shape[2]))


def exact_sum(
    x: Tensor,
    weight: Tensor,
    shifts: Sequence[Sequence[SparseMatrix]],
    signed: bool,
    group: Group,
) -> Tensor:
    """The sum in ``Z`` or ``Z/n``, where a shift is ``sum A^T A`` over its matrices ``A``."""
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


def _terms(
    x: Tensor, shifts: Sequence[Shift | FixedShift], count: int, chebyshev: bool
) -> Iterator[Tensor]:
    """Each ``p_j(S) x`` in turn, as ``[cells * signals, channels]``."""
    shape = x.shape[0] * x.shape[1], x.shape[2]
    x = x.contiguous().flatten(1)
    yield x.view(shape)
    for shift in shifts:
        previous, term = None, x
        for _ in range((count - 1) // len(shifts)):
            following = shift @ term
            if chebyshev:
                following = following.mul_(0.5) if previous is None else following.sub_(previous)
                previous = term
            term = following
            yield term.view(shape)


def _nested_sum(x: Tensor, weight: Tensor, shifts: Sequence[FixedShift], chebyshev: bool) -> Tensor:
    """The sum by Horner's or Clenshaw's rule, which shifts outputs and not inputs."""
    rows, cells = x.flatten(0, 1), (x.shape[0], x.shape[1] * weight.shape[2])
    y = None
    for shift, block in zip(shifts, weight[1:].chunk(len(shifts)), strict=True):
        total, before = rows @ block[-1], None
        for j in range(len(block) - 1, -1, -1):
            following = (shift @ total.view(cells)).view(total.shape)
            if chebyshev and j == 0:
                following.mul_(0.5)
            if chebyshev and before is not None:
                following.sub_(before)
            before, total = total, following.addmm_(rows, block[j - 1]) if j else following
        y = total.addmm_(rows, weight[0]) if y is None else y.add_(total)
    assert y is not None
    return y


class _LeanSum(torch.autograd.Function):
    """Stores no terms: both gradients come from those of the upstream gradient, ``p_j(S^T) g``."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, shifts: Sequence[FixedShift], chebyshev: bool
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.shifts, ctx.chebyshev = shifts, chebyshev
        # A view returned from here could not be changed in place, as by ReLU(inplace=True).
        return torch.unflatten(_nested_sum(x, weight, shifts, chebyshev), 0, x.shape[:2]).detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        x, weight = ctx.saved_tensors
        terms = _terms(grads[0], [shift.T for shift in ctx.shifts], len(weight), ctx.chebyshev)
        rows, of_x, of_weight = x.flatten(0, 1), None, []
        with torch.autocast(x.device.type, enabled=False):
            for term, w in zip(terms, weight.mH, strict=True):
                if ctx.needs_input_grad[0]:
                    of_x = term @ w if of_x is None else of_x.addmm_(term, w)
                if ctx.needs_input_grad[1]:
                    of_weight.append(rows.mH @ term)
        return (
            None if of_x is None else of_x.view(x.shape),
            torch.stack(of_weight) if of_weight else None,
            None,
            None,
        )
