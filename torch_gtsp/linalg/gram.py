"""Least squares with a sparse matrix of any rank: the systems ``A diag(d) A^T u = A x``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.linalg.kernels import core_of, kernel_of
from torch_gtsp.linalg.solve import (
    Operator,
    cholesky,
    conjugate_gradient,
    factors_cheaply,
    quick_cholesky,
    warn_if_short,
)
from torch_gtsp.linalg.sparse import SparseMatrix, reciprocal, scale_rows

_TOLERANCE = 1e-12
_ROUNDING = 1e-14
_SHIFT = 1e-11  # makes a singular matrix definite; refinement removes the bias
_SPREAD = 1e6  # a ratio of weights beyond which even a direct solve is checked
_ITERATIVE_STEPS = 1000  # iterative steps after which a factorisation is worth its fill


def solve_gram(matrix: SparseMatrix, d: Tensor | None, x: Tensor) -> Tensor:
    """Some ``u`` with ``A diag(d) A^T u = A x``, for float64 columns ``x`` and positive ``d``.

    ``u`` is fixed only up to the kernel of ``A^T``. So use it only through ``A^T u`` or
    ``shortest``, both of which are differentiable in ``x`` and ``d``. ``None`` stands for
    ones. The solver stays with the matrix for as long as ``d`` keeps its values.
    """
    if kernel_of(matrix) is None and kernel_of(matrix.T) is not None:
        # The transpose is the easy side, as for signals on nodes: find A^T u first, then u.
        inverse = reciprocal(d)
        image = scale_rows(shortest(matrix.T, x, inverse), inverse)
        easy = _solver_for(matrix.T, None)
        noise = _ROUNDING * scale_rows(x, inverse).detach().norm(dim=0)
        return matrix @ _solve(image, None, easy, noise)
    solver = _solver_for(matrix, d)
    return _solve(matrix @ x, d, solver, _rounding_level(solver, x))


def shortest(matrix: SparseMatrix, u: Tensor, metric: Tensor | None) -> Tensor:
    """The ``v`` with ``A^T v = A^T u`` that has the least ``sum(metric * v^2)``."""
    kernel = kernel_of(matrix)
    if kernel is None and (core := core_of(matrix)) is not None:
        rows, part = core
        return u.index_copy(
            0, rows, shortest(part, u[rows], None if metric is None else metric[rows])
        )
    if kernel is None:
        inverse = reciprocal(metric)
        return scale_rows(matrix @ solve_gram(matrix.T, inverse, u), inverse)
    basis = kernel.basis
    if basis.shape[0] == 0:
        return u
    lengths = basis.starts.diff()[:, None] if metric is None else basis.abs() @ metric[:, None]
    return u - basis.T @ ((basis @ scale_rows(u, metric)) / lengths)


class _GramSolver:
    """Solves with ``A diag(d) A^T``: by Cholesky where that stays sparse, else by iteration."""

    def __init__(self, matrix: SparseMatrix, d: Tensor | None) -> None:
        # The matrix holds this solver, so a strong reference would leave both to the collector.
        self.matrix = matrix.with_values(matrix.values)
        self.transpose, self.kernel = matrix.T.with_values(matrix.T.values), kernel_of(matrix)
        self.d = None if d is None else d.detach().clone()
        self.uneven = d is not None and d.numel() > 0 and bool(d.max() > _SPREAD * d.min())
        self.factor: Operator | None = None
        self.formed: SparseMatrix | None = None
        squares = matrix.scaled(None, self.d).values * matrix.values.double()
        diagonal = squares.new_zeros(matrix.shape[0]).scatter_add_(0, matrix.rows, squares)
        self.diagonal = torch.where(diagonal > 0, diagonal, 1)[:, None]
        self.precondition: Operator = self.diagonal.reciprocal().mul
        # What to try next, each time that iteration stalls.
        self.fallbacks: list[str] = []
        # A column with c entries puts c^2 in the product, which a hub makes far too many.
        entries = int(self.transpose.starts.diff().square().sum())
        if entries <= 10**5 + 40 * len(matrix.values):
            gram = self._form()
            if matrix.device.type == "cpu" and factors_cheaply(gram):
                self.factor = self._factor(gram, quick_cholesky)
                return
            if gram.nnz < 2 * len(matrix.values) and not self.uneven:
                self.formed = SparseMatrix.from_scipy(gram, matrix.device)
            self.fallbacks += ["tree"] * (self.kernel is not None and d is not None)
            self.fallbacks += ["factor"] * (len(diagonal) <= 20_000 or factors_cheaply(gram))

    def _form(self) -> Any:
        left = self.matrix.scaled(None, self.d).to_scipy(copy=False)
        return left.astype(float, copy=False) @ self.transpose.to_scipy(copy=False)

    def _factor(self, gram: Any, method: Callable[[Any], Operator]) -> Operator:
        """Make the matrix definite: exactly if its kernel is known, else by a shift."""
        from scipy.sparse import diags_array

        diagonal = self.diagonal[:, 0]
        extra = torch.zeros_like(diagonal)
        if self.kernel is not None:
            extra[self.kernel.grounded] = diagonal[self.kernel.grounded]
        if not self.exact:
            # Among very uneven weights, rounding alone can make a pivot negative.
            extra += (_SHIFT if self.kernel is None else _ROUNDING / 10) * diagonal
        return method(gram + diags_array(extra.cpu().numpy()))

    @property
    def exact(self) -> bool:
        """Whether a factorisation needs no refinement."""
        return self.kernel is not None and not self.uneven

    def __call__(self, b: Tensor, noise: Tensor | None) -> Tensor:
        if self.factor is not None and self.exact:
            return self.factor(b)
        tolerance = b.new_full(b.shape[1:], _TOLERANCE)
        if noise is not None:
            tolerance = (noise / b.norm(dim=0)).nan_to_num(1.0).clamp(_TOLERANCE, 1)
        if self.factor is not None and self.kernel is None:
            u, left = self._refine(self.factor, b, tolerance)
        else:
            u, left = conjugate_gradient(
                self._multiply,
                b,
                precondition=self.factor or self.precondition,
                tolerance=tolerance,
                max_steps=_ITERATIVE_STEPS + (0 if self.fallbacks or self.factor else 2 * len(b)),
            )
        enough = max(1e3 * _TOLERANCE, float(tolerance.max()))
        if left > enough and self.fallbacks:
            with torch.inference_mode(False), torch.no_grad():
                if self.fallbacks.pop(0) == "tree":
                    self.precondition = self._factor(_spanning_tree(self._form()), quick_cholesky)
                else:
                    self.factor = self._factor(self._form(), cholesky)
            return self(b, noise)
        warn_if_short("The least-squares solve", left, enough)
        return u

    def _multiply(self, u: Tensor) -> Tensor:
        if self.formed is not None:
            return self.formed @ u
        return self.matrix @ scale_rows(self.transpose @ u, self.d)

    def _refine(self, factor: Operator, b: Tensor, tolerance: Tensor) -> tuple[Tensor, float]:
        """Iterate on a shifted factor. Conjugate gradients would blow up rounding in the kernel."""
        u, residual = torch.zeros_like(b), b
        size = b.abs().amax(0).clamp_min(torch.finfo(b.dtype).tiny)
        left = torch.full_like(size, torch.inf)
        for _ in range(100):
            u = u + factor(residual)
            residual = b - self._multiply(u)
            before, left = left, residual.abs().amax(0) / size
            if ((left <= tolerance) | (left > 0.95 * before)).all():
                break
        return u, float(left.max())


def _spanning_tree(gram: Any) -> Any:
    """Keep of a graph's Laplacian only its heaviest spanning tree.

    The more uneven the weights, the better this preconditions, just where the diagonal fails.
    """
    import numpy as np
    from scipy.sparse import diags_array, safely_cast_index_arrays, triu
    from scipy.sparse.csgraph import minimum_spanning_tree

    links = triu(gram, 1, format="csr")
    links.indices, links.indptr = safely_cast_index_arrays(links)  # SciPy 1.15 needs 32 bits
    kept = links * -minimum_spanning_tree(-abs(links)).sign()
    kept, links = kept + kept.T, links + links.T
    spare = np.maximum(gram.diagonal() - abs(links).sum(axis=1), _ROUNDING * gram.diagonal())
    return kept + diags_array(abs(kept).sum(axis=1) + spare)


def _rounding_level(solver: _GramSolver, x: Tensor) -> Tensor | None:
    """The size of the rounding error in ``A x``. It is outside the range, so don't chase it."""
    if (solver.exact and solver.factor is not None) or x.numel() == 0:
        return None
    sizes: Tensor = (solver.matrix.abs() @ x.detach().abs()).norm(dim=0)
    return _ROUNDING * sizes


def _solver_for(matrix: SparseMatrix, d: Tensor | None) -> _GramSolver:
    slot: list[_GramSolver] = matrix.cached(("gram", d is None), list)
    if not slot or (d is not None and slot[0].d is not None and not torch.equal(d, slot[0].d)):
        with torch.inference_mode(False), torch.no_grad():
            slot[:] = [_GramSolver(matrix, d)]
    return slot[0]


def _solve(b: Tensor, d: Tensor | None, solver: _GramSolver, noise: Tensor | None) -> Tensor:
    u: Tensor = _Solve.apply(b, d, solver, noise)  # type: ignore[no-untyped-call]
    return u


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, b: Tensor, d: Tensor | None, solver: _GramSolver, noise: Tensor | None
    ) -> Tensor:
        u = solver(b, noise) if b.numel() else torch.zeros_like(b)
        ctx.solver = solver
        ctx.save_for_backward(u, d)
        return u

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        u, d = ctx.saved_tensors
        v = _solve(grads[0], d, ctx.solver, None)
        if not ctx.needs_input_grad[1]:
            return v, None, None, None
        transpose = ctx.solver.transpose
        return v, -((transpose @ u) * (transpose @ v)).sum(1), None, None
