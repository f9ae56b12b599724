"""What the pattern of a sparse matrix ``A`` tells of the kernel of ``A^T``, with no solve."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix

_ROUNDS = 20


@dataclass(frozen=True)
class Kernel:
    """The kernel of ``A^T`` as disjoint rows of signs, and a cell of each to ground."""

    basis: SparseMatrix
    grounded: Tensor


def kernel_of(matrix: SparseMatrix) -> Kernel | None:
    """The kernel of ``A^T``, if it can be read off."""
    return matrix.cached("kernel", lambda: _signed_components(matrix))


def _signed_components(matrix: SparseMatrix) -> Kernel | None:
    """Read off the kernel where each column ties at most two rows, as on graphs and surfaces.

    Each row gets a plus copy and a minus copy, and a column joins the copies that must be equal.
    A row whose two copies end up joined is forced to zero.
    """
    import numpy as np
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = matrix.shape[0]
    counts = matrix.T.starts.diff().cpu().numpy()
    if (counts > 2).any():
        return None
    ties = matrix.T.to_scipy()
    pair, alone = ties.indptr[:-1][counts == 2], ties.indices[ties.indptr[:-1][counts == 1]]
    if (abs(ties.data[pair]) != abs(ties.data[pair + 1])).any():
        return None
    a, b = ties.indices[pair], ties.indices[pair + 1]
    flip = size * (ties.data[pair] == ties.data[pair + 1])
    ends = np.r_[a, a + size, alone], np.r_[b + flip, b + size - flip, alone + size]
    copies = coo_array((np.ones(len(ends[0]), bool), ends), shape=(2 * size, 2 * size))
    plus, minus = connected_components(copies, directed=False)[1].reshape(2, size)
    free = np.flatnonzero(plus != minus)
    _, first, part = np.unique(np.minimum(plus, minus)[free], True, True)
    signs = np.where(plus < minus, 1, -1)[free]
    rows, columns, values, grounded = (
        torch.as_tensor(array, device=matrix.device) for array in (part, free, signs, free[first])
    )
    return Kernel(SparseMatrix.from_entries(rows, columns, values, (len(first), size)), grounded)


def core_of(matrix: SparseMatrix) -> tuple[Tensor, SparseMatrix] | None:
    """Rows that hold the whole kernel, with their part of the matrix, if they are under half.

    A row that is alone in some column is zero in the kernel, as a face with a free edge is in no
    closed surface. Taking such rows away frees others.
    """
    return matrix.cached("core", lambda: _collapse(matrix))


def _collapse(matrix: SparseMatrix) -> tuple[Tensor, SparseMatrix] | None:
    rows, columns, values = matrix.rows, matrix.columns, matrix.values
    left = torch.ones(matrix.shape[0], dtype=torch.bool, device=matrix.device)
    for _ in range(_ROUNDS):
        free = rows[columns.bincount()[columns] == 1]
        if len(free) == 0:
            break
        left[free] = False
        stays = left[rows]
        rows, columns, values = rows[stays], columns[stays], values[stays]
    core = left.nonzero()[:, 0]
    if 2 * len(core) >= len(left):
        return None
    used, columns = columns.unique(return_inverse=True)
    rows = torch.searchsorted(core, rows)
    return core, SparseMatrix.from_sorted(rows, columns, values, (len(core), len(used)))
