"""Which k-cells are joined through their faces and cofaces, and an order that keeps them close."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex


def components(X: CellComplex, k: int) -> Tensor:
    """For each k-cell, the first of the k-cells that are connected to it."""

    def build() -> Tensor:
        known = None if X.prepared is None else X.prepared.components(k)
        if known is not None:
            return known
        _, labels, firsts = _components(_graph(X.incidence(k), X.incidence(k + 1)))
        return torch.as_tensor(firsts[labels[: X.shape[k]]], device=X.device)

    return X.cached(("components", k), build)


def breadth_first_rows(matrix: SparseMatrix) -> Tensor:
    """The rows in an order that puts those with a column in common close together.

    This is the idea of Cuthill and McKee, without their sort by degree, which is slow at a hub.
    """
    import numpy as np
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    height, width = matrix.shape
    none = matrix.columns[:0]
    graph = _graph(SparseMatrix(matrix.starts[:1], none, none, (0, height)), matrix)
    count, labels, firsts = _components(graph)
    # One search reaches everything from an added vertex that is joined to each component.
    size = height + width + 1
    columns, starts = np.r_[graph.indices, firsts], np.r_[graph.indptr, graph.nnz + count]
    rooted = csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))
    order = breadth_first_order(rooted, size - 1, directed=False, return_predecessors=False)
    order = order[order < height]
    order = order[np.argsort(labels[order], kind="stable")]
    return torch.as_tensor(order, dtype=torch.long, device=matrix.device)


def _graph(lower: SparseMatrix, upper: SparseMatrix) -> Any:
    """The graph on the rows of ``upper``, then the rows of ``lower``, then ``upper``'s columns."""
    import numpy as np
    from scipy.sparse import csr_array

    before = upper.shape[0] + lower.shape[0]
    starts = torch.cat([upper.starts, lower.starts[1:] + len(upper.columns)]).cpu().numpy()
    columns = torch.cat([upper.columns + before, lower.columns]).cpu().numpy()
    starts, size = np.pad(starts, (0, upper.shape[1]), "edge"), before + upper.shape[1]
    return csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))


def _components(graph: Any) -> tuple[int, Any, Any]:
    """How many there are, each vertex's, and the first vertex of each."""
    import numpy as np
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(graph, directed=False)
    firsts = np.full(count, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    return count, labels, firsts
