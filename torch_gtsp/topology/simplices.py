"""Lists of simplices as tensors: their faces, their boundaries, and the triangles of a graph."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, runs
from torch_gtsp.topology.limits import check_entries

_STEP = 1 << 20  # cliques that are tried at once, which bounds the memory


def as_indices(values: Any, name: str) -> Tensor:
    """``values`` as int64, refusing anything but non-negative integers."""
    tensor = torch.as_tensor(values)
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise TypeError(f"{name} must hold integer node numbers, but holds {tensor.dtype}.")
    if tensor.numel() and tensor.min() < 0:
        raise ValueError(f"{name} must number nodes from 0, but holds {int(tensor.min())}.")
    # PyG's EdgeIndex wraps a tensor, and would pass its own type on to everything made from it.
    plain: Tensor = tensor.as_tensor() if hasattr(tensor, "as_tensor") else tensor
    return plain.long()


def group_by_dimension(simplices: Iterable[Iterable[int]] | Tensor) -> dict[int, Tensor]:
    """The simplices of each dimension, one a row, with their vertices sorted."""
    blocks: list[Any] = [simplices]
    if getattr(simplices, "ndim", None) != 2:
        by_size: dict[int, list[tuple[int, ...]]] = {}
        try:
            for simplex in map(tuple, simplices):
                by_size.setdefault(len(simplex), []).append(simplex)
        except TypeError as error:
            raise TypeError(f"Expected a list of simplices, as in [(0, 1, 2)]: {error}.") from None
        blocks = list(by_size.values())
    grouped = {}
    for block in blocks:
        try:
            numbers = torch.as_tensor(block)
        except (RuntimeError, ValueError) as error:
            raise TypeError(f"Vertices must be integers, but got {block[0]!r}.") from error
        cells = as_indices(numbers, "simplices").sort(dim=1).values
        if cells.shape[1] == 0:
            raise ValueError("A simplex needs at least one vertex, but one is empty.")
        repeats = (cells.diff(dim=1) == 0).any(1)
        if repeats.any():
            raise ValueError(f"The simplex {cells[repeats][0].tolist()} repeats a vertex.")
        grouped[cells.shape[1] - 1] = cells
    return grouped


def unique_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in lexicographic order, and the place of each row among them."""
    if len(rows) == 0:
        return rows, rows.new_zeros(0)
    base = int(rows.max()) + 1
    key = rows[:, 0]
    for column in rows.T[1:]:
        if (int(key.max()) + 1) * base >= 2**63:
            key = key.unique(return_inverse=True)[1]
        key = key * base + column
    keys, place = key.unique(return_inverse=True)
    return rows.new_empty(len(keys), rows.shape[1]).index_copy_(0, place, rows), place


def close_under_faces(
    grouped: dict[int, Tensor], num_nodes: int
) -> tuple[list[Tensor], list[SparseMatrix]]:
    """All simplices of each dimension, and the boundaries ``B_1``, ``B_2`` and so on."""
    top = max(grouped, default=0)
    device = grouped[top].device if grouped else None
    nodes = torch.arange(num_nodes, device=device)[:, None]
    cells = [unique_rows(grouped[top])[0] if top else nodes]
    boundaries: list[SparseMatrix] = []
    for k in range(top, 0, -1):
        count = len(cells[0])
        kept = [[i for i in range(k + 1) if i != left_out] for left_out in range(k + 1)]
        faces = cells[0][:, kept].flatten(0, 1)
        if k == 1:
            lower, place = nodes, faces[:, 0]
        else:
            lower, place = unique_rows(torch.cat([faces, grouped.get(k - 1, faces[:0])]))
        signs = (1 - 2 * (torch.arange(k + 1, device=device) % 2)).repeat(count)
        owners = torch.arange(count, device=device).repeat_interleave(k + 1)
        shape = len(lower), count
        boundaries.insert(0, SparseMatrix.from_entries(place[: len(faces)], owners, signs, shape))
        cells.insert(0, lower)
    return cells, boundaries


def span(boundary: SparseMatrix, faces: Tensor) -> Tensor | None:
    """The oriented vertices of cells, from those of their faces, if every cell is a simplex."""
    sides, count, k = boundary.T, boundary.shape[1], faces.shape[1]
    if (sides.starts.diff() != k + 1).any() or (sides.values.abs() != 1).any():
        return None
    corners, signs = faces[sides.columns].view(count, k + 1, k), sides.values.view(count, k + 1)
    repeated = corners.flatten(1).sort().values.view(count, k + 1, k)
    cells = repeated[..., 0]
    if (repeated != cells[..., None]).any() or (cells.diff() == 0).any():
        return None
    if k == 1 and signs.sum(1).any():
        return None
    # A cell is the vertex opposite its first face, then that face, times the face's sign.
    opposite = cells.sum(1) - corners[:, 0].sum(1)
    ordered = torch.cat([opposite[:, None], corners[:, 0]], 1)
    swaps = (ordered[:, :, None] > ordered[:, None, :]).triu().sum((1, 2)) + (signs[:, 0] < 0)
    return torch.where(swaps[:, None] % 2 == 1, cells[:, [*range(k - 1), k, k - 1]], cells)


def polygons_of(boundary: SparseMatrix, edge_index: Tensor) -> list[list[int]]:
    """The nodes round each face of ``B_2``, or an error if one is no polygon."""
    sides = boundary.T
    ends = edge_index.T[sides.columns]
    steps, polygons = ends.where(sides.values[:, None] > 0, ends.flip(1)).tolist(), []
    repeating = set(sides.rows[sides.values.abs() != 1].tolist())
    for face, (start, stop) in enumerate(pairwise(sides.starts.tolist())):
        following = dict(steps[start:stop])
        walk = [min(following, default=-1)]
        while walk[-1] in following:
            walk.append(following.pop(walk[-1]))
        if start == stop or len(walk) != stop - start + 1 or face in repeating:
            raise ValueError(f"Face {face} is no polygon: its sides don't make one simple cycle.")
        polygons.append(walk[:-1])
    return polygons


def graph_boundary(edge_index: Tensor, num_nodes: int, loops: int | None = None) -> SparseMatrix:
    """``B_1`` of a directed multigraph. Given the number of loops, it reads nothing off a GPU."""
    is_loop = edge_index[0] == edge_index[1]
    loops = int(is_loop.sum()) if loops is None else loops
    keys = edge_index.masked_fill(is_loop, num_nodes) if loops else edge_index  # loops sort last
    ends, slots = (
        part[: 2 * (len(is_loop) - loops)] for part in keys.T.flatten().sort(stable=True)
    )
    shape = num_nodes, len(is_loop)
    return SparseMatrix.from_sorted(ends, slots >> 1, 2 * (slots & 1) - 1, shape)


def simple_edges(edge_index: Tensor) -> Tensor:
    """The pairs of distinct nodes that are joined, as ``[pairs, 2]`` in lexicographic order."""
    return unique_rows(edge_index.T[edge_index[0] != edge_index[1]].sort(dim=1).values)[0]


def opposite_edges(edge_index: Tensor) -> tuple[Tensor, Tensor] | None:
    """The edges from a lower node and the opposite of each, if all edges but loops pair up so."""
    source, target = edge_index
    ups, downs = (source < target).nonzero()[:, 0], (source > target).nonzero()[:, 0]
    if len(ups) != len(downs) or len(ups) == 0:
        return None
    keys = source.minimum(target) * (source.max() + 1) + source.maximum(target)
    ups, downs = (side[keys[side].argsort(stable=True)] for side in (ups, downs))
    return (ups, downs) if torch.equal(keys[ups], keys[downs]) else None


def cliques_of(pairs: Tensor, num_nodes: int) -> Iterator[Tensor]:
    """The triangles of a simple graph with edges ``[edges, 2]``, then its 4-cliques, and so on.

    A clique grows towards nodes of higher degree, so a hub has few candidates to try.
    """
    order = torch.bincount(pairs.flatten(), minlength=num_nodes).argsort(stable=True)
    cliques = edges = unique_rows(order.argsort()[pairs].sort(dim=1).values)[0]
    keys = edges[:, 0] * num_nodes + edges[:, 1]
    degree = torch.bincount(edges[:, 0], minlength=num_nodes)
    starts, entries = degree.cumsum(0) - degree, 0

    def grown(cliques: Tensor) -> Tensor:
        owner, edge = runs(starts[cliques[:, -1]], degree[cliques[:, -1]])
        for j in range(cliques.shape[1] - 1):
            wanted = cliques[owner, j] * num_nodes + edges[edge, 1]
            joined = keys[torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)] == wanted
            owner, edge = owner[joined], edge[joined]
        return torch.cat([cliques[owner], edges[edge, 1:]], dim=1)

    while True:
        size, found, count = cliques.shape[1] + 1, [], 0
        name, advice = f"cliques of {size} nodes", f"Give a max_dim below {size - 1}"
        if size == 3:
            name, advice = "triangles", "Leave them unfilled, thin the graph"
        steps = degree[cliques[:, -1]].cumsum(0) // _STEP
        for start, stop in pairwise([0, *steps.diff().nonzero()[:, 0].tolist(), len(cliques)]):
            found.append(grown(cliques[start:stop]))
            count, entries = count + len(found[-1]), entries + found[-1].numel()
            check_entries(entries, count, name, advice)
        cliques = torch.cat(found)
        yield unique_rows(order[cliques].sort(dim=1).values)[0]


def triangle_boundary(edge_index: Tensor, num_nodes: int) -> tuple[Tensor, SparseMatrix]:
    """The triangles of a multigraph and their ``B_2``."""
    triangles = next(cliques_of(simple_edges(edge_index), num_nodes))
    return triangles, ring_boundary(edge_index, num_nodes, [triangles])


def ring_boundary(edge_index: Tensor, num_nodes: int, rings: Sequence[Tensor]) -> SparseMatrix:
    """``B_2`` of faces that come in blocks ``[faces, corners]``, each oriented as it is listed.

    A side is the first edge on its two nodes, so that faces with a side in common are adjacent.
    """
    import numpy as np  # whose calls cost a small graph a fifth of what torch's do

    (tails, heads), blocks = edge_index.cpu().numpy(), [block.cpu().numpy() for block in rings]
    none = np.zeros(0, np.int64)
    sources = np.concatenate([none, *(block.ravel() for block in blocks)])
    sizes = np.array([b.shape[1] for b in blocks], np.int64).repeat([len(b) for b in blocks])
    owners, following = np.arange(len(sizes)).repeat(sizes), np.arange(1, len(sources) + 1)
    following[sizes.cumsum() - 1] -= sizes
    targets = sources[following]
    keys, wanted = (
        np.minimum(a, b) * num_nodes + np.maximum(a, b)
        for a, b in ((tails, heads), (sources, targets))
    )
    if num_nodes**2 < 10 * len(wanted):  # then a table of all pairs beats a search
        table = np.full(num_nodes**2, len(keys))
        np.minimum.at(table, keys, np.arange(len(keys)))
        edges = table[wanted]
    else:
        order = keys.argsort(kind="stable")
        edges = np.concatenate([order, [len(keys)]])[keys[order].searchsorted(wanted)]
    for at in np.flatnonzero(np.concatenate([keys, [-1]])[edges] != wanted)[:1]:
        raise ValueError(
            f"Face {owners[at]} has a side from node {sources[at]} to node {targets[at]}, but no "
            "edge joins them."
        )
    order = edges.astype(np.min_scalar_type(len(keys))).argsort(kind="stable")
    starts = np.concatenate([[0], np.bincount(edges, minlength=len(keys)).cumsum()])
    parts = starts, owners[order], np.where(tails[edges] == sources, 1, -1)[order]
    bounds, columns, signs = (torch.from_numpy(part).to(edge_index.device) for part in parts)
    return SparseMatrix(bounds, columns, signs, (len(keys), len(sizes)))


def edges_between(
    edge_index: Tensor, num_nodes: int, sources: Tensor, targets: Tensor, along: bool = False
) -> tuple[Tensor, Tensor]:
    """The first edge on each pair of nodes, and its sign: 1 along, -1 against, 0 if there is none.

    With ``along``, an edge that runs from source to target comes before one that runs against.
    """
    if edge_index.shape[1] == 0:
        return torch.zeros_like(sources), torch.zeros_like(sources)

    def key(a: Tensor, b: Tensor) -> Tensor:
        low, high = (a, b) if along else (a.minimum(b), a.maximum(b))
        return torch.add(high, low, alpha=num_nodes)

    def first(a: Tensor, b: Tensor) -> Tensor:
        places = torch.searchsorted(keys, key(a, b)).clamp_max(len(keys) - 1)
        return torch.index_select(order, 0, places)

    def runs_from(a: Tensor, b: Tensor) -> Tensor:
        return torch.eq(tails[edges], a) & torch.eq(heads[edges], b)

    tails, heads = edge_index
    keys, order = torch.sort(key(tails, heads), stable=True)
    edges = first(sources, targets)
    forwards = runs_from(sources, targets)
    if along:
        edges = edges.where(forwards, first(targets, sources))
    return edges, torch.where(forwards, 1, -runs_from(targets, sources).long())
