"""Meshes: faces in their own order and winding, and the weights of discrete exterior calculus."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.errors import counted
from torch_gtsp.linalg.sparse import SparseMatrix, runs
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.simplices import as_indices, graph_boundary, ring_boundary, unique_rows

# A right angle, as on any regular grid, has a cotangent of zero, and a weight must be finite.
_LEAST_COTANGENT = 1e-4


def mesh_complex(pos: Any, face: Any) -> CellComplex:
    """A triangle mesh, weighted so that the Hodge decomposition is Helmholtz's.

    Each weight is ``rsqrt`` of the cell's Hodge star: a third of the area round a node, the mean
    cotangent of the angles that face an edge, and one over a face's area. So ``L_0`` is the
    cotangent Laplacian, and a signal on the edges is a flux, as ``nn.Flat`` makes it. Gradients
    reach ``pos``. Results converge as a Delaunay mesh is refined. On any other some cotangents are
    negative: those are raised to a small positive number, with a warning.

    Args:
        pos: The place of each node, ``[nodes, 2]`` or ``[nodes, 3]``.
        face: The corners of each face, ``[3, faces]`` as in PyG. Order and winding are kept. The
            edges are their sides, in lexicographic order and from low to high node.

    Examples:
        >>> X = mesh_complex([[0.0, 0], [2, 0], [1, 2]], [[0], [2], [1]])
        >>> X.vertices(2).tolist(), X.metric(2).round().tolist()
        ([[0, 2, 1]], [2.0])
    """
    pos = torch.as_tensor(pos)
    return with_geometry(faces_complex(face, len(pos) if pos.dim() else 0), pos)


def faces_complex(face: Any, num_nodes: int | None, edges: Tensor | None = None) -> CellComplex:
    """The complex whose top cell ``i`` is column ``i`` of ``face``, on these ``edges`` if any."""
    cells = as_indices(face, "face")
    if cells.dim() != 2 or len(cells) < 2:
        raise ValueError(f"face must be [3, faces], but is {list(cells.shape)}.")
    with torch.inference_mode(False):
        cells = cells.T.clone()
        X, top = CellComplex.from_simplices(cells, num_nodes), cells.shape[1] - 1
        place = unique_rows(cells.sort().values)[1]
        signs = 1 - 2 * ((cells[:, :, None] > cells[:, None, :]).triu().sum((1, 2)) % 2)
        sides = X.incidence(top).T
        owner, entry = runs(sides.starts[place], sides.starts.diff()[place])
        shape = X.shape[top - 1], len(cells)
        values = sides.values[entry] * signs[owner]
        boundaries = [X.incidence(k) for k in range(1, top)]
        boundaries.append(SparseMatrix.from_entries(sides.columns[entry], owner, values, shape))
        vertices = {**X._vertices, top: cells}
        if edges is not None and top > 1:
            vertices[1], n = edges.T, X.shape[0]
            boundaries[:2] = graph_boundary(edges, n), ring_boundary(edges, n, [vertices[2]])
    return CellComplex(X.shape[0], boundaries, vertices=vertices)


def with_geometry(X: CellComplex, pos: Tensor) -> CellComplex:
    """A complex of triangles, with the weights of ``mesh_complex``."""
    corners = X.vertices(2)
    if X.dim != 2 or corners is None or len(corners) == 0:
        raise ValueError(f"A mesh needs triangles, as a face of [3, faces], but this is {X}.")
    check_positions(pos, X)
    for node in (~pos.isfinite().all(1)).nonzero()[:1, 0].tolist():
        raise ValueError(f"pos must be finite, but node {node} is at {pos[node].tolist()}.")
    dtype = pos.dtype if pos.is_floating_point() else torch.get_default_dtype()
    points = torch.nn.functional.pad(pos.double(), (0, 3 - pos.shape[1]))
    sides = points[corners.roll(-1, 1)] - points[corners]
    area = torch.linalg.cross(sides[:, 0], sides[:, 1]).norm(dim=1) / 2
    squares = sides.square().sum(2).sum(1)
    for at in (area <= torch.finfo(dtype).eps * squares / 8).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"Face {at}, on the nodes {corners[at].tolist()}, has no area. Remove it, or move them."
        )
    # By the law of cosines, the angle that faces the side a has the cotangent (b² + c² - a²) / 4A.
    B, (source, target) = X.incidence(2), X.edge_index
    own = (points[target] - points[source]).square().sum(1)[B.rows]
    halves = (squares[B.columns] - 2 * own) / (8 * area[B.columns])
    cotangents = area.new_zeros(X.num_edges).index_add(0, B.rows, halves)
    if negative := int((cotangents < -_LEAST_COTANGENT).sum()):
        warnings.warn(
            f"The mesh is not Delaunay: obtuse angles give {counted(negative, 'edge')} a negative "
            "cotangent, which is raised to nearly zero. Results are less accurate there.",
            stacklevel=3,
        )
    around = area.new_zeros(X.num_nodes).index_add(0, corners.flatten(), area.repeat_interleave(3))
    stars = (
        around.where(around > 0, area.mean()) / 3,
        cotangents.clamp_min(_LEAST_COTANGENT),
        1 / area,
    )
    for k, star in enumerate(stars):
        X = X.with_weights(k, star.rsqrt().to(dtype))
    return X


def check_positions(pos: Tensor, X: CellComplex) -> None:
    """Raise unless ``pos`` has a place in the plane or in space for each node."""
    if not isinstance(pos, Tensor):
        raise TypeError(f"pos must be a tensor with a row for each node, but is {pos!r}.")
    if pos.dim() != 2 or pos.shape[0] != X.shape[0] or pos.shape[1] not in (2, 3):
        raise ValueError(
            f"pos must be [{X.shape[0]}, 2] or [{X.shape[0]}, 3], but is {list(pos.shape)}."
        )
