"""Solving with a sparse symmetric matrix whose entries change and whose pattern seldom does."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class SymmetricSolver:
    """An ``L D L^T`` factor of a definite or quasi-definite matrix, made when first needed.

    The ordering and the symbolic factorisation last for as long as the pattern stays.
    """

    def __init__(self) -> None:
        self._upper: Any = None
        self._factor: Any = None
        self._stale = True

    def update(self, upper: Any) -> None:
        """Take the matrix's upper triangle, in SciPy's compressed columns."""
        if self._factor is not None and not _same_pattern(upper, self._upper):
            self._factor = None
        self._upper, self._stale = upper, True

    def solve(self, b: Array) -> Array:
        """Solve for ``[rows, columns]``."""
        if b.size == 0:
            return b.copy()
        if self._factor is None:
            from qdldl import Solver

            self._factor = Solver(self._upper, upper=True)
        elif self._stale:
            self._factor.update(self._upper, upper=True)
        self._stale = False
        if b.shape[1] == 1:
            solution: Array = self._factor.solve(b[:, 0])
            return solution[:, None]
        return np.array([self._factor.solve(column) for column in b.T.copy()]).T.copy()


def _same_pattern(a: Any, b: Any) -> bool:
    pairs = (a.indptr, b.indptr), (a.indices, b.indices)
    return all(first is second or np.array_equal(first, second) for first, second in pairs)
