"""The normal equations ``(A^T diag(w) A + diag(d)) u = b`` of one pattern, for changing weights."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from torch_gtsp.linalg.solve import DENSE_ROWS, iteration_budget
from torch_gtsp.linalg.symmetric import Array

_MERGED = 3  # a longer row would put more entries in the product than it has itself


class NormalEquations:
    """The pattern of the normal equations, and the map from weights to their entries.

    Short rows of ``A`` are multiplied out. Long ones stay as rows of a quasi-definite matrix, so a
    hub of degree d costs d entries, and the ordering may eliminate edges before their nodes.

    Args:
        matrix: A SciPy matrix in compressed rows, with sorted columns.
    """

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import csc_array

        self._matrix, self._unknowns = matrix, matrix.shape[1]
        counts = np.diff(matrix.indptr)
        apart = counts > _MERGED
        self.apart = np.flatnonzero(apart)
        size = self._unknowns + len(self.apart)
        rows, columns = np.repeat(np.arange(len(counts)), counts), matrix.indices.astype(np.int64)
        # An entry of a long row goes in as it is. One of a short row meets each that follows it.
        long = apart[rows]
        self._alone = np.flatnonzero(long)
        firsts = [
            np.flatnonzero((rows[:-step] == rows[step:]) & ~long[step:])
            for step in range(1, _MERGED)
        ]
        self._first = np.concatenate(firsts)
        self._second = np.concatenate([first + step for step, first in enumerate(firsts, 1)])
        self._owners = rows[np.concatenate([self._alone, self._first])]
        places = self._unknowns + np.cumsum(apart) - 1
        keys = [
            places[rows[self._alone]] * size + columns[self._alone],
            columns[self._second] * size + columns[self._first],
            np.arange(size) * (size + 1),
        ]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        self._slots, self._diagonal = np.split(slots, [len(self._owners)])
        self._columns, self._rows = np.divmod(entries, max(size, 1))
        starts = np.concatenate([[0], self._diagonal + 1])
        self._upper = csc_array((np.ones(len(entries)), self._rows, starts), shape=(size, size))
        self._take(matrix)

    def with_entries(self, matrix: Any) -> NormalEquations:
        """The equations of another matrix with the same pattern."""
        other = copy.copy(self)
        other._take(matrix)
        return other

    def _take(self, matrix: Any) -> None:
        a = matrix.data
        self._products = np.concatenate([a[self._alone], a[self._first] * a[self._second]])
        squares = a * a
        self.squares = with_data(matrix, squares).T
        squares = squares.copy()
        squares[self._alone] = 0
        self._merged_squares = with_data(matrix, squares).T

    def assemble(self, weights: Array, diagonal: Array, fixed: Array | None = None) -> Any:
        """The upper triangle that ``SymmetricSolver`` takes. ``fixed`` unknowns are uncoupled."""
        factors = weights.copy()
        factors[self.apart] = np.sqrt(weights[self.apart])
        terms = factors[self._owners] * self._products
        values = np.bincount(self._slots, terms, len(self._rows)).astype(float, copy=False)
        if fixed is not None:
            free = np.concatenate([~fixed, np.ones(len(self.apart), bool)])
            values *= free[self._rows] & free[self._columns]
        values[self._diagonal[: self._unknowns]] = self._merged_squares @ weights + diagonal
        values[self._diagonal[self._unknowns :]] = -1
        return with_data(self._upper, values)

    def budget(self) -> int:
        """The ``iteration_budget`` for a solve and its backward pass."""
        if min(self._matrix.shape) <= DENSE_ROWS:
            return 0
        pattern = with_data(self._matrix, np.ones(self._matrix.nnz))
        pairs = np.square(np.bincount(pattern.indices, minlength=1)).sum()
        if pattern.shape[0] < pattern.shape[1] and pairs < 10 * pattern.nnz:
            return iteration_budget(pattern @ pattern.T, 2)  # what is left once the unknowns go
        return iteration_budget(self._upper + self._upper.T, 2)


def with_data(matrix: Any, data: Array) -> Any:
    """A compressed SciPy matrix with other entries, without the cost of checking it again."""
    other = copy.copy(matrix)
    other.data = data
    return other
