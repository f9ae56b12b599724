"""Repeated least squares with one sparse pattern, whose rows change their scales."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_gtsp.linalg.convex.affine import Array
from torch_gtsp.linalg.solve import iteration_budget
from torch_gtsp.linalg.symmetric import SymmetricSolver

_HEAVY = 24  # a row with more entries would put too many in the normal equations
_DAMPING = 1e-12
_SOLVES = 10  # that one factor usually serves
_MOST_STEPS = 10_000
TIE_BREAK = 1e-8  # the relative weight of a term that only decides among equal minima


class LeastSquares:
    """Steps towards the ``u`` that minimises ``|scales * (A u) - target|``, for ``A`` of any rank.

    A slight damping makes the system definite. It biases one step, but not where steps end. Heavy
    rows stay as rows of a quasi-definite system, so that a hub of degree d costs d entries.
    The system is factored where that stays sparse, and iterated on otherwise.

    Args:
        matrix: A SciPy matrix in compressed rows.
        apart: True for rows to keep out of the normal equations, however light.
        smallest: True for the variables to keep small where the minimum leaves a choice.
        tolerance: The share of its residual that an iterated step may leave.
    """

    def __init__(
        self,
        matrix: Any,
        *,
        apart: Array | None = None,
        smallest: Array | None = None,
        tolerance: float = 1e-7,
    ) -> None:
        self._matrix, self._tolerance = matrix, tolerance
        counts = np.diff(matrix.indptr)
        # Many heavy rows on few variables, as from samples of a function, are cheaper merged.
        heavy = counts > _HEAVY
        if np.square(len(np.unique(matrix[heavy].indices))) <= 4 * counts[heavy].sum():
            heavy[:] = False
        self._apart = heavy if apart is None else heavy | apart
        self._smallest = np.zeros(matrix.shape[1], bool) if smallest is None else smallest
        self._budget: int | None = None
        self._solver = SymmetricSolver()

    def rescale(self, scales: Array) -> None:
        """Prepare to solve with these scales of the rows."""
        from scipy.sparse import block_array, diags_array, eye_array

        self.scaled = a = self._matrix.copy()
        a.data *= np.repeat(scales, np.diff(a.indptr))
        self._transpose = a.T.tocsr()
        self._extra = int(self._apart.sum())
        merged = a[~self._apart] if self._extra else a
        gram = merged.T.tocsr() @ merged
        diagonal = np.bincount(a.indices, a.data**2, a.shape[1])
        damping = _DAMPING * diagonal + TIE_BREAK * self._smallest * gram.diagonal()
        system = gram + diags_array(np.where(diagonal > 0, damping, 1))
        if self._extra:
            system = block_array([[system, a[self._apart].T], [None, -eye_array(self._extra)]])
        if self._budget is None:
            self._budget = 0 if self._extra else min(iteration_budget(system, _SOLVES), _MOST_STEPS)
        self._system, self._factored, self._noise = system, False, 0.0

    def step(self, residual: Array) -> Array:
        """The change of ``u`` that best removes this residual from the scaled rows."""
        return self.solve(self._transpose @ residual)

    def solve(self, b: Array) -> Array:
        """Solve the damped normal equations."""
        if not b.any():
            return b
        if self._budget:
            from scipy.sparse import diags_array
            from scipy.sparse.linalg import cg

            jacobi = diags_array(1 / self._system.diagonal())
            self._noise = max(self._noise, 1e-13 * float(np.linalg.norm(b)))
            change: Array
            change, failed = cg(
                self._system,
                b,
                rtol=self._tolerance,
                atol=self._noise,
                maxiter=self._budget,
                M=jacobi,
            )
            if not failed:
                return change
            self._budget = 0
        if not self._factored:
            from scipy.sparse import triu

            self._solver.update(triu(self._system, format="csc"))
            self._factored = True
        right = np.concatenate([b, np.zeros(self._extra)]) if self._extra else b
        return self._solver.solve(right[:, None])[: len(b), 0]

    def fit(self, target: Array, steps: int = 3) -> Array:
        """The minimiser, from zero."""
        u = self.step(target)
        for _ in range(steps - 1):
            u += self.step(target - self.scaled @ u)
        return u
