"""Complexes from points in space."""

from __future__ import annotations

from itertools import chain, combinations
from typing import Any

import torch

from torch_gtsp.topology.complex import CellComplex

_TIE = 1e-9


def delaunay_complex(points: Any) -> CellComplex:
    """The Delaunay triangulation of ``[points, coordinates]``, in which node ``i`` is point ``i``.

    Points that lie on a line or a plane are triangulated within it.

    Examples:
        >>> delaunay_complex([(0, 0), (2, 0), (1, 1), (1, -3)]).shape
        (4, 5, 2)
    """
    coordinates = _coordinates(points)
    simplices = torch.as_tensor(_triangulate(coordinates), dtype=torch.long)
    return _beside(CellComplex.from_simplices(simplices, len(coordinates)), points)


def gabriel_complex(points: Any, *, fill_triangles: bool = True) -> CellComplex:
    """Join two points if no other lies in or on the ball that has them as its diameter.

    Edges are in lexicographic order, low to high node. With ``fill_triangles``, any three joined
    points bound a face.

    Examples:
        >>> gabriel_complex([(0, 0), (1, 0), (0, 1), (1, 1)]).edge_index.T.tolist()
        [[0, 1], [0, 2], [1, 3], [2, 3]]
    """
    import numpy as np
    from scipy.spatial import KDTree

    coordinates = _coordinates(points)
    simplices = np.sort(_triangulate(coordinates), axis=1)
    sides = list(chain.from_iterable(combinations(range(simplices.shape[1]), 2)))
    pairs = np.unique(simplices[:, sides].reshape(-1, 2), axis=0)
    if len(pairs):
        a, b = coordinates[pairs[:, 0]], coordinates[pairs[:, 1]]
        radius = np.linalg.norm(a - b, axis=1) / 2 * (1 + _TIE)
        inside = KDTree(coordinates).query_ball_point((a + b) / 2, radius, return_length=True)
        pairs = pairs[inside <= 2]
    edges = torch.as_tensor(pairs.T, dtype=torch.long)
    return _beside(CellComplex.from_edge_index(edges, len(coordinates), fill_triangles), points)


def _coordinates(points: Any) -> Any:
    """The points, centred and scaled, in coordinates of the flat space that they span."""
    import numpy as np

    given = points.detach().cpu().double() if isinstance(points, torch.Tensor) else points
    array = np.array(np.asarray(given), dtype=float)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(f"points must be [points, coordinates], but is {list(array.shape)}.")
    if not np.isfinite(array).all():
        at = np.flatnonzero(~np.isfinite(array).all(1))[0]
        raise ValueError(f"Coordinates must be finite, but point {at} is {array[at].tolist()}.")
    if len(array) < 2:
        return array[:, :0]
    _, first, place = np.unique(array, axis=0, return_index=True, return_inverse=True)
    twin = first[place.ravel()]
    for at in np.flatnonzero(twin != np.arange(len(array)))[:1]:
        raise ValueError(f"Points must differ, but {twin[at]} and {at} are in the same place.")
    array -= array.mean(0)
    array /= np.abs(array).max()
    _, spread, axes = np.linalg.svd(array, full_matrices=False)
    rank = int((spread > _TIE * spread[0]).sum())
    return array if rank == array.shape[1] else array @ axes[:rank].T


def _triangulate(coordinates: Any) -> Any:
    import numpy as np
    from scipy.spatial import Delaunay

    count, dim = coordinates.shape
    if dim == 0:
        return np.arange(count)[:, None]
    if dim == 1:
        order = np.argsort(coordinates[:, 0])
        return np.stack([order[:-1], order[1:]], axis=1)
    # Above the plane, Qhull splits ties into simplices that needn't meet face to face. Its
    # joggle, which is seeded, breaks the ties first.
    mesh = Delaunay(coordinates, qhull_options="QJ Qbb" if dim > 2 and count > dim + 1 else None)
    for point, _, other in mesh.coplanar[:1]:
        raise ValueError(f"Points {other} and {point} are too close to tell apart. Merge them.")
    return mesh.simplices


def _beside(X: CellComplex, points: Any) -> CellComplex:
    return X.to(points.device) if isinstance(points, torch.Tensor) else X
