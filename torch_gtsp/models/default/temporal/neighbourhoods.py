"""The edges that are nearest to an edge."""

from __future__ import annotations

import numpy as np

from torch_gtsp.topology import CellComplex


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
