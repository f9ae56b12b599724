"""The normal equations ``(A^T diag(w) A + diag(d)) u = b`` of one matrix, for changing weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_MERGED = 3  # a longer row puts more entries in the product than it has itself


class NormalEquations:
    """The pattern of the normal equations, and the map from weights to its entries.

    Short rows of ``A`` are multiplied out. Long ones stay as rows of a quasi-definite system, so
    a hub of degree d costs d entries, and the ordering may eliminate edges before their nodes.

    Args:
        matrix: A SciPy matrix in compressed rows, with sorted columns.
    """

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import csc_array

        counts, self.unknowns = np.diff(matrix.indptr), matrix.shape[1]
        apart = counts > _MERGED
        self._apart = np.flatnonzero(apart)
        size = self.unknowns + len(self._apart)
        row_of = np.repeat(np.arange(len(counts)), counts)
        columns, values = matrix.indices.astype(np.int64), matrix.data
        long = apart[row_of]
        # An entry of a long row goes in as it is. One of a short row meets each that follows it.
        keys = [(self.unknowns + np.cumsum(apart) - 1)[row_of[long]] * size + columns[long]]
        owners, products = [row_of[long]], [values[long]]
        for step in range(1, _MERGED):
            first = np.flatnonzero((row_of[:-step] == row_of[step:]) & ~long[step:])
            keys.append(columns[first + step] * size + columns[first])
            owners.append(row_of[first])
            products.append(values[first] * values[first + step])
        keys.append(np.arange(size) * (size + 1))
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        self._slots, self._diagonal = slots[: len(slots) - size], slots[len(slots) - size :]
        self._owners, self._products = np.concatenate(owners), np.concatenate(products)
        self._columns, self._rows = np.divmod(entries, max(size, 1))
        starts = np.concatenate([[0], self._diagonal + 1])
        self.upper = csc_array((np.ones(len(entries)), self._rows, starts), shape=(size, size))
        squares = np.where(long, 0, values**2)
        self._squares = csc_array((squares, matrix.indices, matrix.indptr), matrix.shape[::-1])

    def assemble(self, weights: Array, diagonal: Array, fixed: Array | None = None) -> Any:
        """The upper triangle, valid until the next call. ``fixed`` unknowns drop out."""
        factors = weights.copy()
        factors[self._apart] = np.sqrt(weights[self._apart])
        terms = factors[self._owners] * self._products
        values = np.bincount(self._slots, terms, len(self._rows)).astype(float, copy=False)
        if fixed is not None:
            free = np.concatenate([~fixed, np.ones(len(self._apart), bool)])
            values *= free[self._rows] & free[self._columns]
        values[self._diagonal[: self.unknowns]] = self._squares @ weights + diagonal
        values[self._diagonal[self.unknowns :]] = -1
        self.upper.data = values
        return self.upper


class Factor:
    """An ``L D L^T`` factorisation that keeps its ordering and its pattern when entries change."""

    def __init__(self, upper: Any) -> None:
        from qdldl import Solver

        self._size = upper.shape[0]
        self._solver = Solver(upper, upper=True) if self._size else None

    def update(self, upper: Any) -> None:
        """Factor another matrix of the same pattern."""
        if self._solver is not None:
            self._solver.update(upper, upper=True)

    def solve(self, b: Array) -> Array:
        """Solve for ``[rows, columns]``. Rows that ``b`` lacks are zero, and are not returned."""
        columns = np.zeros((b.shape[1], self._size))
        columns[:, : len(b)] = b.T
        if self._solver is not None:
            for column in columns:
                column[:] = self._solver.solve(column)
        return columns[:, : len(b)].T
