"""Least squares on one sparse matrix for ever new weights: what is kept from solve to solve."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torch_gtsp.linalg.solve import warn_if_short
from torch_gtsp.linalg.squares.normal import NormalEquations, with_data
from torch_gtsp.linalg.squares.refinement import WeightedSystem
from torch_gtsp.linalg.squares.steps import Weights
from torch_gtsp.linalg.symmetric import Array, SymmetricSolver

_FEW_FREE = 0.6  # below this share of free unknowns, ordering them afresh beats factoring all
_MOST_KEPT, _IDLE_KEPT = 32, 2  # factors that await a backward pass, and ones that don't
_PEELING_ROUNDS = 30
_WORST_ERROR = 1e-5


class Infeasible(ValueError):
    """Constraints disagree. ``row`` is the one that the best compromise misses most, by ``gap``."""

    def __init__(self, row: int, gap: float) -> None:
        super().__init__(row, gap)
        self.row, self.gap = row, gap


class ConstrainedLeastSquares:
    """Solves the problem of ``WeightedSystem``, and keeps its orderings and recent factors.

    Args:
        matrix: A SciPy matrix of floats in compressed rows, with sorted columns.
        copies_of: The problem that this one repeats along its diagonal, if any.
    """

    def __init__(self, matrix: Any, copies_of: ConstrainedLeastSquares | None = None) -> None:
        self.matrix, self._transpose = matrix, matrix.T
        self.rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._whole: _Block = _Block(matrix, None if copies_of is None else copies_of._whole)
        self._kept: list[_Kept] = []
        self._repeated: dict[int, ConstrainedLeastSquares] = {}
        self._lock = threading.Lock()
        self.bordered: dict[bytes, Any] = {}  # what Bordered keeps

    @property
    def has_sparse_factor(self) -> bool:
        """False on expanders, where the solve iterates."""
        return not (self._whole.copies_of or self._whole).fills_in

    def repeated(self, count: int) -> ConstrainedLeastSquares:
        """``count`` problems on this matrix as one, each with weights of its own."""
        from scipy.sparse import csr_array

        if count == 1:
            return self
        with self._lock:
            if count not in self._repeated:
                a, shifts = self.matrix, np.arange(count)[:, None]
                starts = np.append(a.indptr[:-1] + a.nnz * shifts, a.nnz * count)
                parts = np.tile(a.data, count), (a.indices + a.shape[1] * shifts).ravel(), starts
                stack = csr_array(parts, shape=(a.shape[0] * count, a.shape[1] * count))
                self._repeated = dict(list(self._repeated.items())[-1:])
                self._repeated[count] = ConstrainedLeastSquares(stack, self)
            return self._repeated[count]

    def solve(
        self,
        weights: tuple[Array, Array, Array | None],
        sides: tuple[Array, Array, Array, Array | None],
        *,
        precision: float,
        check: bool,
        idle: Callable[[], bool],
    ) -> tuple[Array, Array, Array, Array]:
        """``y``, the multipliers of ``y - x`` and of ``r`` less ``f``, and ``r``.

        This is a symmetric linear map of ``sides``, so it is its own adjoint.

        Args:
            weights: Those of the unknowns and of the rows, and other entries for the matrix.
            sides: ``b``, ``x``, ``target`` and ``f``, each with a column for each problem.
            precision: The relative rounding error of the sides.
            check: Raise ``Infeasible`` if the constraints disagree by more than that explains.
            idle: Whether the factor for these weights is no longer awaited.
        """
        (own, rows, entries), (b, x, target, f) = weights, sides
        matrix, transpose = self.matrix, self._transpose
        if entries is not None:
            matrix, transpose = with_data(matrix, entries), with_data(transpose, entries)
        fixed, hard = np.isinf(own), np.isinf(rows)
        y, left = np.zeros_like(x), target
        if fixed.any():
            y[fixed] = x[fixed]
            left = target - matrix @ y
        with self._lock:
            kept = self._system_for(weights, fixed, idle)
            at, on = kept.block.rows, kept.block.columns
            wanted = x[on] * (own[on] > 0)[:, None], left[at] * (rows[at] > 0)[:, None]
            found, forces, error = kept.system.solve(
                *wanted, b[on], None if f is None else f[at], precision
            )
            kept.block.budget = (
                kept.system.budget
            )  # once iteration has failed, it isn't tried again
        y[on] += found
        residuals = matrix @ y - target
        if check and hard.any():
            _check_constraints(
                matrix,
                np.abs(y) + np.abs(x) * (own > 0)[:, None],
                target,
                residuals,
                hard,
                precision,
            )
        warn_if_short("The constrained solve", error, _WORST_ERROR)
        multipliers = forces
        if kept.block is not self._whole:
            multipliers = np.where(hard, 0, rows)[:, None] * residuals
            multipliers[at] = forces
        if f is not None:
            multipliers -= f
        return y, (b - transpose @ multipliers) * (own > 0)[:, None], multipliers, residuals

    def undetermined(self, own: Array, weights: Array) -> Array:
        """True for all unknowns that the weights leave a choice about, and perhaps for more.

        An unknown is settled if it has a weight, or is the last unsettled one in a weighted row.
        """
        loose: Array = own == 0
        inside = np.flatnonzero(loose[self.matrix.indices] & (weights > 0)[self.rows])
        rows, columns = self.rows[inside], self.matrix.indices[inside]
        for _ in range(_PEELING_ROUNDS):
            settled = columns[np.bincount(rows)[rows] == 1]
            if len(settled) == 0:
                break
            loose[settled] = False
            rows, columns = rows[loose[columns]], columns[loose[columns]]
        return loose

    def _system_for(
        self, weights: tuple[Array, Array, Array | None], fixed: Array, idle: Callable[[], bool]
    ) -> _Kept:
        for kept in reversed(self._kept):
            if all(map(_equal, weights, kept.weights)):
                kept.idle = idle if kept.idle() else kept.idle
                return kept
        block = self._block_for(fixed)
        spare = [kept for kept in self._kept if kept.idle()]
        reused = next((kept for kept in spare if kept.block is block), None)
        if reused is None and len(self._kept) >= _MOST_KEPT:
            reused = self._kept[0]
        gone = [reused, *[kept for kept in spare if kept is not reused][:-_IDLE_KEPT]]
        place = self._kept.index(reused) if reused is not None else len(self._kept)
        self._kept = [kept for kept in self._kept if kept not in gone]
        reusable = reused is not None and reused.block is block
        solver = reused.system.solver if reused and reusable else SymmetricSolver()
        own, rows, entries = weights
        held = own.copy(), rows.copy(), None if entries is None else entries.copy()
        kept = _Kept(held, block, block.system(*held, solver), idle)
        self._kept.insert(place, kept)
        return kept

    def _block_for(self, fixed: Array) -> _Block:
        from scipy.sparse import csr_array

        free = np.flatnonzero(~fixed)
        if len(free) >= _FEW_FREE * len(fixed):
            return self._whole
        for kept in self._kept:
            if kept.block is not self._whole and _equal(kept.block.columns, free):
                return kept.block
        entries = np.flatnonzero(~fixed[self.matrix.indices])
        starts = np.flatnonzero(np.diff(self.rows[entries], prepend=-1))
        columns = (np.cumsum(~fixed) - 1)[self.matrix.indices[entries]]
        parts = self.matrix.data[entries], columns, np.append(starts, len(entries))
        part = csr_array(parts, shape=(len(starts), len(free)))
        return _Block(part, None, self.rows[entries[starts]], free, entries)


@dataclass(eq=False)
class _Block:
    """The rows, columns and entries of the matrix that involve the free unknowns."""

    matrix: Any
    copies_of: _Block | None
    rows: Any = ...
    columns: Any = ...
    entries: Any = ...

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(self.matrix)

    @cached_property
    def budget(self) -> int:
        return (self.copies_of or self).equations.budget()

    @cached_property
    def fills_in(self) -> bool:
        return self.equations.budget() > 0

    def system(
        self, own: Array, weights: Array, entries: Array | None, solver: SymmetricSolver
    ) -> WeightedSystem:
        matrix, equations = self.matrix, self.equations
        if entries is not None:
            matrix = with_data(matrix, entries[self.entries])
            equations = equations.with_entries(matrix)
        weighted = Weights(matrix, equations, own[self.columns], weights[self.rows])
        return WeightedSystem(weighted, solver, self.budget)


@dataclass(eq=False)
class _Kept:
    weights: tuple[Array, Array, Array | None]
    block: _Block
    system: WeightedSystem
    idle: Callable[[], bool]


def _equal(a: Array | None, b: Array | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)


def _check_constraints(
    matrix: Any, sizes: Array, target: Array, residuals: Array, hard: Array, precision: float
) -> None:
    """Compare sums, since a compromise spreads one imbalance thinly over a whole component."""
    gaps = np.abs(residuals[hard])
    terms = (with_data(matrix, np.abs(matrix.data)) @ sizes + np.abs(target))[hard]
    largest = np.maximum(terms.max(0), sizes.max(0, initial=0))
    wrong = gaps.sum(0) > precision * (2 * terms.sum(0) + 100 * largest)
    if wrong.any():
        worst = gaps[:, wrong].max(1)
        raise Infeasible(int(np.flatnonzero(hard)[worst.argmax()]), float(worst.max()))
