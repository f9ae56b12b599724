"""Products of complexes."""

from __future__ import annotations

from itertools import accumulate

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.simplices import graph_boundary


def product(
    X: CellComplex | Tensor, Y: CellComplex | Tensor, *, triangulate: bool = False
) -> CellComplex:
    """The product, whose cells are pairs of cells and whose weights are products of weights.

    The k-cells come in blocks: k-cells of ``X`` times nodes of ``Y``, then (k-1)-cells times edges,
    and so on. A block of a signal reshapes to ``[cells of X, cells of Y]``.

    Args:
        X: The first factor.
        Y: The second factor, such as ``circle(24)`` for the hours of a day.
        triangulate: For two graphs: cut each square along the diagonal from its first corner to its
            last. The diagonals are the last edges, of weight one. Square ``i`` becomes faces ``2i``
            and ``2i + 1``, each with its orientation and weight.

    Examples:
        >>> edge = torch.tensor([[0], [1]])
        >>> product(edge, edge).shape, product(edge, edge, triangulate=True).shape
        ((4, 4, 1), (4, 5, 2))
    """
    X, Y = as_complex(X), as_complex(Y)
    if X.device != Y.device:
        raise ValueError(f"X is on {X.device}, but Y is on {Y.device}.")
    dims = range(X.dim + Y.dim + 1)
    weights = {k: w for k in dims if (w := _weights(X, Y, k)) is not None}
    if triangulate:
        return _triangulated(X, Y, weights)
    vertices = {}
    if len(dims) > 1 and all(Z.dim == 0 or Z.vertices(1) is not None for Z in (X, Y)):
        vertices[1] = _edges(X, Y).T
    boundaries = [_boundary(X, Y, k) for k in dims[1:]]
    return CellComplex(X.shape[0] * Y.shape[0], boundaries, vertices=vertices, weights=weights)


def _starts(X: CellComplex, Y: CellComplex, k: int) -> list[int]:
    """Where each block of k-cells starts, by the dimension of its cell of ``Y``."""
    return [0, *accumulate(X.num_cells(k - j) * Y.num_cells(j) for j in range(k + 1))]


def _boundary(X: CellComplex, Y: CellComplex, k: int) -> SparseMatrix:
    """By the product rule, ``B(a x b) = B a x b + (-1)^(dim a) a x B b``."""
    below, above, entries = _starts(X, Y, k - 1), _starts(X, Y, k), []
    for j in range(k + 1):
        first, second = X.incidence(k - j), Y.incidence(j)
        a = torch.arange(first.shape[1], device=X.device)[:, None]
        b = torch.arange(second.shape[1], device=X.device)
        rows = below[j] + first.rows[:, None] * len(b) + b
        columns = above[j] + first.columns[:, None] * len(b) + b
        entries.append((rows, columns, first.values[:, None].expand_as(rows)))
        rows = below[j - 1] + a * second.shape[0] + second.rows
        columns = above[j] + a * len(b) + second.columns
        entries.append((rows, columns, ((-1) ** (k - j) * second.values).expand_as(rows)))
    rows, columns, values = (torch.cat([e[i].flatten() for e in entries]) for i in range(3))
    return SparseMatrix.from_entries(rows, columns, values, (below[-1], above[-1]))


def _weights(X: CellComplex, Y: CellComplex, k: int) -> Tensor | None:
    pairs = [((X, k - j), (Y, j)) for j in range(k + 1) if k - j <= X.dim and j <= Y.dim]
    given = [w for pair in pairs for Z, i in pair if (w := Z.weights(i)) is not None]
    if not given:
        return None

    def filled(Z: CellComplex, i: int) -> Tensor:
        return given[0].new_ones(Z.shape[i]) if (w := Z.weights(i)) is None else w

    return torch.cat([torch.outer(filled(*a), filled(*b)).flatten() for a, b in pairs])


def _edges(X: CellComplex, Y: CellComplex) -> Tensor:
    a, b = (torch.arange(Z.shape[0], device=X.device) for Z in (X, Y))
    along_x = X.edge_index[:, :, None] * len(b) + b
    along_y = a[:, None] * len(b) + Y.edge_index[:, None, :]
    return torch.cat([along_x.flatten(1), along_y.flatten(1)], dim=1)


def _triangulated(X: CellComplex, Y: CellComplex, weights: dict[int, Tensor]) -> CellComplex:
    if (X.dim, Y.dim) != (1, 1):
        raise ValueError(f"triangulate needs two graphs, but got dimensions {X.dim} and {Y.dim}.")
    (x0, x1), (y0, y1) = X.edge_index[:, :, None], Y.edge_index
    a, b = (torch.arange(Z.shape[1], device=X.device) for Z in (X, Y))
    a, width, (_, upright, diagonals) = a[:, None], Y.shape[0], _starts(X, Y, 1)
    first, last = x0 * width + y0, x1 * width + y1
    corners = torch.stack([first, x1 * width + y0, last, first, last, x0 * width + y1], dim=-1)
    edges = torch.cat([_edges(X, Y), torch.stack([first.flatten(), last.flatten()])], dim=1)
    diagonal = diagonals + a * len(b) + b
    lower = [a * width + y0, upright + x1 * len(b) + b, diagonal]
    upper = [diagonal, a * width + y1, upright + x0 * len(b) + b]
    squares = diagonal.numel()
    faces = SparseMatrix.from_entries(
        torch.stack(lower + upper, dim=-1).flatten(),
        torch.arange(6 * squares, device=X.device) // 3,
        edges.new_tensor([1, 1, -1, 1, -1, -1]).repeat(squares),
        (edges.shape[1], 2 * squares),
    )
    if 1 in weights:
        weights[1] = torch.cat([weights[1], weights[1].new_ones(squares)])
    if 2 in weights:
        weights[2] = weights[2].repeat_interleave(2)
    nodes, vertices = X.shape[0] * width, {1: edges.T, 2: corners.reshape(-1, 3)}
    boundaries = [graph_boundary(edges, nodes), faces]
    return CellComplex(nodes, boundaries, vertices=vertices, weights=weights)
