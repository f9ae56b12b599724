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
_TRIES_PER_ENTRY = 20  # paths can multiply without ever closing, so they have a limit too


def rings_of(edge_index: Tensor, num_nodes: int, max_size: int) -> list[Tensor]:
    """The rings of each size that occurs, as ``[rings, size]`` in lexicographic order.

    A ring starts at its lowest node, and goes on to the lower of that node's two neighbours.
    Directions, repeats and loops are ignored.
    """
    graph = _Graph(edge_index.cpu().numpy(), num_nodes)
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
    blocks = (_in_order(graph.nodes[np.concatenate(found[size])]) for size in sorted(found))
    return [torch.from_numpy(block).to(edge_index.device) for block in blocks]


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
    return rings.take(np.lexsort(rings.T[::-1]), axis=0)
