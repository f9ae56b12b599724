"""A PyG ``Data`` object that carries a complex in dense tensors."""

from __future__ import annotations

import copy
import re
from typing import Any, Self

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.data.storage import GlobalStorage

from torch_gtsp._dispatch.eager import eager
from torch_gtsp._dispatch.tracing import build_untraced
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.builders import chosen_cells, restricted
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.convert import edge_ends
from torch_gtsp.topology.packed import Packed, pack

_OWN = "complex_cells", "complex_entries", "complex_weights"
_HIGHER = re.compile(r"face(?:_|$)|cell(\d+)_")
_CHANGED = (
    "The graph no longer fits its stored complex: edges or nodes were added, dropped or reordered. "
    "Apply ToComplex after the transforms that do that."
)


class _Storage(GlobalStorage):  # type: ignore[misc]
    """PyG tells node and edge attributes by their length, which others may share by luck."""

    def is_node_attr(self, key: str) -> bool:
        return not (key in _OWN or _HIGHER.match(key)) and bool(super().is_node_attr(key))

    def is_edge_attr(self, key: str) -> bool:
        return not (key in _OWN or _HIGHER.match(key)) and bool(super().is_edge_attr(key))


class ComplexData(Data):  # type: ignore[misc]
    """``Data`` with the attribute ``complex``, whose edge ``i`` is column ``i`` of ``edge_index``.

    In a batch, ``complex`` is the disjoint union of the members, and ``complex.batch(k)`` gives
    each k-cell's member. Setting ``complex`` sets ``edge_index`` and ``num_nodes``. Columns of
    ``edge_index`` may be flipped afterwards, and the complex follows. Name an attribute of the
    faces ``face_...``, and one of the 3-cells ``cell3_...``.

    Examples:
        >>> data = ComplexData(complex=CellComplex.from_simplices([(0, 1, 2), (2, 3)]))
        >>> Batch.from_data_list([data, data]).complex.shape
        (8, 8, 2)
    """

    # complex_cells and complex_entries are the table and the entries of topology.packed, and
    # complex_weights holds the weights of those dimensions that have some. PyG only concatenates.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        object.__setattr__(self._store, "__class__", _Storage)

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
        weights = [w for k in range(X.dim + 1) if (w := X.weights(k)) is not None]
        self.complex_cells, self.complex_entries = pack(X, self.edge_index)
        none = torch.zeros(0, dtype=torch.float32, device=X.device)
        self.complex_weights = torch.cat(weights or [none])

    def rank_of(self, key: str) -> int | None:
        """The dimension of the cells that an attribute lies on: by its name, or else its length."""
        value, shape = self[key], self.complex.shape
        if named := _HIGHER.match(key):
            k = len(value) - 1 if key == "face" else int(named[1] or 2)
        elif self.is_node_attr(key) or self.is_edge_attr(key):
            return int(not self.is_node_attr(key))
        elif key not in _OWN and getattr(value, "ndim", 0) > 0 and 1 < len(value) in shape[2:]:
            k = shape.index(len(value), 2)
        else:
            return None
        rows = value.shape[self.__cat_dim__(key, value)] if hasattr(value, "shape") else None
        rows = len(value) if isinstance(value, list | tuple) else rows
        return k if k < len(shape) and rows == shape[k] else None

    def subgraph(self, subset: Tensor) -> Self:
        """These nodes, as indices or a mask, with every cell among them and its attributes."""
        nodes = chosen_cells(subset, self.complex, 0, "subset")
        return self._restricted(nodes, torch.isin(self.edge_index, nodes).all(0).nonzero()[:, 0])

    def edge_subgraph(self, subset: Tensor) -> Self:
        """All nodes and these edges, with every cell that they bound and its attributes."""
        nodes = torch.arange(self.num_nodes, device=self.edge_index.device)
        return self._restricted(nodes, chosen_cells(subset, self.complex, 1, "subset"))

    def _restricted(self, nodes: Tensor, edges: Tensor) -> Self:
        if isinstance(self, Batch):
            raise ValueError(
                "A batch has no subgraph. Take those of to_data_list(), and batch them."
            )
        (X, kept), data = restricted(self.complex, nodes, edges), copy.copy(self)
        for key in set(self.keys()) - {"edge_index"}:
            if (k := self.rank_of(key)) is not None:
                data[key] = select(self[key], kept[k], self.__cat_dim__(key, self[key]))
                if key == "face":
                    numbers, order = nodes.sort()
                    data.face = order[torch.searchsorted(numbers, data.face)]
        data.complex = X
        return data

    def __inc__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        # PyG asks this of each attribute of each member, so the usual answers come first.
        if key in _OWN:
            return 0
        if key == "edge_index" and "num_nodes" in self._store._mapping:
            return self._store["num_nodes"]
        return super().__inc__(key, value, *args, **kwargs)

    def __getitem__(self, key: str) -> Any:
        return self.complex if key == "complex" else super().__getitem__(key)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_built"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        object.__setattr__(self._store, "__class__", _Storage)


# InMemoryDataset saves the class beside the tensors, and loads both with weights_only=True.
torch.serialization.add_safe_globals([ComplexData, _Storage])


def select(value: Any, index: Tensor, axis: int) -> Any:
    """Some rows of an attribute, which is a tensor, an array or a list."""
    if isinstance(value, Tensor):
        return value.index_select(axis, index)
    if isinstance(value, list | tuple):
        return [value[i] for i in index.tolist()]
    return value.take(index.cpu().numpy(), axis)


@eager
def _read(data: ComplexData) -> CellComplex:
    store = data._store
    built: Any = vars(data).get("_built")
    entries, nodes = store["complex_entries"], store.num_nodes
    fits = built and built[0] is entries and built[2].shape[0] == nodes
    if not (fits and torch.equal(built[1].edge_index, store["edge_index"])):
        built = entries, *build_untraced(lambda: _union(store, isinstance(data, Batch)))
        object.__setattr__(data, "_built", built)  # not among the attributes that PyG batches
    _, packed, X = built
    return _weighted(X, packed, store["complex_weights"])


def _union(store: GlobalStorage, batch: bool) -> tuple[Packed, CellComplex]:
    """The complex with no weights. It follows a changed graph where it can, or else refuses."""
    edge_index = store["edge_index"].long().clone()
    packed = Packed(store["complex_cells"], store["complex_entries"], edge_index)
    if edge_index.shape[1] != packed.shape[1]:
        raise ValueError(_CHANGED)
    members = {k: packed.batch(k) for k in range(len(packed.shape)) if batch or k == 1}
    before = packed.packed_edges(members[1]) if packed.is_set_up else None
    same = before is not None and store.num_nodes == packed.shape[0]
    if same and before is not None and not torch.equal(before, edge_index):
        packed.flipped, same = True, torch.equal(_undirected(before), _undirected(edge_index))
        # Opposite edges that changed places look flipped, and would keep each other's weights.
        if same and any(packed.weighted(1)) and torch.equal(_listing(before), _listing(edge_index)):
            raise ValueError(_CHANGED)
    if not same:
        packed = _refitted(packed, store, before)
        members[0] = packed.batch(0)
    X = CellComplex(
        packed.shape[0],
        packed.boundaries(),
        vertices={1: edge_index.T},
        batch=members if batch else None,
        num_members=len(packed.counts[0]),
        prepared=packed,
    )
    return packed, X


def _refitted(packed: Packed, store: GlobalStorage, before: Tensor | None) -> Packed:
    """The complex with the nodes that there are now, if its weights and faces still fit."""
    edge_index = packed.edge_index
    now = packed.without_set_up(
        store["ptr"].diff().tolist() if "ptr" in store else [store.num_nodes]
    )
    if now.shape[0] != store.num_nodes or (now.shape[1] and edge_index.max() >= now.shape[0]):
        raise ValueError(_CHANGED)
    for i, (on_nodes, on_edges) in enumerate(zip(now.weighted(0), now.weighted(1), strict=True)):
        if on_nodes and now.counts[0][i] != packed.counts[0][i]:
            raise ValueError(_CHANGED)
        if before is not None and (on_nodes or on_edges):
            # Nodes may be renumbered in their order, as when isolated ones are removed.
            ends = (edges.split(now.counts[1], dim=1)[i] for edges in (before, edge_index))
            if not torch.equal(*(_undirected(e).unique(return_inverse=True)[1] for e in ends)):
                raise ValueError(_CHANGED)
    if len(now.shape) > 2:
        _check_closed(edge_index, now.boundary(2))
    return now


def _undirected(edge_index: Tensor) -> Tensor:
    return edge_index.sort(dim=0).values


def _listing(edge_index: Tensor) -> Tensor:
    """The directed edges, each as one number, in order."""
    return (edge_index[0] * (edge_index.max() + 1) + edge_index[1]).sort().values


def _weighted(X: CellComplex, packed: Packed, weights: Tensor) -> CellComplex:
    if weights.numel() == 0:
        return X
    flags = [packed.weighted(k) for k in range(len(X.shape))]
    members = range(X.num_members)
    sizes = [packed.counts[k][i] * has[i] for i in members for k, has in enumerate(flags)]
    pieces = weights.split(sizes)
    for k, has in enumerate(flags):
        if any(has):
            own = zip(pieces[k :: len(flags)], has, packed.counts[k], strict=True)
            X = X.with_weights(k, torch.cat([w if given else w.new_ones(n) for w, given, n in own]))
    return X


def _check_closed(edge_index: Tensor, faces: SparseMatrix) -> None:
    """A gradient sums to zero round every face. One gradient, of cubes, is a cheap witness."""
    source, target = edge_index * edge_index * edge_index
    terms = (target - source).index_select(0, faces.rows) * faces.values
    if terms.new_zeros(faces.shape[1]).index_add_(0, faces.columns, terms).any():
        raise ValueError(_CHANGED)
