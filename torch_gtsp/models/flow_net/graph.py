"""What ``FlowNet`` needs to know of a graph: which edges touch, and which lie near each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torch_gtsp.topology import CellComplex

PAIR_KINDS = 4
TWINS, IN_LINE = 0, 1
_JUNCTION = 12  # a node with more edges is a hub, whose pairs would cost the square of its degree


@dataclass(frozen=True)
class Adjacency:
    """The edges that touch.

    Attributes:
        twin: For each edge, the only other one between the same nodes, or else itself.
        pairs: Twins, and edges that meet at a node that is no hub, ``[2, pairs]``.
        kind: For each pair: 0 twins, 1 head to tail, 2 the same tail, 3 the same head.
        sign: For each pair, -1 if one edge has to be turned round to run as the other does.
    """

    twin: Tensor
    pairs: Tensor
    kind: Tensor
    sign: Tensor

    @classmethod
    def of(cls, X: CellComplex) -> Adjacency:
        """The adjacency of a complex's edges, which the complex keeps."""
        return X.cached("flow_net adjacency", lambda: cls._build(X.edge_index))

    @classmethod
    def _build(cls, ends: Tensor) -> Adjacency:
        count, link = ends.shape[1], links(ends)
        twins = _in_groups(link, 2)
        slots = _in_groups(ends.flatten(), _JUNCTION)
        slots = slots[:, link[slots[0] % count] != link[slots[1] % count]]
        side = slots // count
        kind = torch.where(side[0] != side[1], IN_LINE, 2 + side[0])
        along = torch.cat([ends[0, twins[0]] == ends[0, twins[1]], kind == IN_LINE])
        twin = torch.arange(count, device=ends.device)
        twin[twins] = twins.flip(0)
        return cls(
            twin,
            torch.cat([twins, slots % count], 1),
            torch.cat([torch.full_like(twins[0], TWINS), kind]),
            2 * along - 1,
        )


def links(ends: Tensor) -> Tensor:
    """A number for each edge, which those between the same two nodes share."""
    found: Tensor = (ends.amin(0) * (ends.max() + 1) + ends.amax(0)).unique(return_inverse=True)[1]
    return found


def patch(X: CellComplex, edge: int, count: int) -> tuple[CellComplex, Tensor, Tensor]:
    """The graph among the nodes nearest to an edge, up to ``count`` edges.

    Returns:
        The graph, which edges of ``X`` it has, and for each of its nodes whether it has all of its.
    """
    ends, star = X.edge_index.cpu(), X.incidence(1).abs().to_scipy()
    distance = dijkstra(
        star @ star.T, unweighted=True, indices=ends[:, edge].numpy(), min_only=True
    )
    after = (np.arange(X.num_nodes) - int(ends[0, edge])) % X.num_nodes
    rank = torch.from_numpy(np.lexsort([after, distance]).argsort())
    edges = rank[ends].amax(0).argsort(stable=True)[:count].sort().values
    nodes, inner = ends[:, edges].unique(return_inverse=True)
    interior = inner.flatten().bincount() == ends.flatten().bincount()[nodes]
    return (
        CellComplex.from_edge_index(inner).to(X.device),
        edges.to(X.device),
        interior.to(X.device),
    )


def _in_groups(group: Tensor, largest: int) -> Tensor:
    """Each two places with the same number, unless more than ``largest`` have it."""
    group, order = group.sort(stable=True)
    small = group.bincount()[group] <= largest
    group, order = group[small], order[small]
    found = [
        torch.stack([order[:-step], order[step:]])[:, group[:-step] == group[step:]]
        for step in range(1, largest)
    ]
    return torch.cat(found, 1)
