"""Direct and iterative solves of symmetric positive systems, and their implicit gradients."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
DENSE_ROWS = 1500  # up to this size, even a dense factor takes under a second
_PIECE = 2**18
_STEP_COST = 50  # of a step for each entry, in units of a separator's size cubed
_USUAL_STEPS = 400  # with fewer allowed, iteration would seldom finish


class ConvergenceWarning(UserWarning):
    """An iterative method stopped short of its tolerance."""


def conjugate_gradient(
    multiply: Operator,
    b: Tensor,
    *,
    precondition: Operator | None = None,
    tolerance: Tensor | float = 1e-10,
    max_steps: int = 1000,
    on_step: Callable[[], None] | None = None,
) -> tuple[Tensor, float]:
    """Solve ``multiply(x) = b`` for each column of ``b``, outside autograd.

    The operator may be singular if ``b`` is in its range.

    Returns:
        The solution, and the largest relative residual that is left.
    """
    with torch.no_grad():
        x = torch.zeros_like(b)
        if b.numel() == 0:
            return x, 0.0
        size = b.abs().amax(0).clamp_min(torch.finfo(b.dtype).tiny)
        residual, direction = b / size, torch.zeros_like(b)
        start = _dot(residual, residual).clamp_min(1)
        previous, left = torch.ones_like(size), (_dot(residual, residual) / start).sqrt()
        for _ in range(max_steps):
            # A column that is done must rest: on a singular system it would drift away again.
            active = left > tolerance
            if not active.any():
                break
            z = residual if precondition is None else precondition(residual)
            energy = _dot(residual, z)
            direction.mul_(torch.where(active, energy / previous, 0)).add_(z)
            image = multiply(direction)
            curvature = _dot(direction, image)
            length = torch.where(active & (curvature > 0), energy / curvature, 0)
            x.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
            previous, left = energy, (_dot(residual, residual) / start).sqrt()
            if on_step is not None:
                on_step()
        return x * size, float(left.max())


def warn_if_short(what: str, residual: float, tolerance: float) -> None:
    """Warn that ``what`` stopped short, if it did."""
    if not residual <= tolerance:
        message = f"{what} stopped at a residual of {residual:.1e}, short of {tolerance:.1e}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def cholesky(matrix: Any) -> Operator:
    """Factor a positive definite SciPy matrix. The result solves for ``[rows, columns]``.

    cholespy's solves are two to five times as fast as QDLDL's, which serves where it is missing.
    """
    import numpy as np

    try:
        from cholespy import CholeskySolverD, MatrixType
    except ImportError:
        return _minimum_degree_cholesky(matrix)
    if matrix.shape[0] == 0:
        return torch.clone
    matrix = matrix.tocsc()
    matrix.sum_duplicates()
    starts, rows = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    factor = CholeskySolverD(
        matrix.shape[0], starts, rows, matrix.data.astype(np.float64), MatrixType.CSC
    )

    def solve(b: Tensor) -> Tensor:
        right = b.detach().to("cpu", torch.float64).contiguous()
        x = torch.empty_like(right)
        if right.numel():
            factor.solve(right.numpy(), x.numpy())
        return x.to(b)

    return solve


def quick_cholesky(matrix: Any) -> Operator:
    """``cholesky``, ordered by minimum degree while that is the better bargain.

    Nested dissection gives solves that are a little faster, but on a small matrix finding that
    order takes three times as long as the whole factorisation.
    """
    return _minimum_degree_cholesky(matrix) if matrix.shape[0] <= 100_000 else cholesky(matrix)


def _minimum_degree_cholesky(matrix: Any) -> Operator:
    from scipy.sparse import triu

    from torch_gtsp.linalg.symmetric import SymmetricSolver

    solver = SymmetricSolver()
    solver.update(triu(matrix, format="csc").astype(float, copy=False))

    def solve(b: Tensor) -> Tensor:
        x = solver.solve(b.detach().to("cpu", torch.float64).numpy())
        return torch.from_numpy(x).contiguous().to(b)

    return solve


def iteration_budget(matrix: Any, solves: int = 1) -> int:
    """The steps of conjugate gradients that each of ``solves`` may take for the cost of a factor.

    It is 0 where Cholesky stays sparse on the SciPy matrix, as on meshes but not expanders. The
    bandwidth after breadth-first ordering is the size of a separator, whose dense block dominates
    the work. Rows of very high degree are left out, since they are eliminated last.
    """
    import numpy as np
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    if size <= DENSE_ROWS:
        return 0
    matrix = matrix.tocsr()
    ordinary = np.diff(matrix.indptr) <= 2 * np.sqrt(size)
    width = size - int(ordinary.sum())
    rest = matrix[ordinary][:, ordinary] if width else matrix
    if rest.nnz:
        place = np.empty(rest.shape[0], np.int32)
        place[reverse_cuthill_mckee(rest, symmetric_mode=True)] = np.arange(len(place))
        width += int(np.abs(place.repeat(np.diff(rest.indptr)) - place[rest.indices]).max())
    steps: int = width**3 // (_STEP_COST * max(matrix.nnz, 1) * solves)
    return steps if width > DENSE_ROWS and steps > _USUAL_STEPS else 0


def factors_cheaply(matrix: Any) -> bool:
    """Whether a Cholesky factor of a SciPy matrix costs no more than iterating once."""
    return iteration_budget(matrix) == 0


def implicit_solve(multiply: Operator, b: Tensor, solve: Operator) -> Tensor:
    """Solve ``multiply(x) = b``, with first derivatives in ``b`` and in what ``multiply`` uses.

    ``multiply`` is a symmetric operator that autograd can follow, and ``solve`` inverts it by
    any means. The backward pass is one more call of ``solve``.
    """
    with torch.no_grad():
        x = solve(b)
    if not torch.is_grad_enabled():
        return x
    return implicit(x, lambda gradient: [solve(gradient)], b - multiply(x))


def implicit(
    solution: Tensor, adjoint: Callable[[Tensor], Sequence[Tensor]], *conditions: Tensor
) -> Tensor:
    """``solution``, with the first derivatives that the implicit function theorem gives it.

    The ``conditions`` define it, and autograd can follow them with the solution held fixed.
    ``adjoint`` maps a gradient of the solution to one for each condition.
    """
    tied: Tensor = _Implicit.apply(solution, adjoint, *map(first_order, conditions))  # type: ignore[no-untyped-call]
    return tied


def first_order(x: Tensor) -> Tensor:
    """``x``, through which a second derivative is an error rather than a wrong number.

    ``once_differentiable`` is not enough: ``torch.autograd.grad`` skips its error unseen.
    """
    guarded: Tensor = _FirstOrder.apply(x)  # type: ignore[no-untyped-call]
    return guarded


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Column by column, in pieces that stay in the cache. BLAS's float32 dot loses digits."""
    rows = max(_PIECE * len(a) // a.numel(), 64)
    if len(a) > 4 * rows and a.is_cpu:
        return torch.stack(list(map(_dot, a.split(rows), b.split(rows)))).sum(0)
    products: Tensor = torch.linalg.vecdot(a, b, dim=0)
    return products


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tensor, adjoint: Any, *conditions: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        return solution.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.adjoint(grads[0])


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        # Through x, the refusal lies on the way to everything that x was made from.
        grad: Tensor = _Refusal.apply(grads[0], *ctx.saved_tensors)  # type: ignore[no-untyped-call]
        return grad


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, x: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(
            "The solution of a convex problem has first derivatives only. The filters and "
            "hodge_decompose have second ones, and so has the loss with p=2 and no curl_weight."
        )
