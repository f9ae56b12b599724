"""The standard spaces."""

from __future__ import annotations

from itertools import combinations

import torch

from torch_gtsp.errors import whole_number
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.simplices import graph_boundary


def circle(edges: int = 3) -> CellComplex:
    """The cycle whose edge ``i`` runs from node ``i`` to the next. One edge makes a loop."""
    nodes = torch.arange(whole_number(edges, "edges", 1))
    return CellComplex.from_edge_index(torch.stack([nodes, nodes.roll(-1)]))


def sphere(dim: int = 2) -> CellComplex:
    """The sphere of a dimension, as the boundary of a simplex."""
    return CellComplex.from_simplices(combinations(range(whole_number(dim, "dim", 0) + 2), dim + 1))


def torus(rows: int = 3, columns: int | None = None, *, simplicial: bool = False) -> CellComplex:
    """A grid of squares with opposite sides joined, in the order of ``product(circle, circle)``.

    ``columns`` defaults to ``rows``. With ``simplicial``, each square is two triangles and cells
    are in lexicographic order, which takes at least three rows and columns.

    Examples:
        >>> torus(4).shape
        (16, 32, 16)
    """
    return _glued_grid(rows, columns, twisted=False, simplicial=simplicial)


def klein_bottle(
    rows: int = 3, columns: int | None = None, *, simplicial: bool = False
) -> CellComplex:
    """The grid of ``torus``, with its last row joined to the mirror image of the first."""
    return _glued_grid(rows, columns, twisted=True, simplicial=simplicial)


def projective_plane(*, simplicial: bool = False) -> CellComplex:
    """Two triangles on two nodes, or with ``simplicial``, half an icosahedron on six."""
    if simplicial:
        cap = [(i, (i + 1) % 5, 5) for i in range(5)]
        band = [(i, (i + 1) % 5, (i + 3) % 5) for i in range(5)]
        return CellComplex.from_simplices(cap + band)
    edges = torch.tensor([[0, 0, 0], [1, 1, 0]])
    faces = SparseMatrix.convert([[-1, 1], [1, -1], [1, 1]])
    return CellComplex(2, [graph_boundary(edges, 2), faces], vertices={1: edges.T})


def _glued_grid(rows: int, columns: int | None, *, twisted: bool, simplicial: bool) -> CellComplex:
    least = 3 if simplicial else 1
    rows = whole_number(rows, "rows", least)
    columns = rows if columns is None else whole_number(columns, "columns", least)
    count = rows * columns
    node = torch.arange(count)
    grid = node.reshape(rows, columns)
    seam = grid[:1, -grid[0] % columns] if twisted else grid[:1]
    below = torch.cat([grid[1:], seam])
    right, opposite = grid.roll(-1, 1).flatten(), below.roll(-1, 1).flatten()
    down = below.flatten()
    if simplicial:
        halves = [torch.stack([node, middle, opposite], dim=1) for middle in (down, right)]
        return CellComplex.from_simplices(torch.cat(halves))
    edges = torch.stack([node.repeat(2), torch.cat([down, right])])
    mirrored = (node >= count - columns) & twisted
    bottom = count + torch.where(mirrored, opposite, down)
    one = torch.ones_like(node)
    faces = SparseMatrix.from_entries(
        torch.cat([node, bottom, right, count + node]),
        node.repeat(4),
        torch.cat([one, torch.where(mirrored, -1, 1), -one, -one]),
        (2 * count, count),
    )
    return CellComplex(count, [graph_boundary(edges, count), faces], vertices={1: edges.T})
