"""A sparse matrix whose pattern is constant, and whose entries autograd follows."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, on_columns


class LearnedMatrix:
    """``pattern`` with ``values`` for its entries, which have the signal's real dtype.

    Products with it have derivatives of any order, in the signal and in the entries.
    """

    def __init__(self, pattern: SparseMatrix, values: Tensor) -> None:
        self.pattern, self.values, self.shape = pattern, values, pattern.shape
        self._transposed: Tensor | None = None

    def __matmul__(self, x: Tensor) -> Tensor:
        return on_columns(lambda columns: _Product.apply(columns, self.values, self), x)  # type: ignore[no-untyped-call]

    def _transpose(self, values: Tensor) -> LearnedMatrix:
        pattern = self.pattern
        order = pattern.cached("column order", lambda: pattern.columns.argsort(stable=True))
        if torch.is_grad_enabled():
            return LearnedMatrix(pattern.T, values.index_select(0, order))
        if self._transposed is None:  # the products of one backward pass share it
            self._transposed = values.index_select(0, order)
        return LearnedMatrix(pattern.T, self._transposed)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, matrix: LearnedMatrix) -> Tensor:
        ctx.save_for_backward(x, values)
        ctx.matrix = matrix
        return matrix.pattern.multiply_floats(x, values.detach()).detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (x, values), (grad,), needed = ctx.saved_tensors, grads, ctx.needs_input_grad
        of_values = _sampled_product(ctx.matrix.pattern, grad, x) if needed[1] else None
        return ctx.matrix._transpose(values) @ grad if needed[0] else None, of_values, None


def _sampled_product(pattern: SparseMatrix, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``left @ right.T`` at the places of the pattern."""
    if (
        torch.is_grad_enabled()
        or not (left.is_cpu or left.is_cuda)
        or left.numel() == 0
        or right.numel() == 0
    ):
        rows, columns = left.index_select(0, pattern.rows), right.index_select(0, pattern.columns)
        return (rows * columns).sum(1)
    out = pattern.compressed(left.new_zeros(len(pattern.columns)))
    torch.sparse.sampled_addmm(out, left.contiguous(), right.contiguous().T, out=out)
    return out.values()
