"""The rings of a graph, which are its cycles with no chord."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.topology.limits import RAISE_THE_LIMIT, check_entries, max_entries

_Array = np.ndarray[Any, Any]
_STEP = 1 << 20  # nodes in the paths that are tried at once, which bounds the memory
_TABLE_NODES = 4096  # up to here, a table of all pairs takes 16 MB at most
_FEW_EDGES, _FEW_PATHS = 100, 1000  # beyond which NumPy is the quicker
_TRIES_PER_ENTRY = 20  # paths can multiply without ever closing, so they have a limit too


def rings_of(edge_index: Tensor, num_nodes: int, max_size: int) -> list[Tensor]:
    """The rings of each size that occurs, as ``[rings, size]`` in lexicographic order.

    A ring starts at its lowest node, and goes on to the lower of that node's two neighbours.
    Directions, repeats and loops are ignored.
    """
    ends = edge_index.cpu().numpy()
    blocks = _depth_first(ends, max_size) if ends.shape[1] <= _FEW_EDGES else None
    blocks = _breadth_first(ends, num_nodes, max_size) if blocks is None else blocks
    return [torch.from_numpy(block).to(edge_index.device) for block in blocks]


def _depth_first(ends: _Array, max_size: int) -> list[_Array] | None:
    """One path at a time, which on a molecule takes less than a few calls of NumPy do.

    It gives up where the paths are many.
    """
    near: dict[int, set[int]] = defaultdict(set)
    for a, b in ends.T.tolist():
        if a != b:
            near[a].add(b)
            near[b].add(a)
    found, steps = defaultdict(list), 0
    for first in sorted(near):
        around = near.pop(first)
        for node in around:
            near[node].remove(first)
        pending = [([first, node], {node}) for node in sorted(around)[:-1]]
        while pending:
            path, barred = pending.pop()
            if (steps := steps + 1) > _FEW_PATHS:
                return None
            for node in near[path[-1]] - barred:
                if node not in around and len(path) + 1 < max_size:
                    pending.append(([*path, node], barred | near[path[-1]]))
                elif node in around and node > path[1]:
                    found[len(path) + 1].append([*path, node])
    blocks = [np.array(sorted(found[size]), dtype=np.int64) for size in sorted(found)]
    return blocks if sum(block.size for block in blocks) <= max_entries() else None


def _breadth_first(ends: _Array, num_nodes: int, max_size: int) -> list[_Array]:
    """Many paths at a time."""
    graph = _Graph(ends, num_nodes)
    found: dict[int, list[_Array]] = defaultdict(list)
    count = entries = tries = 0
    pending, most_tries = [graph.first_steps()], _TRIES_PER_ENTRY * max_entries()
    while pending:
        paths = pending.pop()
        size, counts = paths.shape[1] + 1, graph.degree[paths[:, -1]]
        work = int(counts.sum()) * size
        if work > _STEP and len(paths) > 1:
            pending += np.array_split(paths, 2)
            continue
        if (tries := tries + work) > most_tries:
            raise ValueError(
                f"Too many paths to try for rings of up to {max_size} nodes: the search passed the "
                f"limit of {most_tries:,} steps. Ask for smaller rings, or {RAISE_THE_LIMIT}."
            )
        longer, closes = graph.extended(paths, counts, last=size == max_size)
        if len(rings := longer[closes & (longer[:, -1] > longer[:, 1])]):
            count, entries = count + len(rings), entries + rings.size
            check_entries(entries, count, "rings", f"Ask for rings of fewer than {max_size} nodes")
            found[size].append(rings)
        if not closes.all():
            pending.append(longer[~closes])
    return [_in_order(graph.nodes[np.concatenate(found[size])]) for size in sorted(found)]


class _Graph:
    """A simple graph, renumbered by falling degree.

    A ring is sought from its first node only. So no path runs through a hub, where d paths would
    each have d ways to go on.
    """

    def __init__(self, ends: _Array, size: int) -> None:
        ends = ends[:, ends[0] != ends[1]]
        self.nodes = np.argsort(-np.bincount(ends.ravel(), minlength=size), kind="stable")
        ends = np.argsort(self.nodes)[ends]
        keys = np.sort((ends * size + ends[::-1]).ravel())
        self.size, self.keys = size, keys[keys != np.append(keys[1:], -1)]
        self.sources, self.targets = np.divmod(self.keys, max(size, 1))
        self.degree = np.bincount(self.sources, minlength=size)
        self.stops = self.degree.cumsum()
        self.table = None
        if size <= _TABLE_NODES:
            self.table = np.zeros(size * size, dtype=bool)
            self.table[self.keys] = True

    def joined(self, first: _Array, second: _Array) -> _Array:
        """Whether each pair of nodes has an edge."""
        keys = first * self.size + second
        if self.table is not None:
            return np.asarray(self.table[keys])
        return np.asarray(self.keys.take(np.searchsorted(self.keys, keys), mode="clip") == keys)

    def first_steps(self) -> _Array:
        """The edges by which a ring can leave its first node, and come back by a later one."""
        kept = (self.targets[:-1] > self.sources[:-1]) & (self.sources[:-1] == self.sources[1:])
        return np.stack([self.sources[:-1][kept], self.targets[:-1][kept]], axis=1)

    def extended(self, paths: _Array, counts: _Array, last: bool) -> tuple[_Array, _Array]:
        """The chordless paths that are one node longer, and whether each closes to a ring.

        ``counts`` are the degrees of the paths' last nodes. The ``last`` step keeps only rings.
        """
        owner = np.repeat(np.arange(len(paths)), counts)
        shifts = self.stops[paths[:, -1]] - counts.cumsum()
        new = self.targets[np.arange(len(owner)) + shifts[owner]]
        kept = np.flatnonzero((new > paths[:, int(last)][owner]) & (new != paths[:, -2][owner]))
        owner, new = owner[kept], new[kept]
        closes = self.joined(paths[:, 0][owner], new)
        if last:
            owner, new, closes = owner[closes], new[closes], closes[closes]
        longer = np.concatenate([paths.take(owner, axis=0), new[:, None]], axis=1)
        chordless = ~self.joined(longer[:, 1:-2], new[:, None]).any(axis=1)
        return longer[chordless], closes[chordless]


def _in_order(rings: _Array) -> _Array:
    rows, size = np.arange(len(rings)), rings.shape[1]
    start = rings.argmin(axis=1)
    way = np.where(rings[rows, (start + 1) % size] < rings[rows, start - 1], 1, -1)
    rings = rings[rows[:, None], (start[:, None] + way[:, None] * np.arange(size)) % size]
    return np.asarray(rings[np.lexsort(rings.T[::-1])])
