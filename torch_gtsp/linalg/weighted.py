r"""Least squares for one set of weights, any of which may be zero or infinite.

It minimises ``sum own (y - x)^2 / 2 + sum weight r^2 / 2 - b.y - f.r``, where ``r = A y - target``.
A damped matrix with finite penalties in place of constraints is definite, and so can be factored in
any order. Refinement, which here is the proximal method of multipliers, then removes both changes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from torch_gtsp.linalg.normal import NormalEquations
from torch_gtsp.linalg.symmetric import Array, SymmetricSolver

# Shares of a diagonal entry. The first keeps a pivot clear of rounding, and the second balances
# rounding against bias where an unknown has no weight of its own.
_LEAST_PIVOT, _DAMPING = 1e-13, 1e-10
# A constraint's penalty, over the weights near it: the most that leaves six digits in the factor;
# half of the digits, where damping needs the other half; and what iteration can bear.
_PENALTY, _DAMPED_PENALTY, _MILD_PENALTY = 1e10, 1e7, 1e3
_ROUNDING = 1e-15
_ACCEPTED = 1e-7  # the relative error at which a refinement that has stalled counts as done
_MOST_STEPS = 200

Step = Callable[[Array, Array, Array], tuple[Array, Array]]


class WeightedSystem:
    """The problem for one set of weights, ready for any right-hand sides.

    Args:
        matrix: ``A``, in SciPy's compressed rows.
        equations: Its normal equations.
        own: The weight of each unknown. One with an infinite weight is held at zero.
        weights: The weight of each row.
        solver: The solver to update and use.
    """

    def __init__(
        self,
        matrix: Any,
        equations: NormalEquations,
        own: Array,
        weights: Array,
        solver: SymmetricSolver,
    ) -> None:
        self.solver, self._matrix, self._transpose = solver, matrix, matrix.T
        self._apart, fixed = equations.apart, np.isinf(own)
        self._fixed = fixed if fixed.any() else None
        self._own = own = own if self._fixed is None else np.where(fixed, 0, own)
        self._weights = weights
        # A row is stiff if its weight would drown the unknowns' own. It gets a multiplier.
        stiff = np.isinf(weights)
        if _LEAST_PIVOT * weights.max(initial=0) > own.min(where=own > 0, initial=np.inf):
            stiff = _LEAST_PIVOT * weights > _geometric_mean(own)
        self._stiff = stiff if stiff.any() else None
        self._penalties = weights if self._stiff is None else np.where(stiff, 0, weights)
        coupling = soft = equations.squares @ self._penalties
        if self._stiff is not None:
            limits = _penalty_limits(matrix, own, soft, fixed, iterated=solver.budget > 0)
            self._penalties = np.where(stiff, np.minimum(weights, limits), weights)
            self._compliance = np.divide(1, weights, out=np.zeros_like(weights), where=stiff)
            coupling = equations.squares @ self._penalties
        diagonal = np.maximum(np.where(own > 0, own, _DAMPING * soft), _LEAST_PIVOT * coupling)
        diagonal[fixed | (diagonal == 0)] = 1
        self._damped = bool(((diagonal > own) & ~fixed & (coupling > 0)).any())
        self._condition = 1 + np.max(coupling / diagonal, where=~fixed, initial=0)
        self._curvature = np.max(own + soft, where=~fixed, initial=0) or 1.0
        self._pivoted: Step | None = None
        solver.update(equations.assemble(self._penalties, diagonal, self._fixed))

    def solve(
        self, x: Array, target: Array, b: Array, f: Array | None, precision: float
    ) -> tuple[Array, Array, float]:
        """Some minimiser, each row's ``weight * r`` or multiplier, and the error that is left.

        ``precision`` is the relative rounding error of the sides, by which constraints may differ.
        """
        tolerance, slack = min(precision, _ACCEPTED), 100 * precision
        pull = self._free(self._own[:, None] * x + (b if f is None else b + self._transpose @ f))
        step = self._penalised()
        unchanged = self._stiff is None and not self._damped
        if unchanged and not self.solver.budget and _ROUNDING * self._condition <= tolerance:
            return *step(-pull, -target, np.zeros_like(target)), 0.0
        size = np.max([_largest(x), _largest(target), _largest(pull) / self._curvature], axis=0)
        y, multipliers, change, gap = self._refine(step, pull, target, size, tolerance)
        # Pivoting would fill in, and can't reconcile constraints under which y is at rest.
        hopeless = self.solver.budget > 0 and change <= _ACCEPTED * gap
        if not (hopeless or (change <= _ACCEPTED and gap <= slack)):
            self._pivoted = self._pivoted or self._with_pivoting()
            y, multipliers, change, _ = self._refine(self._pivoted, pull, target, size, tolerance)
        return y, multipliers, change

    def _refine(
        self, step: Step, pull: Array, target: Array, size: Array, tolerance: float
    ) -> tuple[Array, Array, float, float]:
        """``y``, the multipliers, the last relative change, and how far stiff rows are off."""
        y, multipliers, residuals = np.zeros_like(pull), np.zeros_like(target), -target
        stall = 0.9 if self.solver.budget else 0.5
        last, change, gap = np.inf, 0.0, 0.0
        for turn in range(_MOST_STEPS):
            move, multipliers = step(self._own[:, None] * y - pull, residuals, multipliers)
            y += move
            before, residuals = residuals, self._matrix @ y - target
            # Moves within the kernel are rounding, much magnified, and must not count.
            moved = _largest(residuals - before, self._weights > 0)
            scale = np.maximum(size, _largest(y)).clip(np.finfo(float).tiny)
            change = float((np.maximum(moved, _largest(move, self._own > 0)) / scale).max())
            if self._stiff is not None:
                gaps = residuals - self._compliance[:, None] * multipliers
                gap = float((_largest(gaps, self._stiff) / scale).max())
            error = max(change, gap)
            if turn and self._stiff is None and error**2 <= min(tolerance, _DAMPING) * last:
                return y, multipliers, error**2 / last if error else 0.0, 0.0
            stalled = turn > 1 and not error < stall * last
            if (turn and error <= tolerance) or (stalled and not tolerance < change < gap / 2):
                break
            if stalled and turn > _MOST_STEPS // 10 and not self.solver.budget:
                break
            last = error
        return y, multipliers, change, gap

    def _penalised(self) -> Step:
        """A step with the damped factor, or with conjugate gradients."""
        penalties, apart = self._penalties[:, None], self._apart
        roots = np.sqrt(penalties[apart])
        noise: list[Array] = []

        def step(slope: Array, residuals: Array, multipliers: Array) -> tuple[Array, Array]:
            forces = penalties * residuals
            if self._stiff is not None:
                forces += (
                    self._stiff[:, None] * (1 - penalties * self._compliance[:, None]) * multipliers
                )
            if self.solver.budget:
                slope = self._free(slope + self._transpose @ forces)
                noise[:] = noise or [10 * _ROUNDING * np.linalg.norm(slope, axis=0)]
                move = -self.solver.solve(slope, 1e-8 if self._stiff is None else 1e-4, *noise)
                return move, forces + penalties * (self._matrix @ move)
            # The change in the force of a row that stays apart is large, and would drown the slope.
            before = multipliers[apart]
            lower, forces[apart] = (forces[apart] - before) / np.where(roots > 0, roots, 1), before
            slope = self._free(slope + self._transpose @ forces)
            found = -self.solver.solve(np.concatenate([slope, lower]))
            forces += penalties * (self._matrix @ found[: len(slope)])
            forces[apart] = before + roots * found[len(slope) :]
            return found[: len(slope)], forces

        return step

    def _free(self, table: Array) -> Array:
        """Zero the rows of fixed unknowns, in place."""
        if self._fixed is not None:
            table[self._fixed] = 0
        return table

    def _with_pivoting(self) -> Step:
        """A step by LU on the saddle-point matrix: slower, but it needs almost no damping."""
        from scipy.sparse import block_array, diags_array
        from scipy.sparse.linalg import splu

        free = np.arange(len(self._own)) if self._fixed is None else np.flatnonzero(~self._fixed)
        rows = np.flatnonzero(self._weights > 0)
        own, weights, matrix = self._own[free], self._weights[rows], self._matrix[rows][:, free]
        sizes = np.concatenate([own[own > 0], weights[np.isfinite(weights)]])
        low, high = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
        unit = _geometric_mean(own if own.any() else sizes)
        for damping in _LEAST_PIVOT * 100.0 ** np.arange(20):
            above = diags_array(np.where(own > 0, own, damping * low) / unit)
            below = diags_array(-unit * np.where(np.isinf(weights), damping / high, 1 / weights))
            with suppress(RuntimeError):  # rounding swallowed the damping, and left a zero pivot
                factor = splu(block_array([[above, matrix.T], [matrix, below]], format="csc"))
                break

        def step(slope: Array, residuals: Array, multipliers: Array) -> tuple[Array, Array]:
            slope = (slope + self._transpose @ multipliers)[free] / unit
            gaps = residuals[rows] - multipliers[rows] / weights[:, None]
            found = -factor.solve(np.concatenate([slope, gaps]))
            move, multipliers = np.zeros((len(self._own), found.shape[1])), multipliers.copy()
            move[free] = found[: len(free)]
            multipliers[rows] += unit * found[len(free) :]
            return move, multipliers

        return step


def _penalty_limits(matrix: Any, own: Array, soft: Array, fixed: Array, iterated: bool) -> Array:
    """The largest weight of each row that leaves the curvature of its unknowns in view."""
    curvature = own + soft
    nearby = np.maximum(curvature, _geometric_mean(curvature[~fixed]))
    limits = _MILD_PENALTY * nearby
    if not iterated:
        limits = np.where(own > 0, np.maximum(_PENALTY * own, limits), _DAMPED_PENALTY * nearby)
    limits[fixed] = np.inf
    by_entry = np.append(limits[matrix.indices] / matrix.data**2, np.inf)
    by_row = np.minimum.reduceat(by_entry, matrix.indptr[:-1])
    return np.where((np.diff(matrix.indptr) > 0) & np.isfinite(by_row), by_row, 0)


def _geometric_mean(values: Array) -> float:
    positive = values[values > 0]
    return float(np.exp(np.log(positive).mean())) if len(positive) else 1.0


def _largest(table: Array, rows: Array | None = None) -> Array:
    """The largest size in each column, among these rows."""
    sizes = np.abs(table)
    if rows is not None:
        sizes *= rows[:, None]
    found: Array = sizes.max(0, initial=0)
    return found
