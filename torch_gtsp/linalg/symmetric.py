"""Solving with a sparse symmetric matrix whose entries change and whose pattern seldom does."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class SymmetricSolver:
    """Solves ``(G + C^T C) u = b``, given the quasi-definite matrix ``[[G, C^T], [C, -I]]``.

    ``C`` may have no rows. A factor keeps its ordering and its symbolic part for as long as the
    pattern stays.

    Args:
        budget: The steps of conjugate gradients to allow a solve. Once one needs more, or if this
            is 0, the matrix is factored.
    """

    def __init__(self, budget: int = 0) -> None:
        self.budget = budget
        self._upper: Any = None
        self._factor: Any = None
        self._iteration: tuple[Any, Any] | None = None
        self._stale = True

    def update(self, upper: Any) -> None:
        """Take the matrix's upper triangle, in SciPy's compressed columns."""
        if self._factor is not None and not _same_pattern(upper, self._upper):
            self._factor = None
        self._upper, self._iteration, self._stale = upper, None, True

    def solve(self, b: Array, tolerance: float = 1e-8, noise: Array | float = 0.0) -> Array:
        """Solve for ``[unknowns, columns]``.

        Iteration ends at ``tolerance`` times a column's norm, or at its ``noise``.
        """
        if b.size == 0:
            return b.copy()
        if self.budget:
            if (u := self._iterate(b, tolerance, noise)) is not None:
                return u
            self.budget = 0
        if self._factor is None:
            from qdldl import Solver

            self._factor = Solver(self._upper, upper=True)
        elif self._stale:
            self._factor.update(self._upper, upper=True)
        self._stale = False
        columns = np.zeros((b.shape[1], self._upper.shape[0]))
        columns[:, : len(b)] = b.T
        for column in columns:
            column[:] = self._factor.solve(column)
        return np.ascontiguousarray(columns[:, : len(b)].T)

    def _iterate(self, b: Array, tolerance: float, noise: Array | float) -> Array | None:
        from scipy.sparse.linalg import cg

        if self._iteration is None:
            self._iteration = _product_and_preconditioner(self._upper, len(b))
        product, jacobi = self._iteration
        u = np.empty_like(b)
        for j, floor in enumerate(np.broadcast_to(noise, b.shape[1:])):
            u[:, j], failed = cg(
                product, b[:, j], rtol=tolerance, atol=floor, maxiter=self.budget, M=jacobi
            )
            if failed:
                return None
        return u


def _same_pattern(a: Any, b: Any) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _product_and_preconditioner(upper: Any, size: int) -> tuple[Any, Any]:
    from scipy.sparse import diags_array, triu
    from scipy.sparse.linalg import aslinearoperator

    merged, apart = upper[:size, :size], upper[:size, size:].T
    product = (merged + triu(merged, 1).T).tocsr()
    diagonal = merged.diagonal() + apart.power(2).sum(axis=0)
    if apart.nnz:
        product = aslinearoperator(product) + aslinearoperator(apart.T) @ aslinearoperator(apart)
    return product, diags_array(1 / diagonal)
