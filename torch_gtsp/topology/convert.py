"""Complexes to and from NetworkX, TopoNetX and plain data.

SciPy needs no converter: the builders take its matrices, and ``format="scipy"`` gives them.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp.topology.complex import CellComplex, as_complex, cell_name


def from_networkx(
    graph: Any, *, fill_triangles: bool = False, weight: str | None = None
) -> CellComplex:
    """The complex whose node i is ``list(graph.nodes)[i]`` and edge i is ``list(graph.edges)[i]``.

    Args:
        graph: Any NetworkX graph. An undirected edge points the way that NetworkX lists it.
        fill_triangles: Give every triangle a face.
        weight: The edge attribute that holds the weights. An edge without it has weight one.
    """
    number = {node: i for i, node in enumerate(graph.nodes)}
    pairs = [(number[source], number[target]) for source, target in graph.edges()]
    edge_index = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
    X = CellComplex.from_edge_index(edge_index, len(number), fill_triangles)
    if weight is None or not pairs:
        return X
    values = [value for *_, value in graph.edges(data=weight)]
    if all(value is None for value in values):
        raise ValueError(f"No edge has the attribute {weight!r}.")
    return X.with_weights(1, [1.0 if value is None else float(value) for value in values])


def to_networkx(X: CellComplex | Tensor, **signals: Tensor) -> Any:
    """The nodes and edges as a ``MultiDiGraph``, in which edge i has the key i.

    Each named edge signal becomes an attribute, and so do the edge weights, as ``weight``.

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> list(to_networkx(path, flow=torch.tensor([3, 4])).edges(data="flow"))
        [(0, 1, 3), (1, 2, 4)]
    """
    import networkx as nx

    X = as_complex(X)
    if (weights := X.weights(1)) is not None:
        signals = {"weight": weights, **signals}
    columns = {}
    for name, signal in signals.items():
        X.check_signal(signal, 1, name)
        columns[name] = (signal if signal.dim() == 1 else signal.movedim(-2, 0)).tolist()
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(X.shape[0]))
    graph.add_edges_from(
        (source, target, i, {name: column[i] for name, column in columns.items()})
        for i, (source, target) in enumerate(X.edge_index.T.tolist())
    )
    return graph


def from_toponetx(domain: Any) -> CellComplex:
    """A TopoNetX simplicial or cell complex, ordered and oriented as its incidence matrices are."""
    if domain.dim < 1:
        return CellComplex.from_simplices([], num_nodes=len(domain.nodes))
    ranks = range(1, domain.dim + 1)
    return CellComplex.from_boundaries([domain.incidence_matrix(k, signed=True) for k in ranks])


def to_toponetx(X: CellComplex) -> Any:
    """A TopoNetX ``SimplicialComplex``, or a ``CellComplex`` if some faces are other polygons.

    TopoNetX orders and orients cells by their vertices. Signals carry over unchanged for a
    complex made by ``from_simplices``, which does the same.
    """
    try:
        import toponetx
    except ImportError as error:
        raise ImportError("to_toponetx needs TopoNetX: pip install toponetx") from error

    edges = X.edge_index.T
    _check_distinct(edges, 1)
    cells = [X.vertices(k) for k in range(X.dim + 1)]
    simplices = [block for block in cells if block is not None]
    if len(simplices) == len(cells):
        for k in range(2, X.dim + 1):
            _check_distinct(simplices[k], k)
        return toponetx.SimplicialComplex([cell for block in simplices for cell in block.tolist()])
    if X.dim > 2:
        raise ValueError("Above dimension 2, TopoNetX holds only simplices, but X has other cells.")
    domain = toponetx.CellComplex()
    for node in range(X.shape[0]):
        domain.add_node(node)
    domain.add_edges_from(edges.tolist())
    domain.add_cells_from(X.polygons(), rank=2)
    return domain


def edge_ends(X: CellComplex) -> Tensor:
    """``X.edge_index``, with a loop at node 0 for each edge that ``B_1`` gives no ends."""
    if X.dim == 0 or X.shape[0] == 0 or X.vertices(1) is not None:
        return X.edge_index
    sides = X.incidence(1).to_scipy().tocsc()
    proper = torch.as_tensor(sides.indptr).diff().nonzero()[:, 0]
    ends = torch.zeros(2, X.shape[1], dtype=torch.long)
    ends[:, proper] = CellComplex.from_boundaries([sides[:, proper.numpy()]]).edge_index
    return ends.to(X.device)


def _check_distinct(cells: Tensor, k: int) -> None:
    ordered = cells.sort().values
    if (ordered.diff() == 0).any() or len(ordered.unique(dim=0)) < len(cells):
        raise ValueError(
            f"TopoNetX names a cell by its distinct vertices, but among the {cell_name(k)} are "
            "loops or parallel cells. Subdivide the complex first."
        )


def as_data(X: CellComplex) -> dict[str, Any]:
    """``X`` as tensors and plain data, which ``torch.load`` opens without this package."""
    ranks = range(X.dim + 1)
    boundaries = [X.incidence(k) for k in ranks[1:]]
    return {
        "shape": list(X.shape),
        "boundaries": [torch.stack([B.rows, B.columns, B.values]) for B in boundaries],
        "vertices": {k: cells for k in ranks if (cells := X.vertices(k)) is not None},
        "weights": {k: w.detach() for k in ranks if (w := X.weights(k)) is not None},
    }


def from_data(data: dict[str, Any]) -> CellComplex:
    """The reverse of ``as_data``."""
    shape = data["shape"]
    bare = CellComplex.from_boundaries(
        [
            torch.sparse_coo_tensor(
                entries[:2], entries[2], shape[k : k + 2], check_invariants=True
            )
            for k, entries in enumerate(data["boundaries"])
        ]
    )
    boundaries = [bare.incidence(k) for k in range(1, len(shape))]
    return CellComplex(shape[0], boundaries, vertices=data["vertices"], weights=data["weights"])
