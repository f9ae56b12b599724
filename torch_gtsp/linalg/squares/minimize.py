"""The least-norm minimiser of a weighted sum of squares, with derivatives of any order."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torch_gtsp.linalg.squares.problem import ConstrainedLeastSquares

FINEST_PRECISION = 1e-11  # what a float64 solve is refined to


def minimize_squares(
    problem: ConstrainedLeastSquares,
    own: Tensor,
    x: Tensor,
    weights: Tensor,
    target: Tensor,
    *,
    entries: Tensor | None = None,
    metric: Tensor,
    precision: float,
) -> Tensor:
    """The ``y`` that minimises ``sum own (y - x)^2 + sum weights (A y - target)^2``.

    All tensors are float64 and on the CPU. An infinite weight makes its term a constraint.

    Args:
        problem: Holds ``A``.
        own: ``[unknowns]``.
        x: ``[unknowns, columns]``.
        weights: ``[rows]``.
        target: ``[rows, columns]``.
        entries: Others to put in place of ``A``'s. Gradients reach them.
        metric: ``[unknowns]``. Of several minimisers, the result has the least ``sum metric y^2``.
        precision: The relative rounding error of ``x`` and ``target``.

    Raises:
        Infeasible: If the constraints can't all hold.
    """
    y = _solve(problem, precision, True, own, weights, entries, None, x, target, None)[0]
    if not metric[own == 0].any():
        return y
    loose = torch.from_numpy(problem.undetermined(own.detach().numpy(), weights.detach().numpy()))
    if not metric[loose].any():
        return y
    # The shortest minimiser is y plus the nearest vector to -y that changes no weighted term.
    pinned = torch.zeros_like(weights).masked_fill(weights > 0, torch.inf)
    metric, away = metric.masked_fill(~loose, torch.inf), -y * loose[:, None]
    sides = None, away, None, None
    return y + _solve(problem, FINEST_PRECISION, False, metric, pinned, entries, *sides)[0]


def _solve(*arguments: Any) -> tuple[Tensor, ...]:
    found: tuple[Tensor, ...] = _Solve.apply(*arguments)  # type: ignore[no-untyped-call]
    return found


class _Solve(torch.autograd.Function):
    """``ConstrainedLeastSquares.solve``. A side that is ``None`` is zero."""

    @staticmethod
    def forward(
        ctx: Any, problem: ConstrainedLeastSquares, precision: float, check: bool, *tensors: Any
    ) -> tuple[Tensor, ...]:
        arrays: list[Any] = [t if t is None else t.numpy(force=True) for t in tensors]
        own, weights, entries, *sides = arrays
        columns = next(side.shape[1] for side in sides if side is not None)
        b, x, target = (
            np.zeros((len(like), columns)) if side is None else side
            for side, like in zip(sides, (own, own, weights), strict=False)
        )
        # The graph holds the weights until its backward pass, which needs the same factor.
        idle = StorageWeakRef(tensors[0].untyped_storage()).expired
        found = problem.solve(
            (own, weights, entries),
            (b, x, target, sides[3]),
            precision=precision,
            check=check,
            idle=idle,
        )
        y, own_multipliers, multipliers, residuals = map(torch.from_numpy, found)
        ctx.problem, ctx.precision = problem, precision
        ctx.save_for_backward(*tensors[:3], tensors[4], y, multipliers, residuals)
        ctx.set_materialize_grads(False)
        return y, own_multipliers, multipliers, residuals

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        own, weights, entries, x, y, multipliers, residuals = ctx.saved_tensors
        if all(grad is None for grad in grads):
            return (None,) * 10
        adjoint = _solve(ctx.problem, ctx.precision, False, own, weights, entries, *grads)
        needed = ctx.needs_input_grad[3:]
        by_own = by_weights = by_entries = None
        if needed[0]:
            moved = adjoint[0] if grads[1] is None else adjoint[0] - grads[1]
            by_own = -(moved * (y if x is None else y - x)).sum(1)
        if needed[1]:
            by_weights = -(adjoint[3] * residuals).sum(1).masked_fill(weights.isinf(), 0)
        if needed[2]:
            rows = torch.from_numpy(ctx.problem.rows)
            columns = torch.from_numpy(ctx.problem.matrix.indices)
            products = adjoint[2][rows] * y[columns] + multipliers[rows] * adjoint[0][columns]
            by_entries = -products.sum(1)
        by_sides = (
            side if wanted else None for side, wanted in zip(adjoint, needed[3:], strict=True)
        )
        return None, None, None, by_own, by_weights, by_entries, *by_sides
