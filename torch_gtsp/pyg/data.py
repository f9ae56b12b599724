"""A PyG ``Data`` object that carries a complex in dense tensors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torch_gtsp.linalg.eager import eager
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.convert import edge_ends
from torch_gtsp.topology.simplices import graph_boundary

_CHANGED = (
    "edge_index no longer fits the stored complex: edges were added, dropped or reordered. "
    "Apply ToComplex after the transforms that do that."
)


class ComplexData(Data):  # type: ignore[misc]
    """``Data`` with the attribute ``complex``, whose edge ``i`` is column ``i`` of ``edge_index``.

    In a batch, ``complex`` is the disjoint union of the members, and ``complex.batch(k)`` gives
    each k-cell's member. Setting ``complex`` sets ``edge_index`` and ``num_nodes``. Columns of
    ``edge_index`` may be flipped afterwards, and the complex follows.

    Examples:
        >>> data = ComplexData(complex=CellComplex.from_simplices([(0, 1, 2), (2, 3)]))
        >>> Batch.from_data_list([data, data]).complex.shape
        (8, 8, 2)
    """

    # The complex is held in three tensors that PyG only has to concatenate:
    #   complex_cells    one row a dimension: k, cells, entries of B_k, whether it has weights
    #   complex_entries  row, column and value for B_2, B_3 ..., numbered within the member
    #   complex_weights  the weights of those dimensions that have some
    # Offsets are added for the whole batch at once, which is faster than PyG's member by member.

    @property
    def complex(self) -> CellComplex:
        return _read(self)

    @complex.setter
    def complex(self, X: CellComplex) -> None:
        if not isinstance(X, CellComplex):
            raise TypeError(f"complex must be a CellComplex, but is {type(X).__name__}.")
        if isinstance(self, Batch):
            raise ValueError(
                "A batch's complex comes from its members. Set theirs, or pass "
                "batch.complex.with_weights(...) to the layers."
            )
        self.edge_index, self.num_nodes = edge_ends(X).contiguous().clone(), X.shape[0]
        table, entries = [], [self.edge_index.new_zeros(0, 3)]
        for k in range(max(X.dim, 1) + 1):
            if k >= 2:
                B = X.incidence(k)
                values = B.values * _directions(self.edge_index)[B.rows] if k == 2 else B.values
                entries.append(torch.stack([B.rows, B.columns, values], 1))
            table.append([k, X.num_cells(k), len(entries[-1]), X.weights(k) is not None])
        weights = [w for k in range(X.dim + 1) if (w := X.weights(k)) is not None]
        self.complex_cells = torch.tensor(table, device=X.device)
        self.complex_entries = torch.cat(entries)
        self.complex_weights = torch.cat(weights or [torch.zeros(0, device=X.device)])

    def __getitem__(self, key: str) -> Any:
        return self.complex if key == "complex" else super().__getitem__(key)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_built"}


# InMemoryDataset saves the class beside the tensors, and loads both with weights_only=True.
torch.serialization.add_safe_globals([ComplexData])


@eager
def _read(data: ComplexData) -> CellComplex:
    table, entries, edge_index = data.complex_cells, data.complex_entries, data.edge_index
    built = vars(data).get("_built")
    if not (built and built[0] is entries and torch.equal(built[1].edge_index, edge_index)):
        with torch.inference_mode(False):
            built = entries, _union(table, entries, edge_index, isinstance(data, Batch))
        object.__setattr__(data, "_built", built)  # not among the attributes that PyG batches
    X: CellComplex = built[1]
    if data.complex_weights.numel() == 0:
        return X
    dimensions, cells, _, weighted = table.T
    given, dimension = weighted.repeat_interleave(cells) > 0, dimensions.repeat_interleave(cells)
    weights = data.complex_weights.new_ones(len(given)).masked_scatter(given, data.complex_weights)
    for k in dimensions[weighted > 0].unique().tolist():
        X = X.with_weights(k, weights[dimension == k])
    return X


def _union(table: Tensor, entries: Tensor, edge_index: Tensor, batch: bool) -> CellComplex:
    dimensions, cells, sizes, _ = table.T
    members = (dimensions == 0).cumsum(0) - 1
    counts = table.new_zeros(int(members[-1]) + 1, int(dimensions.max()) + 1)
    counts[members, dimensions] = cells
    shape, offsets = counts.sum(0).tolist(), counts.cumsum(0) - counts
    if edge_index.shape[1] != shape[1] or (shape[1] and edge_index.max() >= shape[0]):
        raise ValueError(_CHANGED)
    edge_index = edge_index.long().clone()
    boundaries = [graph_boundary(edge_index, shape[0])]
    owners = torch.repeat_interleave(sizes)
    rows = entries[:, 0] + offsets[members, dimensions - 1].index_select(0, owners)
    columns = entries[:, 1] + offsets[members, dimensions].index_select(0, owners)
    for k in range(2, len(shape)):
        own = slice(None) if len(shape) == 3 else dimensions[owners] == k
        signs = _directions(edge_index).index_select(0, rows[own]) if k == 2 else 1
        parts = rows[own], columns[own], signs * entries[own, 2]
        boundaries.append(SparseMatrix.from_sorted(*parts, (shape[k - 1], shape[k])))
    if len(shape) > 2:
        _check_closed(edge_index, boundaries[1])
    return CellComplex(
        shape[0],
        boundaries,
        vertices={1: edge_index.T},
        batch={k: torch.repeat_interleave(n) for k, n in enumerate(counts.T) if batch},
        num_members=len(counts),
    )


def _directions(edge_index: Tensor) -> Tensor:
    """-1 for edges that point to a lower node. Stored faces take every edge to point upwards."""
    return torch.where(edge_index[0] > edge_index[1], -1, 1)


def _check_closed(edge_index: Tensor, faces: SparseMatrix) -> None:
    """A gradient sums to zero round every face. One gradient, of cubes, is a cheap witness."""
    source, target = edge_index * edge_index * edge_index
    terms = (target - source).index_select(0, faces.rows) * faces.values
    if terms.new_zeros(faces.shape[1]).index_add_(0, faces.columns, terms).any():
        raise ValueError(_CHANGED)
