"""Shortest cycles over ``Z/2``, where each cell meets at most two checks and so acts as an edge."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix

_LARGEST_COVER = 2 * 10**6  # edges
_MOST_CLASSES = 2**10


def odd_part(matrix: SparseMatrix) -> SparseMatrix:
    """The matrix modulo two."""
    return SparseMatrix.from_entries(matrix.rows, matrix.columns, matrix.values % 2, matrix.shape)


def is_graphlike(checks: SparseMatrix) -> bool:
    """Whether no column of a matrix of ones has more than two."""
    return bool((checks.T.starts.diff() <= 2).all())


class LabelledGraph:
    """The graph of a check matrix. A cycle's class is the exclusive or of its edges' labels.

    Loose ends go to one more node, which needs no check: the others imply it.

    Args:
        checks: A graphlike matrix of ones.
        readers: Each row reads one bit of a cycle's class.
    """

    def __init__(self, checks: SparseMatrix, readers: SparseMatrix) -> None:
        outside, self.bits = checks.shape[0], readers.shape[0]
        self.nodes = outside + 1
        self.ends = [(*column, outside, outside)[:2] for column in _columns(checks)]
        self.labels = list(map(frozenset, _columns(readers)))
        # A cycle outside the zero class has a labelled edge, so it passes one of these.
        self.sources = sorted({a for (a, _), v in zip(self.ends, self.labels, strict=True) if v})

    def shortest_essential(self) -> int:
        """The fewest edges in a cycle outside the zero class, of which there must be one."""
        neighbours: list[list[tuple[int, frozenset[int]]]] = [[] for _ in range(self.nodes)]
        for (a, b), label in zip(self.ends, self.labels, strict=True):
            neighbours[a].append((b, label))
            neighbours[b].append((a, label))
        best, done = len(self.ends), set()
        for source in self.sources:
            seen, level, depth = {source: (0, frozenset[int]())}, [source], 0
            while level and 2 * depth + 1 < best:
                following = []
                for node in level:
                    so_far = seen[node][1]
                    for other, own in neighbours[node]:
                        label = so_far ^ own if own else so_far
                        if other not in seen:
                            if other not in done:
                                seen[other] = depth + 1, label
                                following.append(other)
                        elif seen[other][1] != label:
                            best = min(best, depth + 1 + seen[other][0])
                level, depth = following, depth + 1
            done.add(source)
        return best

    @property
    def has_small_cover(self) -> bool:
        classes = 1 << self.bits
        return classes <= _MOST_CLASSES and classes * len(self.ends) <= _LARGEST_COVER

    def lightest(self, target: int, costs: Tensor) -> Tensor:
        """The cheapest cycle of a class, as zeros and ones.

        A closed walk of class h is a path from ``(v, 0)`` to ``(v, h)`` in the cover whose nodes
        are pairs of a node and a class. The cheapest cycle is a sum of cheapest closed walks.
        """
        import numpy as np
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        classes, cost = np.arange(1 << self.bits), costs.detach().cpu().numpy()
        edge_of: dict[tuple[int, ...], int] = {}
        for edge in np.argsort(cost, kind="stable").tolist():
            bits = sum(1 << bit for bit in self.labels[edge])
            edge_of.setdefault((*sorted(self.ends[edge]), bits), edge)
        a, b, label = np.array(list(edge_of)).T[:, :, None]
        ends = (a << self.bits | classes).ravel(), (b << self.bits | classes ^ label).ravel()
        prices = cost[list(edge_of.values())].repeat(len(classes))
        cover = csr_array((prices, ends), shape=(self.nodes << self.bits,) * 2)
        walks, home = np.full(len(classes), np.inf), np.zeros_like(classes)
        for source in self.sources:
            first = source << self.bits
            far = dijkstra(cover, directed=False, indices=first, limit=walks[target])
            better = far[first + classes] < walks
            walks[better], home[better] = far[first + classes][better], source
        total, last = np.where(classes == 0, 0, np.inf), np.zeros_like(classes)
        for walk in classes[1:]:
            better = total[classes ^ walk] + walks[walk] < total
            total[better], last[better] = (total[classes ^ walk] + walks[walk])[better], walk
        cycle = np.zeros(len(cost), dtype=np.int64)
        while target:
            walk = last[target]
            first, target = home[walk] << self.bits, target ^ walk
            before = dijkstra(cover, directed=False, indices=first, return_predecessors=True)[1]
            at = first + walk
            while at != first:
                pair = sorted((at >> self.bits, before[at] >> self.bits))
                cycle[edge_of[(*pair, (at ^ before[at]) % len(classes))]] ^= 1
                at = before[at]
        return torch.from_numpy(cycle).to(costs.device)


def _columns(matrix: SparseMatrix) -> list[list[int]]:
    rows = matrix.T.columns.tolist()
    return [rows[start:end] for start, end in pairwise(matrix.T.starts.tolist())]
