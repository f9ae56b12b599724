"""The regularisers of the learning problem."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp._dispatch.tracing import is_traced
from torch_gtsp.errors import whole_number
from torch_gtsp.groups import FunctionSpace, Group, IntegersMod, Phases, Reals, VectorSpace
from torch_gtsp.hodge.objective import Encoding, Objective, check_strength
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.linalg.convex.terms import NormTerm, SmoothTerm
from torch_gtsp.linalg.sparse import SparseMatrix, real_dtype
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.laplacian import adjacent_pairs
from torch_gtsp.topology.signals import check_exponent, checked_signal

Through = Literal["faces", "cofaces", "both"]


class Regularizer(torch.nn.Module):
    """A convex penalty on the fitted signal. Regularisers add with ``+``.

    A strength may be a tensor that needs a gradient, or a parameter.

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> (DivergencePenalty(0.5) + Sparsity(1.0))(torch.tensor([1.0, 3.0]), path)
        tensor(11.)
    """

    def __init__(self, strength: Tensor | float = 1.0) -> None:
        super().__init__()
        check_strength(strength, "strength")
        self.strength = strength

    def forward(
        self, x: Tensor, X: CellComplex | Tensor, k: int = 1, group: Group | str | None = None
    ) -> Tensor:
        """The penalty on each signal of ``x``, and on each member if ``X`` is a batch."""
        x, X, group = checked_signal(x, X, k, group)
        dtype = torch.float64 if group.dtype == torch.int64 else real_dtype(x)
        objective = Objective(X, k, Encoding(x, group, dtype))
        self._add_to(objective, Affine.constant(objective.encoding.table(x)))
        cost = objective.problem.cost()
        return cost.squeeze(-1) if X.batch(k) is None else cost

    def _add_to(self, objective: Objective, x: Affine) -> None:
        raise NotImplementedError("Use one of the subclasses, or a plain function of the signal.")

    def __add__(self, other: RegularizerLike) -> Regularizer:
        return _Sum([self, other])

    def __radd__(self, other: RegularizerLike) -> Regularizer:
        return _Sum([other, self])

    def extra_repr(self) -> str:
        return f"{float(torch.as_tensor(self.strength).detach()):g}"


RegularizerLike = Regularizer | Callable[..., Tensor] | Sequence["RegularizerLike"]


class _Norm(Regularizer):
    def __init__(
        self, strength: Tensor | float = 1.0, *, p: float = 2, powered: bool = True
    ) -> None:
        super().__init__(strength)
        check_exponent(p)
        self.p, self.powered = p, powered

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, p={self.p}, powered={self.powered}"


class DivergencePenalty(_Norm):
    """``strength * |B_k x|_p^p``: the flow out of nodes."""

    def _add_to(self, objective: Objective, x: Affine) -> None:
        k = objective.k
        divergence = x.mapped(objective.X.incidence(k))
        objective.penalize(divergence, k - 1, self.strength, self.p, self.powered)


class CurlPenalty(_Norm):
    """``strength * |B_{k+1}* x|_p^p``: the flow round faces."""

    def _add_to(self, objective: Objective, x: Affine) -> None:
        above = objective.k + 1
        objective.penalize(objective.adjoint(above, x), above, self.strength, self.p, self.powered)


class LaplacianEnergy(Regularizer):
    """``strength * <x, L_k x>``, the squared divergence plus the squared curl."""

    def _add_to(self, objective: Objective, x: Affine) -> None:
        (DivergencePenalty(self.strength) + CurlPenalty(self.strength))._add_to(objective, x)


class PriorMean(_Norm):
    """``strength * |x - mean|_p^p``, for one number or one signal. Its NaN cells are left out."""

    mean: Tensor

    def __init__(
        self,
        *,
        mean: Tensor | float = 0.0,
        strength: Tensor | float = 1.0,
        p: float = 2,
        powered: bool = True,
    ) -> None:
        super().__init__(strength, p=p, powered=powered)
        if isinstance(mean, torch.nn.Parameter):
            self.mean = mean
        else:
            wide = mean if isinstance(mean, Tensor) else torch.tensor(mean, dtype=torch.float64)
            self.register_buffer("mean", wide)
        if self.mean.isinf().any():
            raise ValueError("mean must be finite or NaN, but holds infinity.")

    def _add_to(self, objective: Objective, x: Affine) -> None:
        encoding, mean = objective.encoding, self.mean.to(objective.X.device)
        shape = x.shape[0], *encoding.element
        if mean.shape not in ((), shape) or (mean.is_complex() and not encoding.complex):
            raise ValueError(
                f"mean must be one number or one signal over {encoding.group} of shape "
                f"{list(shape)}, but is {mean.dtype} of shape {list(mean.shape)}."
            )
        table = encoding.table(mean.expand(shape))
        known = ~table.isnan()
        distance = (x - torch.where(known, table, 0)).scaled(known)
        objective.penalize(distance, objective.k, self.strength, self.p, self.powered)


class Sparsity(Regularizer):
    """``strength`` times the weighted sum of the absolute values of all coefficients."""

    def _add_to(self, objective: Objective, x: Affine) -> None:
        width = 1 + objective.encoding.complex
        objective.penalize(x, objective.k, self.strength, 1, True, width=width)


class Roughness(Regularizer):
    """``strength`` times the squared derivative in time, of the given ``order``.

    In a function space it is the integral of the exact derivative. In any other group the
    channels are taken as evenly spaced times, and it is the sum of their differences.
    """

    def __init__(self, strength: Tensor | float = 1.0, *, order: int = 2) -> None:
        super().__init__(strength)
        self.order = whole_number(order, "order", 0)

    def _add_to(self, objective: Objective, x: Affine) -> None:
        encoding = objective.encoding
        if isinstance(encoding.group, FunctionSpace):
            values, vectors = torch.linalg.eigh(encoding.group.gram(self.order))
            mixer = (vectors * values.clamp_min(0).sqrt()).T
        else:
            steps = math.prod(encoding.element)
            if steps <= self.order:
                raise ValueError(
                    f"Roughness of order {self.order} needs a function space, or at least "
                    f"{self.order + 1} channels to take as times, but the signal has {steps}."
                )
            mixer = torch.eye(steps, dtype=torch.float64).diff(self.order, dim=0)
            mixer = torch.kron(mixer, torch.eye(1 + encoding.complex, dtype=torch.float64))
        objective.penalize(x.mixed(mixer), objective.k, self.strength, 2, True, width=1)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, order={self.order}"


class _Neighbours(Regularizer):
    def __init__(self, strength: Tensor | float = 1.0, *, through: Through = "both") -> None:
        super().__init__(strength)
        if through not in ("faces", "cofaces", "both"):
            raise ValueError(f"through must be 'faces', 'cofaces' or 'both', but is {through!r}.")
        self.through = through

    def _add_to(self, objective: Objective, x: Affine) -> None:
        if not (is_traced() and isinstance(objective.group, VectorSpace | Phases)):
            return self._add_pairs(objective, x)
        # How many pairs there are depends on the complex, so a graph gets only their total.
        table = objective.sizes(x).at(torch.zeros(0))
        options = objective.k, objective.encoding.width, self.through, isinstance(self, Smoothness)
        period = objective.group.period if isinstance(objective.group, Phases) else None
        total = _total_over_pairs(table, objective.X, *options, period).unsqueeze(-1)
        members = torch.arange(objective.X.num_members, device=table.device)
        term = NormTerm(Affine.constant(total), self.strength, 1, True, 1, members, len(members))
        objective.problem.add(term)

    def _add_pairs(self, objective: Objective, x: Affine) -> None:
        raise NotImplementedError

    def _meetings(self, objective: Objective) -> list[tuple[int, SparseMatrix]]:
        """The dimension of the shared cells, and a matrix whose rows list who meets there."""
        X, k = objective.X, objective.k
        both = {"faces": (k - 1, X.incidence(k)), "cofaces": (k + 1, X.incidence(k + 1).T)}
        return [meeting for name, meeting in both.items() if self.through in (name, "both")]

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, through={self.through!r}"


class Smoothness(_Neighbours):
    """``strength * sum |x_i - x_j|^2`` over the cells that share a face, a coface, or both.

    Orientation is ignored, as suits counts. A pair counts once for each cell that it shares,
    with that cell's weight.
    """

    def _add_pairs(self, objective: Objective, x: Affine) -> None:
        for k, meets in self._meetings(objective):
            counts = meets.starts.diff()
            if isinstance(objective.group, IntegersMod | Phases) or (counts <= 3).all():
                differences, shared = _pairs(meets)
                spread = x.mapped(differences)
            else:
                # The d^2 pairs at a hub add up to d times the d squares about their mean.
                shared, counts = meets.rows, counts.double()
                total = x.mapped(meets.with_values(torch.ones_like(meets.values)))
                mean = objective.problem.name(total.scaled(1 / counts.clamp_min(1)))
                spread = x.mapped(_picker(meets.columns, meets.shape[1]))
                spread -= mean.mapped(_picker(shared, meets.shape[0]))
                spread = spread.scaled(counts[shared].sqrt())
            objective.penalize(spread, k, self.strength, 2, True, cells=shared)


class TotalVariation(_Neighbours):
    """``strength * sum |x_i - x_j|``, over the same pairs as ``Smoothness``.

    It has a term for each pair, so d cells that share one cell cost d^2.
    """

    def _add_pairs(self, objective: Objective, x: Affine) -> None:
        for k, meets in self._meetings(objective):
            differences, shared = _pairs(meets)
            objective.penalize(x.mapped(differences), k, self.strength, 1, True, cells=shared)


@operator("total_over_pairs", lambda x, X, *_: ((*x.shape[:-2], X.num_members), x.dtype))
def _total_over_pairs(
    x: Tensor,
    X: CellComplex,
    k: int,
    width: int,
    through: Through,
    squared: bool,
    period: float | None = None,
) -> Tensor:
    """``Smoothness`` or ``TotalVariation`` at strength one, with ``width`` channels an element."""
    encoding = Encoding(x, Reals() if period is None else Phases(period), x.dtype)
    encoding.width = width
    objective, kind = Objective(X, k, encoding), Smoothness if squared else TotalVariation
    kind(through=through)._add_pairs(objective, Affine.constant(x))
    return objective.problem.cost()


def _picker(chosen: Tensor, size: int) -> SparseMatrix:
    starts = torch.arange(len(chosen) + 1, device=chosen.device)
    return SparseMatrix(starts, chosen, torch.ones_like(chosen), (len(chosen), size))


def _pairs(meets: SparseMatrix) -> tuple[SparseMatrix, Tensor]:
    """The difference of each two cells that meet, and where they do."""

    def build() -> tuple[SparseMatrix, Tensor]:
        pairs = adjacent_pairs(meets)
        pairs = pairs[:3, pairs[0] < pairs[1]]
        count, columns = pairs.shape[1], pairs[:2].T.flatten()
        starts = 2 * torch.arange(count + 1, device=meets.device)
        signs = columns.new_tensor([1, -1]).repeat(count)
        return SparseMatrix(starts, columns, signs, (count, meets.shape[1])), pairs[2].clone()

    return meets.cached("pairs", build)


class _Sum(Regularizer):
    def __init__(self, parts: Sequence[RegularizerLike]) -> None:
        super().__init__()
        self.parts = torch.nn.ModuleList(as_regularizer(part) for part in parts)

    def _add_to(self, objective: Objective, x: Affine) -> None:
        for part in self.parts:
            add_regularizer(part, objective, x)

    def extra_repr(self) -> str:
        return ""


class _Function(Regularizer):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function
        called = function.forward if isinstance(function, torch.nn.Module) else function
        try:
            given = inspect.signature(called).parameters.values()
        except ValueError:  # a built-in, such as torch.sum
            given = {}.values()
        needed = [p for p in given if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        self.takes_complex = len(needed) > 1

    def _add_to(self, objective: Objective, x: Affine) -> None:
        def function(table: Tensor) -> Tensor:
            signal = objective.encoding.signal(table)
            value = self.function(*(signal, objective.X)[: 1 + self.takes_complex])
            if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
                came = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(value)
                raise ValueError(f"A regularizer must return one real tensor, but gave {came}.")
            return value.reshape(())

        objective.problem.add(SmoothTerm(x, function, objective.X.num_members))

    def extra_repr(self) -> str:
        return getattr(self.function, "__name__", "")


def as_regularizer(given: RegularizerLike) -> Regularizer:
    """A regulariser from one, from a function of the signal, or from a list of either."""
    if isinstance(given, Regularizer):
        return given
    if isinstance(given, Sequence | torch.nn.ModuleList) and not isinstance(given, str):
        return _Sum(list(given))
    if not callable(given) or isinstance(given, type):
        raise TypeError(
            "regularizer must be a regulariser such as CurlPenalty(0.1), a function of the signal, "
            f"or a list of them, but is {given!r}."
        )
    return _Function(given)


def add_regularizer(regularizer: torch.nn.Module | None, objective: Objective, x: Affine) -> None:
    """Add the terms of a regulariser, whose strength may have been trained since it was made."""
    if isinstance(regularizer, Regularizer):
        check_strength(regularizer.strength, f"The strength of {type(regularizer).__name__}")
        regularizer._add_to(objective, x)
