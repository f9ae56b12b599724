"""Pairs of adjacent cells, and the entries of the Hodge Laplacian that they add up to."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, reciprocal, runs


def laplacian_entries(
    boundary: SparseMatrix, next_boundary: SparseMatrix, metrics: Sequence[Tensor | None]
) -> tuple[Tensor, Tensor]:
    """The sorted positions and the values of ``L_k``, differentiable in the weights.

    It takes ``B_k``, ``B_{k+1}``, and the metrics on cells of dimension ``k - 1`` to ``k + 1``.
    """
    size = boundary.shape[1]
    below, here, above = metrics
    lower_rows, lower_columns, lower = _pairs(boundary, below)
    upper_rows, upper_columns, upper = _pairs(next_boundary.T, reciprocal(above))
    if here is not None:
        lower, upper = lower / here[lower_rows], upper * here[upper_columns]
    keys = torch.cat([lower_rows * size + lower_columns, upper_rows * size + upper_columns])
    keys, slot = keys.unique(return_inverse=True)
    terms = torch.cat([lower, upper])
    values = terms.new_zeros(len(keys)).index_add(0, slot, terms)
    if not values.requires_grad:  # an entry that cancels can still have a derivative
        keys, values = keys[values != 0], values[values != 0]
    return torch.stack([keys // max(size, 1), keys % max(size, 1)]), values


def entry_pairs(matrix: SparseMatrix) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each ordered pair of entries in a row: their columns, the row, and their product."""
    first, second = runs(matrix.starts[matrix.rows], matrix.starts.diff()[matrix.rows])
    terms = matrix.values[first] * matrix.values[second]
    return matrix.columns[first], matrix.columns[second], matrix.rows[first], terms


def adjacent_pairs(matrix: SparseMatrix) -> Tensor:
    """The four results of ``entry_pairs`` as ``[4, pairs]``, with no entry paired with itself."""
    pairs = torch.stack(entry_pairs(matrix))
    return pairs[:, pairs[0] != pairs[1]]


def _pairs(matrix: SparseMatrix, d: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, the columns and the values of the terms of ``A^T diag(d) A``."""
    rows, columns, shared, terms = entry_pairs(matrix)
    return rows, columns, terms if d is None else terms * d[shared]
