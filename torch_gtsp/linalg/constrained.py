"""Weighted least squares in which a weight may be zero or infinite, for one sparse matrix."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_gtsp.linalg.normal import Array, Factor, NormalEquations

_DAMPING = 1e-13  # the least share of its diagonal that keeps a pivot clear of rounding
_PENALTY = 1e7  # a constraint's weight over the others', about halfway to that limit
_STEPS = 50
_KEPT = 32


class Solution(NamedTuple):
    """A minimiser ``y``, and for each row its multiplier and its residual ``A y - target``."""

    y: Array
    multipliers: Array
    residuals: Array


class ConstrainedLeastSquares:
    """Minimises ``sum(w r^2 / 2 - f r)`` over ``y``, where ``r = [I; A] y - target``."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.transpose = matrix, matrix.T.tocsr()
        self.squares = self.transpose.power(2)
        self.equations = NormalEquations(matrix)
        self._systems: list[_System] = []
        self._lock = threading.Lock()

    def solve(
        self,
        weights: Array,
        target: Array,
        force: Array,
        tolerance: float,
        done: Callable[[], bool],
    ) -> Solution:
        with self._lock:
            system = next((s for s in self._systems if np.array_equal(s.weights, weights)), None)
            if system is None:
                spare = next((s for s in self._systems if s.done()), None)
                if spare is None and len(self._systems) >= _KEPT:
                    spare = self._systems[0]
                if spare is not None:
                    self._systems.remove(spare)
                system = _System(self, weights.copy(), spare and spare.factor)
                self._systems.append(system)
            system.done = done
            return system.solve(self, target, force, tolerance)


class _System:
    done: Callable[[], bool]

    def __init__(self, of: ConstrainedLeastSquares, weights: Array, factor: Factor | None) -> None:
        n = of.matrix.shape[1]
        self.weights = weights
        infinite = np.isinf(weights)
        self.fixed, self.hard = infinite[:n], infinite[n:]
        finite = np.where(infinite, 0, weights)
        self.own, self.penalties = finite[:n], finite[n:].copy()
        if self.hard.any():
            soft = (self.own + of.squares @ self.penalties)[~self.fixed]
            soft = soft[soft > 0]
            self.penalties[self.hard] = _PENALTY * (np.exp(np.log(soft).mean()) if len(soft) else 1)
        diagonal = np.maximum(self.own, _DAMPING * (of.squares @ self.penalties))
        diagonal[diagonal == 0] = 1
        upper = of.equations.assemble(self.penalties, diagonal, self.fixed)
        if factor is None:
            factor = Factor(upper)
        else:
            factor.update(upper)
        self.factor = factor

    def solve(
        self, of: ConstrainedLeastSquares, target: Array, force: Array, tolerance: float
    ) -> Solution:
        n = len(self.own)
        own, penalties = self.own[:, None], self.penalties[:, None]
        y = np.where(self.fixed[:, None], target[:n], 0)
        multipliers = -force[n:]
        residuals = of.matrix @ y - target[n:]
        for _ in range(_STEPS):
            gradient = own * (y - target[:n]) - force[:n]
            gradient += of.transpose @ (multipliers + penalties * residuals)
            gradient[self.fixed] = 0
            step = self.factor.solve(gradient)
            y -= step
            before, residuals = residuals, of.matrix @ y - target[n:]
            multipliers += self.hard[:, None] * penalties * residuals
            change = np.abs((residuals - before) * (penalties > 0)).max(0, initial=0)
            change = np.maximum(change, np.abs(step * (own > 0)).max(0, initial=0))
            if (change <= tolerance * np.abs(y).max(0, initial=0)).all():
                break
        multipliers += ~self.hard[:, None] * penalties * residuals
        return Solution(
            y,
            np.concatenate([-(of.transpose @ multipliers), multipliers]),
            np.concatenate([y - target[:n], residuals]),
        )
