"""Iterative refinement of a least-squares solution, for one set of weights.

The problem is to minimise ``sum own (y - x)^2 / 2 + sum weight r^2 / 2 - b.y - f.r``, where
``r = A y - target``.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from torch_gtsp.linalg.squares.steps import OutOfSteps, PenaltyStep, SaddlePoint, Step, Weights
from torch_gtsp.linalg.symmetric import Array, SymmetricSolver

_ROUNDING = 1e-15
_ACCEPTED = 1e-7  # the relative error at which a refinement that has stalled counts as done
_FORECAST = 1e-10  # an error that is only foretold must be this small, lest a slow mode hide
_MOST_STEPS = 40


class WeightedSystem:
    """Solves for any right-hand sides, by the cheapest kind of step that converges.

    Args:
        weights: The matrix and its weights.
        solver: The solver to update and use, if a factor is needed.
        budget: The steps to allow iteration before turning to a factor.
    """

    def __init__(self, weights: Weights, solver: SymmetricSolver, budget: int) -> None:
        self.solver, self.budget, self._weights = solver, budget, weights
        self._iterated: dict[float, Callable[[], Step]] = {}

    def solve(
        self, x: Array, target: Array, b: Array, f: Array | None, precision: float
    ) -> tuple[Array, Array, float]:
        """Some minimiser, each row's ``weight * r`` or multiplier, and the error that is left.

        ``precision`` is the relative rounding error of the sides, by which constraints may differ.
        """
        weights, tolerance = self._weights, min(precision, _ACCEPTED)
        pull = weights.own[:, None] * x + (b if f is None else b + weights.transpose @ f)
        pull = weights.on_free(pull)
        if not self.budget and _ROUNDING * self._penalised.condition <= tolerance:
            return *self._penalised(-pull, -target, np.zeros_like(target)), 0.0
        # The solution may be zero, so its error is also measured against what went in.
        curvature = np.max(weights.own + weights.soft, where=~weights.fixed, initial=0) or 1.0
        size = np.max([_largest(x), _largest(target), _largest(pull) / curvature], axis=0)
        if not np.isfinite(size).all():  # a gradient that overflowed, which a loss scaler expects
            return np.full_like(pull, np.nan), np.full_like(target, np.nan), 0.0
        given = pull, target, size.clip(np.finfo(float).tiny), tolerance
        if self.budget:
            if tolerance not in self._iterated:
                start = SaddlePoint(weights).iterated(self.budget, tolerance / 100)
                self._iterated[tolerance] = start
            with suppress(OutOfSteps):
                return self._refine(self._iterated[tolerance](), *given)[:3]
            self.budget = 0
        y, multipliers, change, gap = self._refine(self._penalised, *given)
        if change <= _ACCEPTED and gap <= 100 * precision:
            return y, multipliers, change
        return self._refine(self._pivoted, *given)[:3]

    @cached_property
    def _penalised(self) -> PenaltyStep:
        return PenaltyStep(self._weights, self.solver)

    @cached_property
    def _pivoted(self) -> Step:
        return SaddlePoint(self._weights).pivoted()

    def _refine(
        self, step: Step, pull: Array, target: Array, size: Array, tolerance: float
    ) -> tuple[Array, Array, float, float]:
        """``y``, the multipliers, the relative error of ``y``, and how far stiff rows are off."""
        weights = self._weights
        y, multipliers, residuals = np.zeros_like(pull), np.zeros_like(target), -target
        weighted, held = weights.rows > 0, weights.own > 0
        stiffness = np.where(weights.stiff, weights.rows, np.inf)[:, None]
        last = last_gap = gap = 0.0
        for turn in range(_MOST_STEPS):
            move, multipliers = step(weights.own[:, None] * y - pull, residuals, multipliers)
            y += move
            before, residuals = residuals, weights.matrix @ y - target
            scale = np.maximum(size, _largest(y))
            # Moves within the kernel are rounding, much magnified, and must not count.
            moved = np.maximum(_largest(residuals - before, weighted), _largest(move, held))
            change = float((moved / scale).max())
            if weights.any_stiff:
                gaps = _largest(residuals - multipliers / stiffness, weights.stiff)
                gap = float((gaps / scale).max())
            if turn and gap <= tolerance and change**2 < min(tolerance, _FORECAST) * last:
                return y, multipliers, change**2 / last, gap
            improving = tolerance < change < last / 2 or tolerance < gap < last_gap / 2
            if turn and not improving and (turn > 1 or max(change, gap) <= tolerance):
                break
            last, last_gap = change, gap
        return y, multipliers, change, gap


def _largest(table: Array, rows: Array | None = None) -> Array:
    """The largest size in each column, among these rows."""
    sizes = np.abs(table.T, order="C")  # NumPy reduces a narrow table's columns slowly
    if rows is not None:
        sizes *= rows
    found: Array = sizes.max(1, initial=0)
    return found
