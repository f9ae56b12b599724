"""The transform that turns a PyG graph or mesh into a complex."""

from __future__ import annotations

import re
import warnings
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from torch_gtsp.errors import whole_number
from torch_gtsp.pyg.data import ComplexData, select
from torch_gtsp.topology.builders import filled
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.mesh import faces_complex, with_geometry
from torch_gtsp.topology.simplices import as_indices, opposite_edges


class ToComplex(BaseTransform):  # type: ignore[misc]
    """Give a graph the attribute ``complex``, with edge ``i`` as column ``i`` of ``edge_index``.

    PyG lists an undirected edge twice. So if every edge has its opposite, only the one from the
    lower node is kept, in ``edge_index`` and in every edge attribute. Other graphs keep all their
    edges. With no ``edge_index``, the edges come from a mesh's ``face``, or from ``adj_t``. Face
    ``i`` of a mesh is column ``i`` of ``face``, with its winding.

    Args:
        fill_triangles: Give every triangle of a graph a face. A mesh has its own faces.
        directed: Keep opposite edges apart in any case, as for two-way roads.
        weight: The name of the edge attribute that holds the edge weights. For a conductance,
            they are its ``rsqrt``.
        rings: Give a face to every cycle of up to this many nodes that has no chord, as
            ``topology.ring_complex`` does. It overrides ``fill_triangles``.
        max_dim: Fill the cliques up to this dimension. It overrides ``fill_triangles``.
        geometry: Weigh a mesh's cells by ``pos``, as ``topology.mesh_complex`` does.

    Examples:
        >>> triangle = Data(edge_index=torch.tensor([[0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1]]))
        >>> triangle.num_nodes = 3
        >>> ToComplex()(triangle).complex.shape
        (3, 3, 1)
    """

    # A transform that was pickled without these has the defaults.
    rings: int | None = None
    max_dim: int | None = None
    geometry = False

    def __init__(
        self,
        fill_triangles: bool = True,
        *,
        directed: bool = False,
        weight: str | None = None,
        rings: int | None = None,
        max_dim: int | None = None,
        geometry: bool = False,
    ) -> None:
        self.fill_triangles, self.directed, self.weight = fill_triangles, directed, weight
        if rings is not None:
            self.rings = whole_number(rings, "rings", 3)
        if max_dim is not None:
            self.max_dim = whole_number(max_dim, "max_dim", 1)
        if geometry and (weight or rings or max_dim == 1 or directed):
            raise ValueError(
                "geometry=True takes a mesh's own faces, and sets all weights. Leave out weight, "
                "rings, max_dim and directed."
            )
        self.geometry = geometry
        if rings is not None and max_dim == 1:
            raise ValueError("Rings are faces, so they need a max_dim of at least 2, but it is 1.")

    def forward(self, data: Data) -> ComplexData:
        out = _as_complex_data(data)
        X = self._complex(out)
        if self.geometry:
            if out.pos is None or out.face is None:
                raise ValueError("geometry=True needs a mesh: data with pos and face.")
            X = with_geometry(X, out.pos)
        if self.weight is not None:
            if self.weight not in out:
                raise ValueError(f"The data has no attribute {self.weight!r} to take weights from.")
            w = out[self.weight]
            X = X.with_weights(1, w.squeeze(1) if w.dim() == 2 else w)
        out.complex = X
        return out

    def _complex(self, data: ComplexData) -> CellComplex:
        is_mesh = data.face is not None and not self.rings and self.max_dim != 1
        if data.edge_index is not None or (data.face is None and "adj_t" in data):
            if data.edge_index is None:
                data.edge_index = CellComplex.from_edge_index(data.adj_t).edge_index.flip(0)
                data.num_nodes = data.adj_t.size(0)
            if not self.directed:
                _merge_opposites(data)
            graph = CellComplex.from_edge_index(data.edge_index, data.num_nodes)
        elif data.face is not None:
            mesh = faces_complex(data.face, data.num_nodes)
            if is_mesh:
                return mesh
            graph = CellComplex.from_edge_index(mesh.edge_index, data.num_nodes)
        else:
            raise ValueError("Expected data with an edge_index, a face or an adj_t.")
        if is_mesh:
            try:
                return faces_complex(data.face, data.num_nodes, graph.edge_index)
            except ValueError as error:
                if self.geometry:
                    raise
                warnings.warn(f"{error} So face is ignored, and this is a graph.", stacklevel=4)
        dim = self.max_dim or (2 if self.rings or self.fill_triangles else 1)
        return filled(graph, dim, self.rings or 3)

    def __repr__(self) -> str:
        # PyG compares this text to tell whether a processed dataset is out of date.
        shown = ["fill_triangles", "directed", "weight"]
        shown += [name for name in ("rings", "max_dim", "geometry") if getattr(self, name)]
        return f"ToComplex({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def _as_complex_data(data: Data) -> ComplexData:
    if not isinstance(data, Data) or isinstance(data, Batch):
        raise TypeError(f"Expected one homogeneous graph, but got {type(data).__name__}.")
    if isinstance(data, ComplexData):
        return data
    if type(data).__inc__ is not Data.__inc__ or type(data).__cat_dim__ is not Data.__cat_dim__:
        raise TypeError(
            f"{type(data).__name__} has its own rules for batching, which would be lost. "
            "Derive it from torch_gtsp.pyg.ComplexData."
        )
    return ComplexData(**data.to_dict())


def _merge_opposites(data: Data) -> None:
    source, target = edge_index = as_indices(data.edge_index, "edge_index")
    if (opposites := opposite_edges(edge_index)) is None:
        return
    ups, downs = opposites
    kept = (source <= target).nonzero()[:, 0]
    _warn_if_unclear(data)
    for name in [name for name in data.edge_attrs() if name != "edge_index"]:
        value, axis = data[name], data.__cat_dim__(name, data[name])
        if not isinstance(value, list | tuple):
            _warn_if_lost(name, select(value, ups, axis), select(value, downs, axis))
        data[name] = select(value, kept, axis)
    data.edge_index = torch.stack([source[kept], target[kept]])


def _warn_if_unclear(data: Data) -> None:
    """PyG tells edge attributes by their length, or else by "edge" in their names."""
    if data.num_nodes != data.edge_index.shape[1]:
        return
    for name in data.node_attrs():
        if name not in ("x", "y", "pos", "normal") and not re.search("node|_mask$", name):
            warnings.warn(
                f"This graph has as many nodes as edges, so {name} is taken for a node attribute. "
                f"If it is on the edges, name it edge_{name}.",
                stacklevel=6,
            )


def _warn_if_lost(name: str, kept: Any, dropped: Any) -> None:
    if not isinstance(kept, Tensor) and kept.dtype.kind not in "biufc":
        return
    kept, dropped = torch.as_tensor(kept), torch.as_tensor(dropped)
    alike = torch.isclose(kept, dropped, equal_nan=True)
    if kept.is_signed():
        alike |= torch.isclose(kept, -dropped)
    if not alike.all():
        warnings.warn(
            f"{name} differs between opposite edges, and only the value from the lower node is "
            "kept. ToComplex(directed=True) keeps both.",
            stacklevel=6,
        )
