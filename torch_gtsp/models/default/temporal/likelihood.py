"""The Gaussian likelihood of a patch of cells, with its gradient written out for speed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp.models.default.temporal.posterior import NOISE_FLOOR


def outer_products(filters: Tensor, variances: Tensor) -> Tensor:
    """``F diag(v) F^T`` for each column ``v``. The gradient that comes back must be symmetric."""
    products: Tensor = _Outer.apply(filters, variances)  # type: ignore[no-untyped-call]
    return products


def gaussian_nll(
    by_edges: Tensor, by_steps: Tensor, values: Tensor, row: Tensor, column: Tensor
) -> Tensor:
    """The negative log likelihood per cell, less a constant, of ``values`` with mean zero.

    Cells ``i`` and ``j`` have the covariance
    ``sum_q by_edges[q, row[i], row[j]] * by_steps[q, column[i], column[j]]``.
    """
    found: Tensor = _GaussianNLL.apply(by_edges, by_steps, values, row, column)  # type: ignore[no-untyped-call]
    return found


class _Outer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, filters: Tensor, variances: Tensor) -> Tensor:
        ctx.save_for_backward(filters, variances)
        return (filters * variances.T.contiguous()[:, None]) @ filters.T

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor]:
        filters, variances = ctx.saved_tensors
        pulled = grads[0] @ filters
        return 2 * (pulled * variances.T.contiguous()[:, None]).sum(0), (pulled * filters).sum(1).T


class _GaussianNLL(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, by_edges: Tensor, by_steps: Tensor, values: Tensor, row: Tensor, column: Tensor
    ) -> Tensor:
        count = len(values)
        on_edges = [_expand(term, row) for term in by_edges]
        on_steps = [_expand(term, column) for term in by_steps]
        covariance = torch.zeros_like(on_edges[0])
        for a, b in zip(on_edges, on_steps, strict=True):
            covariance.addcmul_(a, b)
        factor = _factor(covariance.double())
        precision = torch.cholesky_inverse(factor)
        weights = precision @ values
        slope = precision.addr_(weights, weights, alpha=-1).div_(2 * count).to(covariance).T
        ctx.grads = (
            torch.stack([_collect(slope * b, row, by_edges.shape[1]) for b in on_steps]),
            torch.stack([_collect(slope * a, column, by_steps.shape[1]) for a in on_edges]),
            weights / count,
        )
        total: Tensor = factor.diagonal().log().sum() + weights @ values / 2
        return total / count

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return *(grads[0] * grad for grad in ctx.grads), None, None


def _factor(covariance: Tensor) -> Tensor:
    """Cholesky with the noise floor, raised as far as single-precision rounding demands."""
    for raised in range(8):
        covariance.diagonal().add_(NOISE_FLOOR * 10**raised)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if not failed:
            return torch.as_tensor(factor)
    raise ValueError("The prior's covariance overflowed. Try model=linear on these flows.")


def _expand(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index).T.contiguous().index_select(0, index)


def _collect(matrix: Tensor, index: Tensor, size: int) -> Tensor:
    half = matrix.new_zeros(size, len(index)).index_add_(0, index, matrix)
    return matrix.new_zeros(size, size).index_add_(0, index, half.T.contiguous())
