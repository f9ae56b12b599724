"""The entries of the Hodge Laplacian, for those who want it as a matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, reciprocal, runs

if TYPE_CHECKING:
    from torch_gtsp.topology.complex import CellComplex


def laplacian_entries(X: CellComplex, k: int) -> tuple[Tensor, Tensor]:
    """The sorted positions and the values of ``L_k``, differentiable in the weights."""
    size = X.shape[k]
    below, here, above = (X.metric(j) for j in (k - 1, k, k + 1))
    lower_rows, lower_columns, lower = _pairs(X.incidence(k), below)
    upper_rows, upper_columns, upper = _pairs(X.incidence(k + 1).T, reciprocal(above))
    if here is not None:
        lower, upper = lower / here[lower_rows], upper * here[upper_columns]
    keys = torch.cat([lower_rows * size + lower_columns, upper_rows * size + upper_columns])
    keys, slot = keys.unique(return_inverse=True)
    terms = torch.cat([lower, upper])
    values = terms.new_zeros(len(keys)).index_add(0, slot, terms)
    if not values.requires_grad:  # an entry that cancels can still have a derivative
        keys, values = keys[values != 0], values[values != 0]
    return torch.stack([keys // max(size, 1), keys % max(size, 1)]), values


def _pairs(matrix: SparseMatrix, d: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The terms of ``A^T diag(d) A``: one for each ordered pair of entries in a row."""
    first, second = runs(matrix.starts[matrix.rows], matrix.starts.diff()[matrix.rows])
    rows = matrix.rows[first]
    terms = matrix.values[first] * matrix.values[second]
    return matrix.columns[first], matrix.columns[second], terms if d is None else terms * d[rows]
