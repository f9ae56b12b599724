"""Complexes from cliques, rings and polygons, and changes to a complex."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice, takewhile
from typing import Any

import torch
from torch import Tensor

from torch_gtsp._dispatch.tracing import build_untraced
from torch_gtsp.errors import whole_number
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex, cell_name
from torch_gtsp.topology.rings import rings_of
from torch_gtsp.topology.simplices import (
    as_indices,
    cliques_of,
    close_under_faces,
    edges_between,
    graph_boundary,
    opposite_edges,
    ring_boundary,
    simple_edges,
)


def clique_complex(
    edge_index: Any, num_nodes: int | None = None, *, max_dim: int | None = None
) -> CellComplex:
    """The simplicial complex in which any k + 1 nodes that are all joined span a k-cell.

    Directions, repeats and loops are ignored, and cells are in lexicographic order. A clique of
    n nodes has 2^n faces, so give ``max_dim`` for a dense graph.

    Examples:
        >>> clique_complex(torch.combinations(torch.arange(4)).T).shape
        (4, 6, 4, 1)
    """
    if isinstance(edge_index, CellComplex):
        edge_index, num_nodes = edge_index.edge_index, num_nodes or edge_index.shape[0]
    graph = CellComplex.from_edge_index(edge_index, num_nodes)
    n, pairs = graph.shape[0], simple_edges(graph.edge_index)
    top = n + 1 if max_dim is None else whole_number(max_dim, "max_dim", 1)
    larger = takewhile(len, islice(cliques_of(pairs, n), top - 1))
    cells, boundaries = close_under_faces(dict(enumerate([pairs, *larger], 1)), n)
    return CellComplex(n, boundaries, vertices=dict(enumerate(cells)))


def ring_complex(edge_index: Any, num_nodes: int | None = None, max_size: int = 6) -> CellComplex:
    """The graph with a face in each ring, or cycle with no chord, of 3 to ``max_size`` nodes.

    As in ``pyg.ToComplex``, if every edge has its opposite then only the one from the lower node
    is kept. Other graphs, and a ``CellComplex``, keep their edges. Faces are sorted by size and
    then by their nodes. Each runs from its lowest node to the lower of that node's neighbours.

    Examples:
        >>> house = torch.tensor([[0, 1, 2, 3, 2, 3], [1, 2, 3, 0, 4, 4]])
        >>> ring_complex(house).polygons()
        [[2, 3, 4], [0, 1, 2, 3]]
    """
    max_size = whole_number(max_size, "max_size", 3)
    if isinstance(edge_index, CellComplex):
        if num_nodes not in (None, edge_index.shape[0]):
            raise ValueError(
                f"num_nodes is {num_nodes}, but the complex has {edge_index.shape[0]}."
            )
        return filled(_graph_only(edge_index), 2, max_size)
    graph = CellComplex.from_edge_index(edge_index, num_nodes)
    if opposite_edges(ends := graph.edge_index) is not None:
        graph = CellComplex.from_edge_index(ends[:, ends[0] <= ends[1]], graph.shape[0])
    return filled(graph, 2, max_size)


def filled(graph: CellComplex, dim: int, ring_size: int = 3) -> CellComplex:
    """A graph with its rings as faces, and its larger cliques as cells up to dimension ``dim``."""
    if dim == 1:
        return graph
    with torch.inference_mode(False):
        n, edges = graph.shape[0], graph.edge_index
        cliques = {}
        if dim > 2 or ring_size == 3:
            cliques = dict(enumerate(islice(cliques_of(simple_edges(edges), n), dim - 1), 2))
        rings = [cliques[2]] if ring_size == 3 else rings_of(edges, n, ring_size)
        boundaries = [graph.incidence(1), ring_boundary(edges, n, rings)]
        if dim > 2:
            solids, *higher = close_under_faces(cliques, n)[1][2:]
            # The triangles are the first rings, in the same order.
            shape = boundaries[1].shape[1], solids.shape[1]
            entries = solids.rows, solids.columns, solids.values
            boundaries += [SparseMatrix.from_sorted(*entries, shape), *higher]
    return _rebuilt(graph, boundaries, cliques if ring_size == 3 else None)


def polygon_complex(
    polygons: Iterable[Iterable[int]] | Tensor, graph: CellComplex | Tensor | None = None
) -> CellComplex:
    """The complex whose face ``i`` is polygon ``i``, oriented in the order of its corners.

    The edges are the polygons' sides, in lexicographic order and oriented low to high node. If a
    ``graph`` is given, its edges stay as they are instead, and each side must be one of them: the
    first that runs the same way, or else the first that runs against it.

    Examples:
        >>> polygon_complex([(0, 1, 2, 3)]).boundary(2).to_dense().flatten().tolist()
        [1.0, -1.0, 1.0, 1.0]
    """
    listed = polygons.tolist() if isinstance(polygons, Tensor) else polygons
    rings = [list(ring) for ring in listed]
    for ring in rings:
        if len(ring) < (3 if graph is None else 1):
            raise ValueError(f"A polygon needs at least three corners, but got {ring}.")
    sides = [side for ring in rings for side in zip(ring, ring[1:] + ring[:1], strict=True)]
    ends = as_indices(sides, "polygons").reshape(-1, 2)
    if graph is None:
        for node in ends[ends[:, 0] == ends[:, 1], 0][:1].tolist():
            raise ValueError(f"A polygon has node {node} twice in a row. List each corner once.")
        graph = simple_edges(ends.T).T
    X = _graph_only(as_complex(graph))
    edges, signs = edges_between(X.edge_index.cpu(), X.shape[0], ends[:, 0], ends[:, 1], along=True)
    for side in ends[signs == 0][:1].tolist():
        raise ValueError(f"A polygon has the side {tuple(side)}, but no edge joins them.")
    owners = torch.repeat_interleave(torch.tensor([len(ring) for ring in rings], dtype=torch.long))
    faces = SparseMatrix.from_entries(edges, owners, signs, (X.num_cells(1), len(rings)))
    return _rebuilt(X, [X.incidence(1), faces.to(X.device)])


def with_outside_node(
    X: CellComplex | Tensor, sources: Any = None, sinks: Any = None
) -> CellComplex:
    """Add a last node that stands for the rest of the world, so that a flow can be a cycle.

    After the old edges come one from it to each source, then one to it from each sink, all of
    weight one. By default the sources are the nodes that edges only leave, and the sinks those
    that edges only enter.

    Examples:
        >>> with_outside_node(torch.tensor([[0], [1]])).edge_index.T.tolist()
        [[0, 1], [2, 0], [1, 2]]
    """
    X = as_complex(X)
    n, edges = X.shape[0], X.edge_index
    leaves, enters = (
        torch.bincount(end, minlength=n) > 0 for end in edges[:, edges[0] != edges[1]]
    )
    first = chosen_cells(leaves & ~enters if sources is None else sources, X, 0, "sources")
    last = chosen_cells(enters & ~leaves if sinks is None else sinks, X, 0, "sinks")
    inflow = torch.stack([torch.full_like(first, n), first])
    edges = torch.cat([edges, inflow, torch.stack([last, torch.full_like(last, n)])], dim=1)
    boundaries = [graph_boundary(edges, n + 1), *map(X.incidence, range(2, X.dim + 1))]
    if X.dim > 1:
        old, shape = X.incidence(2), (edges.shape[1], X.shape[2])
        boundaries[1] = SparseMatrix.from_entries(old.rows, old.columns, old.values, shape)
    return _rebuilt(X, boundaries, {1: edges.T})


def reorient(X: CellComplex | Tensor, k: int, flip: Any) -> CellComplex:
    """Reverse some k-cells, given as indices or a mask. A signal changes sign on those cells.

    Examples:
        >>> reorient(torch.tensor([[0, 1], [1, 2]]), 1, [0]).edge_index.T.tolist()
        [[1, 0], [1, 2]]
    """
    X = as_complex(X)
    if not 1 <= k <= X.dim:
        raise ValueError(f"k must be from 1 to {X.dim} to reverse cells, but is {k}.")
    signs = torch.ones(X.shape[k], dtype=torch.long, device=X.device)
    signs[chosen_cells(flip, X, k, "flip")] = -1
    boundaries = [X.incidence(j) for j in range(1, X.dim + 1)]
    own, above = X.incidence(k), X.incidence(k + 1)
    boundaries[k - 1] = own.with_values(own.values * signs[own.columns])
    if k < X.dim:
        boundaries[k] = above.with_values(above.values * signs[above.rows])
    vertices = {}
    if (cells := X.vertices(k)) is not None:
        swapped = cells[:, [1, 0, *range(2, cells.shape[1])]]
        vertices[k] = torch.where(signs[:, None] < 0, swapped, cells)
    return _rebuilt(X, boundaries, vertices)


def repeated(X: CellComplex, count: int) -> CellComplex:
    """So many copies of ``X`` side by side, with its weights."""

    def build() -> CellComplex:
        copies, boundaries = torch.arange(count, device=X.device)[:, None], []
        for B in map(X.incidence, range(1, X.dim + 1)):
            rows, columns = B.rows + B.shape[0] * copies, B.columns + B.shape[1] * copies
            entries = rows.flatten(), columns.flatten(), B.values.repeat(count)
            boundaries.append(
                SparseMatrix.from_sorted(*entries, (B.shape[0] * count, B.shape[1] * count))
            )
        return CellComplex(X.shape[0] * count, boundaries)

    kept: dict[int, CellComplex] = X.cached("repeated", dict)
    if count not in kept:
        for old in list(kept)[:-1]:  # an epoch has two sizes of batch
            del kept[old]
        kept[count] = build_untraced(build)
    return kept[count]._reweighted({k: w.repeat(count) for k, w in X._weights.items()})


def restricted(X: CellComplex, nodes: Tensor, edges: Tensor) -> tuple[CellComplex, list[Tensor]]:
    """These nodes and edges, with each higher cell that they bound; and all those cells."""
    kept, boundaries = [nodes, edges], []
    for k in range(1, X.dim + 1):
        B = X.incidence(k)
        rows = _places(kept[k - 1], B.shape[0])[B.rows]
        if k > 1:
            kept.append((B.columns[rows < 0].bincount(minlength=B.shape[1]) == 0).nonzero()[:, 0])
        columns = _places(kept[k], B.shape[1])[B.columns]
        rows, columns, values = (part[columns >= 0] for part in (rows, columns, B.values))
        boundaries.append(
            SparseMatrix.from_entries(rows, columns, values, (len(kept[k - 1]), len(kept[k])))
        )
    ends = _places(nodes, X.shape[0])[X.edge_index[:, edges]]
    weights = {k: w[kept[k]] for k, w in X._weights.items()}
    return CellComplex(len(nodes), boundaries, vertices={1: ends.T}, weights=weights), kept


def _places(kept: Tensor, count: int) -> Tensor:
    """For each of ``count`` cells, its place among those that are ``kept``, or -1."""
    return kept.new_full((count,), -1).index_copy_(0, kept, torch.arange(len(kept)).to(kept))


def chosen_cells(given: Any, X: CellComplex, k: int, name: str) -> Tensor:
    """The indices of some k-cells, from indices or a mask."""
    cells, count = torch.as_tensor(given, device=X.device), X.shape[k]
    if cells.dtype == torch.bool:
        if cells.shape != (count,):
            raise ValueError(
                f"As a mask, {name} needs one entry for each of the {count} {cell_name(k)}, "
                f"but has shape {list(cells.shape)}."
            )
        return cells.nonzero()[:, 0]
    cells = as_indices(cells, name).flatten()
    if len(cells) and cells.max() >= count:
        raise ValueError(f"{name} holds {int(cells.max())}, but there are {count} {cell_name(k)}.")
    if len(cells.unique()) < len(cells):
        raise ValueError(f"{name} repeats an index. If it is a mask, convert it with .bool().")
    return cells


def _graph_only(X: CellComplex) -> CellComplex:
    if X.num_cells(2):
        raise ValueError(f"Expected a graph, but the complex has {X.num_cells(2)} faces already.")
    return X


def _rebuilt(
    X: CellComplex, boundaries: list[SparseMatrix], vertices: dict[int, Tensor] | None = None
) -> CellComplex:
    """A complex with these boundaries, which keeps the vertices and weights of ``X``'s cells."""
    shape = boundaries[0].shape[0], *(matrix.shape[1] for matrix in boundaries)
    kept = [k for k in range(min(X.dim + 1, len(shape))) if X.shape[k]]
    old = {k: cells for k in kept if (cells := X.vertices(k)) is not None}
    if 0 in old:
        old[0] = torch.arange(shape[0], device=X.device)[:, None]
    weights = {
        k: torch.cat([w, w.new_ones(shape[k] - len(w))])
        for k in kept
        if (w := X.weights(k)) is not None
    }
    # New cells would belong to no member of a batch.
    batch = {k: b for k in range(X.dim + 1) if shape == X.shape and (b := X.batch(k)) is not None}
    return CellComplex(
        shape[0],
        boundaries,
        vertices=old | (vertices or {}),
        weights=weights,
        batch=batch,
        num_members=X.num_members if batch else 1,
    )
