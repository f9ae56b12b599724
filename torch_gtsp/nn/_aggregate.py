"""Sums, means, maxima and attention over the entries in each row of a sparse matrix."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, linear

from torch_gtsp._dispatch.operators import UNKNOWN, operator
from torch_gtsp.errors import InputError
from torch_gtsp.linalg.sparse import SparseMatrix, real_dtype

Reduce = Literal["sum", "mean", "max"]
_NEGATIVE_SLOPE = 0.2  # as in GATv2


def checked_reduce(reduce: Reduce) -> Reduce:
    """``reduce``, or an error if it names no reduction."""
    if reduce not in ("sum", "mean", "max"):
        raise InputError(f"reduce must be 'sum', 'mean' or 'max', but is {reduce!r}.")
    return reduce


def aggregate(matrix: SparseMatrix, x: Tensor, reduce: Reduce) -> Tensor:
    """Reduce, for each row, the cells of ``[..., columns, channels]`` that it has entries for.

    The entries weigh the sum and the mean. A row with none gets zero.
    """
    if reduce == "max":
        rows, columns, _ = _entries(matrix)
        return _maxima(x.index_select(-2, columns), rows, matrix.shape[0])
    if reduce == "sum":
        return matrix.multiply(x)
    # In half precision the sum could overflow.
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    mean = matrix.multiply(wide) / row_sizes(matrix, x).clamp_min(1)
    return mean.to(x.dtype) if x.is_floating_point() else mean


def row_sizes(matrix: SparseMatrix, x: Tensor) -> Tensor:
    """The sum of each row's absolute entries, as a column to divide ``matrix @ x`` by."""
    # Half precision can't count beyond a few hundred.
    ones = x.new_ones(x.shape[-2], 1, dtype=torch.promote_types(real_dtype(x), torch.float32))
    return matrix.abs().multiply(ones)


def attend(
    matrix: SparseMatrix, sent: Tensor, own: Tensor, vector: Tensor, signed: bool
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """For each row, a softmax-weighted mean of what the columns send, with the pairs and weights.

    A message is scored by ``vector`` from its sum with the row's ``own`` features. The entry's
    sign is in the message, so a flip can only negate that sum, and ``signed`` scores its size.
    """
    rows, columns, values = _entries(matrix)
    messages = sent.index_select(-2, columns) * values.unsqueeze(1)
    pairs = messages + own.index_select(-2, rows)
    pairs = pairs.abs() if signed else leaky_relu(pairs, _NEGATIVE_SLOPE)
    scores = linear(pairs, vector.to(pairs.dtype).unsqueeze(0))
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    count = matrix.shape[0]
    powers = (scores - _maxima(scores.detach(), rows, count).index_select(-2, rows)).exp()
    weights = powers / _sums(powers, rows, count).index_select(-2, rows)
    heard = _sums(weights * messages, rows, count).to(sent.dtype)
    return heard, (torch.stack([columns, rows]), weights.squeeze(-1).to(sent.dtype))


def _sums(x: Tensor, rows: Tensor, count: int) -> Tensor:
    return x.new_zeros(*x.shape[:-2], count, x.shape[-1]).index_add(-2, rows, x)


def _maxima(x: Tensor, rows: Tensor, count: int) -> Tensor:
    zeros = x.new_zeros(*x.shape[:-2], count, x.shape[-1])
    return zeros.scatter_reduce(-2, rows.unsqueeze(1).expand_as(x), x, "amax", include_self=False)


def _entries(matrix: SparseMatrix) -> tuple[Tensor, ...]:
    return _stacked_entries(matrix).unbind()


@operator("sparse_entries", lambda matrix: ((3, UNKNOWN), torch.int64))
def _stacked_entries(matrix: SparseMatrix) -> Tensor:
    """The rows, the columns and the whole-number values."""
    return torch.stack([matrix.rows, matrix.columns, matrix.values])
