"""Three inexact ways to correct a least-squares solution and its multipliers.

A step takes the slope of the unknowns' own terms, the rows' residuals and their multipliers. It
returns a move of the unknowns, and new multipliers.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from torch_gtsp.linalg.squares.normal import NormalEquations
from torch_gtsp.linalg.symmetric import Array, SymmetricSolver

Step = Callable[[Array, Array, Array], tuple[Array, Array]]

# Shares of a diagonal entry. The first keeps a pivot clear of rounding, and the second balances
# rounding against bias where an unknown has no weight of its own.
_LEAST_PIVOT, _DAMPING = 1e-13, 1e-10
# A constraint's penalty, over the weights near it: the most that leaves six digits in the factor,
# half of the digits where damping needs the other half, and the least that makes progress.
_PENALTY, _DAMPED_PENALTY, _LEAST_PENALTY = 1e10, 1e7, 1e3
# A row is dense with this many entries for the root of the size, as the ordering takes it to be.
# Scaled by the second number, it is a pivot only where no other row will do.
_DENSE, _LAST_RESORT = 10, 2.0**-60


class OutOfSteps(Exception):
    """Iteration has cost as much as a factor would."""


class Weights:
    """A matrix with one set of weights.

    Attributes:
        own: The weight of each unknown, but 0 for a fixed one.
        fixed: True for the unknowns that an infinite weight holds at zero.
        rows: The weight of each row.
        stiff: True for the rows whose weights would drown the unknowns' own, as constraints do.
        soft: What the other rows add to the diagonal of the normal equations.
    """

    def __init__(self, matrix: Any, equations: NormalEquations, own: Array, rows: Array) -> None:
        self.matrix, self.transpose, self.equations = matrix, matrix.T, equations
        self.rows, self.fixed, self.stiff = rows, np.isinf(own), np.isinf(rows)
        self.any_fixed = bool(self.fixed.any())
        self.own = own = np.where(self.fixed, 0, own) if self.any_fixed else own
        if _LEAST_PIVOT * rows.max(initial=0) > own.min(where=own > 0, initial=np.inf):
            self.stiff = _LEAST_PIVOT * rows > _geometric_mean(own)
        self.any_stiff = bool(self.stiff.any())
        self.soft = equations.squares @ (np.where(self.stiff, 0, rows) if self.any_stiff else rows)

    def on_free(self, table: Array) -> Array:
        """Zero the rows of the fixed unknowns, in place."""
        if self.any_fixed:
            table[self.fixed] = 0
        return table


class PenaltyStep:
    """A step of the proximal method of multipliers.

    With finite penalties for the stiff rows and a little damping, the matrix is definite, and can
    be factored in an order that was chosen for its pattern alone.

    Attributes:
        condition: A bound on how much one step magnifies rounding. Infinite if the matrix differs.
    """

    def __init__(self, weights: Weights, solver: SymmetricSolver) -> None:
        self._weights, self._solver = weights, solver
        own, penalties, coupling = weights.own, weights.rows, weights.soft
        self._kept: Array | None = None
        if weights.any_stiff:
            stiff = weights.stiff
            penalties = np.where(stiff, np.minimum(penalties, _penalty_limits(weights)), penalties)
            coupling = weights.equations.squares @ penalties
            self._kept = (stiff * (1 - penalties / np.where(stiff, weights.rows, np.inf)))[:, None]
        diagonal = np.where(own > 0, own, _DAMPING * weights.soft)
        np.maximum(diagonal, _LEAST_PIVOT * coupling, out=diagonal)
        changed = weights.any_stiff or ((diagonal > own) & ~weights.fixed).any()
        diagonal[weights.fixed | (diagonal == 0)] = 1
        ratio = np.max(coupling / diagonal, where=~weights.fixed, initial=0)
        self.condition = np.inf if changed else 1 + float(ratio)
        self._penalties = penalties[:, None]
        self._roots = np.sqrt(self._penalties[weights.equations.apart])
        fixed = weights.fixed if weights.any_fixed else None
        solver.update(weights.equations.assemble(penalties, diagonal, fixed))

    def __call__(self, slope: Array, residuals: Array, multipliers: Array) -> tuple[Array, Array]:
        weights, apart, roots = self._weights, self._weights.equations.apart, self._roots
        forces = self._penalties * residuals
        if self._kept is not None:
            forces += self._kept * multipliers
        # The change in the force of a row that stays apart is large, and would drown the slope.
        before = multipliers[apart]
        lower, forces[apart] = (forces[apart] - before) / np.where(roots > 0, roots, 1), before
        slope = weights.on_free(slope + weights.transpose @ forces)
        found = -self._solver.solve(np.concatenate([slope, lower]))
        forces += self._penalties * (weights.matrix @ found[: len(slope)])
        forces[apart] = before + roots * found[len(slope) :]
        return found[: len(slope)], forces


def _penalty_limits(weights: Weights) -> Array:
    """The largest weight of each row that leaves the curvature of its unknowns in view."""
    own, matrix, curvature = weights.own, weights.matrix, weights.own + weights.soft
    nearby = np.maximum(curvature, _geometric_mean(curvature[~weights.fixed]))
    limits = np.maximum(_PENALTY * own, np.where(own > 0, _LEAST_PENALTY, _DAMPED_PENALTY) * nearby)
    limits[weights.fixed] = np.inf
    by_entry = np.append(limits[matrix.indices] / matrix.data**2, np.inf)
    by_row = np.minimum.reduceat(by_entry, matrix.indptr[:-1])
    return np.where((np.diff(matrix.indptr) > 0) & np.isfinite(by_row), by_row, 0)


class SaddlePoint:
    """The optimality conditions as one indefinite matrix, which needs no penalties."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._free, self._rows = np.flatnonzero(~weights.fixed), np.flatnonzero(weights.rows > 0)
        self._part = weights.matrix[self._rows][:, self._free]
        own, rows = weights.own[self._free], weights.rows[self._rows]
        self._unit = _geometric_mean(own if own.any() else rows[np.isfinite(rows)])
        self._own, self._compliance = own / self._unit, self._unit / rows

    def pivoted(self) -> Step:
        """A step by LU: slower than ``PenaltyStep``, but right for weights of any range."""
        own, compliance = self._own, self._compliance
        sizes = np.concatenate([own[own > 0], 1 / compliance[compliance > 0], [1]])
        for damping in _LEAST_PIVOT * 100.0 ** np.arange(20):
            above = np.where(own > 0, own, damping * sizes.min())
            below = np.where(compliance > 0, compliance, damping / sizes.max())
            with suppress(RuntimeError):  # rounding swallowed the damping, and left a zero pivot
                return self._step(_pivoted_solver(self._matrix(above, below)))
        raise FloatingPointError("The weights span too many powers of ten to be solved for.")

    def iterated(self, budget: int, tolerance: float) -> Callable[[], Step]:
        """Makes steps by MINRES, each run of which stops at ``tolerance`` of its first residual."""
        from scipy.sparse.linalg import minres

        squares = self._part.power(2)
        # Where rows outnumber unknowns the normal equations are the well-conditioned side.
        above = np.maximum(self._own, 0.25)
        if np.count_nonzero(~self._weights.stiff[self._rows]) > len(self._free):
            above = self._own + self._weights.soft[self._free] / self._unit
        above[above == 0] = 1
        below = self._compliance + squares @ (1 / above)
        scales = np.concatenate([above, np.where(below > 0, below, 1)]) ** -0.5
        matrix = self._matrix(self._own, self._compliance)
        matrix.data *= np.repeat(scales, np.diff(matrix.indptr)) * scales[matrix.indices]

        def start() -> Step:
            floors: list[Array] = []

            def solve(b: Array) -> Array:
                b = scales[:, None] * b
                sizes = np.linalg.norm(b, axis=0)
                floors.append(tolerance * sizes)
                for j in np.flatnonzero(sizes):
                    share = min(floors[0][j] / sizes[j], 0.1)
                    found, failed = minres(matrix, b[:, j] / sizes[j], rtol=share, maxiter=budget)
                    if failed:
                        raise OutOfSteps
                    b[:, j] = sizes[j] * scales * found
                return np.asarray(b)

            return self._step(solve)

        return start

    def _matrix(self, above: Array, below: Array) -> Any:
        from scipy.sparse import block_array, diags_array

        blocks = [[diags_array(above), self._part.T], [self._part, diags_array(-below)]]
        return block_array(blocks, format="csr")

    def _step(self, solve: Callable[[Array], Array]) -> Step:
        free, rows, unit = self._free, self._rows, self._unit
        transpose, compliance = self._weights.transpose, self._compliance[:, None] / unit

        def step(slope: Array, residuals: Array, multipliers: Array) -> tuple[Array, Array]:
            gaps = residuals[rows] - compliance * multipliers[rows]
            found = -solve(np.concatenate([(slope + transpose @ multipliers)[free] / unit, gaps]))
            move, multipliers = np.zeros_like(slope), multipliers.copy()
            move[free] = found[: len(free)]
            multipliers[rows] += unit * found[len(free) :]
            return move, multipliers

        return step


def _pivoted_solver(matrix: Any) -> Callable[[Array], Array]:
    """Solves by LU. A dense row would fill all that follows it, so it is made a late pivot."""
    from scipy.sparse.linalg import splu

    lengths = np.diff(matrix.indptr)
    scales = np.where(lengths > _DENSE * np.sqrt(len(lengths)), _LAST_RESORT, 1)
    matrix.data *= np.repeat(scales, lengths)
    factor = splu(matrix.tocsc())
    return lambda b: factor.solve(scales[:, None] * b)


def _geometric_mean(values: Array) -> float:
    positive = values[values > 0]
    return float(np.exp(np.log(positive).mean())) if len(positive) else 1.0
