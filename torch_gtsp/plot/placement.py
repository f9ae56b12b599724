"""Where to draw nodes whose positions are not known."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array, csgraph
from scipy.spatial.distance import cdist
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.plot.canvas import Floats, check_network

_PIVOTS = 40
_MOST_TO_REFINE = 500


def layout(flows: Flows) -> Tensor:
    """The nodes' positions, ``[nodes, 2]``: the known ones, or ones that mimic graph distances.

    Pivot MDS (Brandes and Pich) takes time in proportion to the edges. Small components are then
    refined by stress majorisation. The result is the same on every call.
    """
    check_network(flows)
    if flows.positions is not None:
        return flows.positions
    count, (source, target) = len(flows.nodes), flows.edge_index.cpu().numpy().astype(np.int32)
    graph = coo_array((np.ones(len(source)), (source, target)), (count, count)).tocsr()
    _, component = csgraph.connected_components(graph, directed=False)
    order = component.argsort(kind="stable")
    graph, stops = graph[order][:, order], np.bincount(component).cumsum()
    generator = np.random.default_rng(0)
    pieces = [
        _circle(stop - start)
        if stop - start <= 3
        else _place(graph[start:stop, start:stop], generator)
        for start, stop in zip([0, *stops[:-1]], stops, strict=True)
    ]
    return torch.from_numpy(np.concatenate(_pack(pieces))[order.argsort()])


def _circle(count: int) -> Floats:
    angle = 2 * np.pi * np.arange(count) / count
    return np.stack([-0.55 * np.cos(angle), 0.55 * np.sin(angle)], axis=1)


def _place(graph: Any, generator: np.random.Generator) -> Floats:
    count = graph.shape[0]

    def hops(node: int | None) -> Any:
        return csgraph.dijkstra(graph, directed=False, indices=node, unweighted=True)

    if count <= _MOST_TO_REFINE:
        distances = hops(None)
    else:
        rows = [hops(0)]
        while len(rows) < _PIVOTS:
            rows.append(hops(int(np.min(rows, axis=0).argmax())))
        distances = np.array(rows)
    if distances.max() == 1:
        return _circle(count)
    centred = distances**2
    for axis in (0, 1):
        centred -= centred.mean(axis, keepdims=True)
    _, strength, axes = np.linalg.svd(centred, full_matrices=False)
    points = axes[:2].T * np.sqrt(strength[:2])
    points *= distances.max() / np.ptp(points, axis=0).max()
    # Leaves of one node are equally far from everything, and would share a point.
    points += generator.normal(scale=0.15, size=points.shape)
    return _relax(points, distances) if count <= _MOST_TO_REFINE else np.asarray(points)


def _relax(points: Floats, distances: Floats) -> Floats:
    weights = np.where(distances > 0, 1 / np.maximum(distances, 1) ** 2, 0)
    inverse = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / len(points))
    for _ in range(60):
        pull = weights * distances / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pull.sum(1, keepdims=True) * points - pull @ points)
    return points


def _pack(pieces: list[Floats]) -> list[Floats]:
    """Set the components side by side in rows, the tallest first."""
    sizes = np.array([np.ptp(piece, axis=0) + 1 for piece in pieces])
    width = max(sizes[:, 0].max(), np.sqrt(sizes.prod(1).sum()) * 1.2)
    placed, x, top, row_height = list(pieces), 0.0, 0.0, 0.0
    for i in (-sizes[:, 1]).argsort(kind="stable"):
        if x + sizes[i, 0] > width:
            x, top, row_height = 0.0, top - row_height, 0.0
        placed[i] = pieces[i] - [pieces[i][:, 0].min() - x, pieces[i][:, 1].max() - top]
        x, row_height = x + sizes[i, 0], max(row_height, sizes[i, 1])
    return placed
