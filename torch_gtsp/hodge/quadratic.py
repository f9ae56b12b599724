"""The quadratic learning problem, with a weight for every cell, as one PyTorch operator."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp.errors import InputError, NotFiniteError
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.linalg.squares.bounds import active_bounds
from torch_gtsp.linalg.squares.minimize import FINEST_PRECISION, minimize_squares
from torch_gtsp.linalg.squares.problem import ConstrainedLeastSquares, Infeasible
from torch_gtsp.topology.complex import CellComplex, cell_name

Values = Tensor | float
Term = tuple[Tensor, Values, Tensor | tuple[float, ...], Values]
_PATTERNS_KEPT = 4


class _Squares(NamedTuple):
    """One sum of squares. Its weight and its target broadcast to ``[..., rows, channels]``."""

    name: str
    noun: str
    rows: int
    weight: Tensor
    target: Tensor


@operator("hodge_solve", lambda x, *_: (x.shape, x.dtype), signals=1)
def solve_quadratic(x: Tensor, X: CellComplex, k: int, *given: Any) -> Tensor:
    """What ``nn.HodgeSolve`` computes. It takes the arguments of ``assemble``."""
    if x.numel() == 0:
        return x.clone()
    system = assemble(x, X, k, *given)
    return system.layout.unstack(system.solve(), X.shape[k]).to(x)


@dataclass(frozen=True)
class Quadratic:
    """The arguments of ``minimize_squares``, with all groups of signals as one problem.

    Attributes:
        bounds: The least and the greatest value of each unknown, if any are given.
    """

    problem: ConstrainedLeastSquares
    own: Tensor
    x: Tensor
    weights: Tensor
    target: Tensor
    entries: Tensor | None
    metric: Tensor
    precision: float
    layout: _Layout
    parts: list[_Squares]
    bounds: tuple[Tensor, Tensor] | None = None

    def solve(self) -> Tensor:
        """The minimiser, ``[unknowns, columns]``."""
        if self.bounds is not None:
            return self._within(*self.bounds)
        sides = self.own, self.x, self.weights, self.target
        options: dict[str, Any] = {"metric": self.metric, "precision": self.precision}
        try:
            return minimize_squares(self.problem, *sides, entries=self.entries, **options)
        except Infeasible as error:
            raise InputError(_disagreement(error, self.parts[1:])) from None

    def rows_at(self, y: Tensor) -> Tensor:
        """``A y``."""
        matrix = self.problem.matrix
        entries = torch.from_numpy(matrix.data) if self.entries is None else self.entries
        terms, rows = entries[:, None] * y[matrix.indices], torch.from_numpy(self.problem.rows)
        return y.new_zeros(len(self.weights), y.shape[1]).index_add(0, rows, terms)

    def place(self, unknown: int) -> str:
        """Such as ``edge 3``."""
        return f"{self.parts[0].noun[:-1]} {unknown % (len(self.own) // self.layout.groups)}"

    def _within(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Find the cells that rest on a bound, and then solve once more with those fixed."""
        free, fixed = replace(self, bounds=None), self.own.isinf()[:, None]
        slack = 10 * self.precision * self.x.abs()
        wrong = ~(lower <= upper) | (lower == torch.inf) | (upper == -torch.inf)
        wrong |= fixed & ((self.x + slack < lower) | (self.x - slack > upper))
        for at in wrong.nonzero()[:1, 0].tolist():
            raise InputError(
                f"The bounds can't hold at {self.place(at)}: they are {lower[at].item():g} and "
                f"{upper[at].item():g}"
                + (f", and it is fixed at {self.x[at].item():g}." if fixed[at] else ".")
            )
        low, high = (
            lower.detach().masked_fill(fixed, -torch.inf),
            upper.detach().masked_fill(fixed, torch.inf),
        )
        held, near = free._active(low[:, 0], high[:, 0])
        while True:
            values = torch.where(held == 0, self.x, torch.where(held < 0, lower, upper))
            try:
                y = replace(
                    free, own=self.own.masked_fill(held[:, 0] != 0, torch.inf), x=values
                ).solve()
            except InputError:
                outside = (near - near.clamp(low, high)).abs()
                raise InputError(
                    "The bounds and the constraints can't all hold: the best compromise has "
                    f"{self.place(int(outside.argmax()))} out of its bounds by {outside.max():.3g}."
                ) from None
            inside = y.detach().clamp(low, high)
            beyond = (y - inside).abs() > FINEST_PRECISION * inside.abs().max()
            if not beyond.any():
                return y + (inside - y).detach()
            held = held + beyond * (y - inside).detach().sign().long()

    @torch.no_grad()
    def _active(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """What ``active_bounds`` finds, and the last point that it tried."""
        own, weights = (w.masked_fill(w.isinf(), 0)[:, None] for w in (self.own, self.weights))
        last = self.x

        def solve(more: Any, values: Any) -> Any:
            nonlocal last
            more, values = torch.from_numpy(more), torch.from_numpy(values)[:, None]
            x = self.x.lerp(values, (more / (self.own + more)).nan_to_num()[:, None])
            last = replace(self, own=self.own + more, x=x).solve()
            return last[:, 0].numpy()

        def slope(at: Any, along: Any) -> float:
            at, along = (torch.from_numpy(v)[:, None] for v in (at, along))
            of_rows = weights * (self.rows_at(at) - self.target) * self.rows_at(along)
            return float((own * (at - self.x) * along).sum() + of_rows.sum())

        largest = float(torch.cat([own, weights]).max()) or 1.0
        held = active_bounds(solve, slope, lower.numpy(), upper.numpy(), largest)
        return torch.from_numpy(held)[:, None], last


def assemble(
    x: Tensor,
    X: CellComplex,
    k: int,
    fidelity: Values,
    divergence: Values,
    curl: Values,
    source: Values,
    terms: tuple[Term, ...],
    latent: int,
    lower: Values | None = None,
    upper: Values | None = None,
) -> Quadratic:
    """The problem of ``nn.HodgeSolve``, for a real ``x`` of shape ``[..., cells, channels]``."""
    cells, metric = X.shape[k], X.metric(k)
    own = _fidelity(x, fidelity, k, metric)
    sums = []
    if with_divergence := isinstance(divergence, Tensor) or divergence != 0:
        names, count = ("divergence", "source", cell_name(k - 1)), X.num_cells(k - 1)
        sums.append(_squares(x, names, count, divergence, source, X.metric(k - 1)))
    if with_curl := isinstance(curl, Tensor) or curl != 0:
        names, above = ("curl", "", cell_name(k + 1)), X.metric(k + 1)
        inverse = None if above is None else 1 / above
        sums.append(_squares(x, names, X.num_cells(k + 1), curl, 0.0, inverse))
    for i, (index, weight, _, target) in enumerate(terms):
        names = f"terms[{i}].weight", f"terms[{i}].target", "squares"
        sums.append(_squares(x, names, index.shape[1], weight, target, None))

    problem = _problem(X, k, with_divergence, with_curl, terms, latent)
    norm = torch.ones(cells, dtype=torch.float64) if metric is None else metric.cpu()
    entries = None
    if with_curl and metric is not None:
        entries = _weighted_curl(problem, norm, X.num_cells(k - 1) * with_divergence, X, k)
    unknowns = [own, _squares(x, ("", "", ""), latent, 0.0, 0.0, None)] if latent else [own]
    bounded = lower is not None or upper is not None  # then each signal has its own active bounds
    layout = _Layout(x.shape, [part.weight for part in (own, *sums)] + [x] * bounded)

    def bound(name: str, given: Values | None, none: float) -> Tensor:
        table = _table(none if given is None else given, tuple(x.shape), name, own.noun)
        rest = [part._replace(target=part.target + none) for part in unknowns[1:]]
        return layout.stack([own._replace(target=table), *rest])[1]

    return Quadratic(
        problem.repeated(layout.groups),
        *layout.stack(unknowns),
        *layout.stack(sums),
        None if entries is None else entries.repeat(layout.groups),
        torch.nn.functional.pad(norm, (0, latent)).repeat(layout.groups),
        _precision(x, source, *(term[3] for term in terms), lower, upper),
        layout,
        [own, *sums],
        (bound("lower", lower, -math.inf), bound("upper", upper, math.inf)) if bounded else None,
    )


class _Layout:
    """Sorts the axes of ``[..., rows, channels]``: signals with the same weights share a factor."""

    def __init__(self, shape: torch.Size, weights: list[Tensor]) -> None:
        self._shape, rows = shape, len(shape) - 2
        others = [axis for axis in range(len(shape)) if axis != rows]
        self._varying = [axis for axis in others if any(w.shape[axis] > 1 for w in weights)]
        self._order = [*self._varying, rows, *(a for a in others if a not in self._varying)]
        self.groups = math.prod(shape[axis] for axis in self._varying)
        self._columns = math.prod(shape[axis] for axis in others) // self.groups

    def stack(self, parts: list[_Squares]) -> tuple[Tensor, Tensor]:
        """The weights as ``[groups * rows]``, and the targets as ``[groups * rows, columns]``."""
        if not parts:
            none = torch.zeros(0, self._columns, dtype=torch.float64)
            return none[:, 0], none
        shared = [size if axis in self._varying else 1 for axis, size in enumerate(self._shape)]
        weights = [self._sorted(part.weight, shared, part.rows) for part in parts]
        targets = [self._sorted(part.target, list(self._shape), part.rows) for part in parts]
        axis = len(self._varying)
        return torch.cat(weights, axis).flatten(), torch.cat(targets, axis).reshape(
            -1, self._columns
        )

    def unstack(self, y: Tensor, cells: int) -> Tensor:
        """The first ``cells`` rows of each group, in the signal's shape."""
        y = y.view(self.groups, -1, self._columns)[:, :cells]
        shape = [*self._shape[:-2], cells, self._shape[-1]]
        y = y.reshape([shape[axis] for axis in self._order])
        return y.permute([self._order.index(axis) for axis in range(y.dim())]).contiguous()

    def _sorted(self, values: Tensor, shape: list[int], rows: int) -> Tensor:
        return values.expand(*shape[:-2], rows, shape[-1]).permute(self._order)


def _fidelity(x: Tensor, fidelity: Values, k: int, metric: Tensor | None) -> _Squares:
    gaps = None if _is_finite(x) else x.isnan().cpu()
    if gaps is None:
        return _squares(x, ("fidelity", "x", cell_name(k)), x.shape[-2], fidelity, x, metric)
    known = x.masked_fill(gaps.to(x.device), 0)
    if not _is_finite(known):
        raise NotFiniteError("x must be finite, or NaN where it is unknown, but holds infinity.")
    own = _fidelity(known, fidelity, k, metric)
    for axis in (axis for axis in range(x.dim()) if axis != x.dim() - 2):
        first = gaps.narrow(axis, 0, 1)
        gaps = first if (gaps == first).all() else gaps
    return own._replace(weight=torch.where(gaps, 0, own.weight))


def _squares(
    x: Tensor,
    names: tuple[str, str, str],
    rows: int,
    weight: Values,
    target: Values,
    metric: Tensor | None,
) -> _Squares:
    """Check a weight and a target, whose names come with the rows', and apply the cell weights."""
    shape, (name, target_name, noun) = (*x.shape[:-2], rows, x.shape[-1]), names
    weights, targets = _table(weight, shape, name, noun), _table(target, shape, target_name, noun)
    values = weights.numpy(force=True)
    if not values.min(initial=0) >= 0:
        at = (~(weights >= 0)).nonzero()[0]
        place = f" at {noun[:-1]} {int(at[-2])}" if weights.shape[-2] > 1 else ""
        value = values[tuple(at.tolist())]
        raise (InputError if value < 0 else NotFiniteError)(
            f"{name} must be at least 0, but is {value:g}{place}. To keep "
            "learned weights positive, pass them through exp or softplus."
        )
    if target is not x and not _is_finite(targets):
        raise NotFiniteError(
            f"{target_name} must be finite. To leave a value free, set its {name} to 0."
        )
    if metric is not None:
        infinite = weights.isinf()  # which would put NaN in the metric's gradient
        scaled = weights.masked_fill(infinite, 0) * metric.cpu()[:, None]
        weights = scaled.masked_fill(infinite, torch.inf)
    return _Squares(name, noun, rows, weights, targets)


def _table(values: Values, shape: tuple[int, ...], name: str, noun: str) -> Tensor:
    """``values`` in float64 on the CPU, with as many axes as ``shape``, to which they broadcast."""
    if not isinstance(values, Tensor):
        return torch.full([1] * len(shape), values, dtype=torch.float64)
    given = (*values.shape, 1) if values.dim() == 1 else tuple(values.shape)
    given = (1,) * (len(shape) - len(given)) + given
    fits = len(given) == len(shape) and all(a in (1, b) for a, b in zip(given, shape, strict=True))
    if not fits or values.is_complex():
        raise InputError(
            f"{name} must be a real number, one for each of the {shape[-2]} {noun}, or broadcast "
            f"to {list(shape)}, but is {values.dtype} of shape {list(values.shape)}."
        )
    return values.cpu().double().reshape(given)


def _is_finite(values: Tensor) -> bool:
    return math.isfinite(values.detach().sum()) or bool(values.isfinite().all())


def _precision(*sides: Values | None) -> float:
    kinds = [side.dtype for side in sides if isinstance(side, Tensor) and side.is_floating_point()]
    coarsest = max(torch.finfo(kind).eps for kind in kinds)
    return max(coarsest, FINEST_PRECISION)


def _problem(
    X: CellComplex, k: int, divergence: bool, curl: bool, terms: tuple[Term, ...], latent: int
) -> ConstrainedLeastSquares:
    """The solver for these rows, which stays with the complex."""
    pairs = [(cells, torch.as_tensor(given, dtype=torch.float64)) for cells, _, given, _ in terms]
    parts = [part.cpu() for pair in pairs for part in pair]
    if any(part.requires_grad for part in parts):
        raise InputError("A term's coefficients are constants. Learn its weight or its target.")
    kept: list[Any] = X.cached(("quadratic", k, divergence, curl, latent, len(terms)), list)
    for held, problem in kept:
        if all(map(torch.equal, parts, held)):
            found: ConstrainedLeastSquares = problem
            return found
    from scipy.sparse import csr_array

    width, none = X.shape[k] + latent, torch.zeros(0, dtype=torch.long)
    blocks = [X.incidence(k)] * divergence + ([X.incidence(k + 1).T] if curl else [])
    blocks += [_term_matrix(*pair, i, width) for i, pair in enumerate(pairs)]
    empty = SparseMatrix.from_sorted(none, none, none.double(), (0, width))
    stack = SparseMatrix.stack([empty, *(block.to("cpu") for block in blocks)])
    found = ConstrainedLeastSquares(csr_array(stack.to_scipy(copy=False)))
    kept[:] = [([part.clone() for part in parts], found), *kept[: _PATTERNS_KEPT - 1]]
    return found


def _term_matrix(index: Tensor, factors: Tensor, place: int, width: int) -> SparseMatrix:
    index, factors = index.cpu(), factors.cpu()
    if index.numel() and not (index.min() >= 0 and index.max() < width):
        raise InputError(
            f"terms[{place}].cells must be from 0 to {width - 1}, but goes from "
            f"{int(index.min())} to {int(index.max())}. Further unknowns need latent=."
        )
    if factors.shape not in (index.shape[:1], index.shape) or not _is_finite(factors):
        raise InputError(
            f"terms[{place}].coefficients must be finite, of shape [{len(index)}] or "
            f"{list(index.shape)} to match its cells, but have shape {list(factors.shape)}."
        )
    rows = torch.arange(index.shape[1]).expand_as(index)
    factors = (factors[:, None] if factors.dim() == 1 else factors).expand_as(index)
    shape = index.shape[1], width
    return SparseMatrix.from_entries(rows.flatten(), index.flatten(), factors.flatten(), shape)


def _weighted_curl(
    problem: ConstrainedLeastSquares, metric: Tensor, first: int, X: CellComplex, k: int
) -> Tensor:
    """The matrix's entries with ``B_{k+1}^T M_k`` in the rows from ``first`` on."""
    matrix = problem.matrix
    start, stop = matrix.indptr[[first, first + X.num_cells(k + 1)]]
    factors = metric[torch.from_numpy(matrix.indices[start:stop])]
    padding = int(start), int(matrix.nnz - stop)
    return torch.from_numpy(matrix.data) * torch.nn.functional.pad(factors, padding, value=1.0)


def _disagreement(error: Infeasible, sums: list[_Squares]) -> str:
    row = error.row % sum(part.rows for part in sums)
    for part in sums:
        if row < part.rows:
            break
        row -= part.rows
    hint = ""
    if part.name == "divergence":
        hint = "The source must be a boundary: on a graph, it sums to zero in each component. "
    return (
        f"The constraints can't all hold: {part.name} is infinite at {part.noun[:-1]} {row}, where "
        f"the best compromise misses by {error.gap:.3g}. {hint}Values with infinite fidelity must "
        "agree with the constraints. A finite weight allows a misfit."
    )
