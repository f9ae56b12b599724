"""Who is next to whom: neighbourhoods of edges, and the pairs of edges that may be alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.topology import CellComplex

_REACH = 8  # partners that an edge gets on each side at a node, so a hub costs no square
PAIR_KINDS = 4


class Neighbourhoods:
    """Finds the edges nearest to an edge."""

    def __init__(self, X: CellComplex) -> None:
        self.ends = X.edge_index.numpy()
        self.star = X.incidence(1).abs().to_scipy()

    def around(
        self, edge: int, count: int, random: np.random.Generator | None = None
    ) -> np.ndarray:
        """``count`` edges, breadth first from ``edge``, and elsewhere if its component ends."""
        total = self.ends.shape[1]
        if count >= total:
            return np.roll(np.arange(total), -edge)
        random = random or np.random.default_rng(0)
        found = ring = np.array([edge])
        while len(found) < count:
            ring = np.setdiff1d(self.star[np.unique(self.ends[:, ring])].indices, found)
            if len(ring) == 0:
                ring = np.setdiff1d(random.integers(total, size=1), found)
            found = np.concatenate([found, random.permutation(ring)])
        return found[:count]


@dataclass(frozen=True)
class Subgraph:
    """Some edges of a graph, with their nodes renumbered.

    Attributes:
        edges: Which edges of the graph these are.
        ends: Their sources and targets, ``[2, edges]``.
        whole: For each node, whether all its edges are here.
        opposite: For each edge, one that runs the other way, or itself.
        pairs: Edges that touch, ``[2, pairs]``.
        kind: For each pair: 0 opposite, 1 head to tail, 2 same tail, 3 same head.
        junction: The node where each pair touches.
        closed: Whether a third edge makes a triangle of each pair.
    """

    edges: Tensor
    ends: Tensor
    whole: Tensor
    opposite: Tensor
    pairs: Tensor
    kind: Tensor
    junction: Tensor
    closed: Tensor

    @classmethod
    def of(cls, X: CellComplex, edges: Tensor | None = None) -> Subgraph:
        edges = torch.arange(X.shape[1]) if edges is None else edges
        nodes, ends = X.edge_index[:, edges].unique(return_inverse=True)
        whole = ends.flatten().bincount() == X.edge_index.flatten().bincount()[nodes]
        keys, by_key = (ends[0] * len(nodes) + ends[1]).sort()

        def find(source: Tensor, target: Tensor) -> Tensor:
            wanted = source * len(nodes) + target
            at = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
            return torch.where(keys[at] == wanted, by_key[at], -1)

        count = len(edges)
        opposite = find(ends[1], ends[0])
        node, by_node = ends.flatten().sort(stable=True)
        slots = torch.cat(
            [
                torch.stack([by_node[:-step], by_node[step:]])[:, node[:-step] == node[step:]]
                for step in range(1, _REACH + 1)
            ],
            dim=1,
        )
        pairs, side = slots % count, slots // count
        far = ends[1 - side, pairs]
        kind = torch.where(side[0] != side[1], 1, 2 + side[0])
        touching = (pairs[0] != pairs[1]) & ~((kind == 1) & (far[0] == far[1]))
        closed = (find(far[0], far[1]) >= 0) | (find(far[1], far[0]) >= 0)
        twins = (opposite > torch.arange(count)).nonzero()[:, 0]
        return cls(
            edges,
            ends,
            whole,
            opposite.where(opposite >= 0, torch.arange(count)),
            torch.cat([torch.stack([twins, opposite[twins]]), pairs[:, touching]], dim=1),
            torch.cat([torch.zeros_like(twins), kind[touching]]),
            torch.cat([ends[0, twins], ends.flatten()[slots[0, touching]]]),
            torch.cat([torch.zeros_like(twins).bool(), closed[touching]]),
        )
