"""The lightest set of edges whose ends are given checks, by minimum-weight matching.

PyMatching rounds weights to 24 bits of the largest, so one very heavy edge would make the light
ones all alike. Weights of a wide range are therefore matched under several ceilings.
"""

from __future__ import annotations

from fractions import Fraction
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix

_Array = np.ndarray[Any, Any]
_STEP = 2.0**10  # between ceilings, which leaves 14 bits for the weights just above the next one
_SPAN = 2.0**18  # of the weights in one pattern, beyond which no one ceiling suits them all


class Matcher:
    """Decodes for a matrix of ones with at most two in a column."""

    def __init__(self, checks: SparseMatrix, weights: Tensor | None) -> None:
        try:
            from pymatching import Matching
        except ImportError as error:
            raise ImportError(
                "Decoding needs PyMatching: pip install pymatching. It has no wheel for Linux on "
                "Arm, where pip builds it with CMake and a C++ compiler."
            ) from error
        self.checks = checks.to_scipy().tocsc()
        w = np.ones(checks.shape[1]) if weights is None else weights.double().numpy(force=True)
        self.weights, ceilings = w.copy(), [w.max()]
        while ceilings[-1] > _STEP * w.min():
            # The next weight down, so that an empty stretch of the range costs nothing.
            ceilings.append(min(ceilings[-1] / _STEP, _STEP * w[w < ceilings[-1] / _STEP].max()))
        self.matchings = [
            Matching.from_check_matrix(
                self.checks, weights=np.minimum(w, top) / top, use_virtual_boundary_node=True
            )
            for top in ceilings
        ]

    def __call__(self, syndromes: _Array) -> _Array | None:
        """Flips ``[shots, edges]`` for bytes ``[shots, checks]``, or ``None`` if some have none."""
        try:
            best: _Array = self.matchings[0].decode_batch(syndromes)
        except ValueError:
            return None
        if len(self.matchings) == 1:
            return best
        for matching in self.matchings[1:]:
            for flips, other in zip(best, matching.decode_batch(syndromes), strict=True):
                # The edges that both share cancel, however heavy they are.
                if self.weights[other > flips].sum() < self.weights[other < flips].sum():
                    flips[:] = other
        for flips, syndrome in zip(best, syndromes, strict=True):
            used = self.weights[flips > 0]
            if len(used) and used.max() > _SPAN * used.min():
                flips[:] = self._exactly(syndrome)
        return best

    def _exactly(self, syndrome: _Array) -> _Array:
        """Edmonds and Johnson's way, in whole numbers: match the checks along shortest paths."""
        import networkx as nx

        outside, graph = self.checks.shape[0], nx.Graph()
        exact = [Fraction(float(weight)) for weight in self.weights]
        unit = max(weight.denominator for weight in exact)
        for edge in np.argsort(-self.weights).tolist():  # of parallel edges, the lightest stays
            ends = self.checks.indices[self.checks.indptr[edge] : self.checks.indptr[edge + 1]]
            first, second = (*ends.tolist(), outside, outside)[:2]
            graph.add_edge(first, second, weight=int(exact[edge] * unit), edge=edge)
        failed = np.flatnonzero(syndrome).tolist()
        failed += [outside] * (len(failed) % 2)
        routes = {check: nx.single_source_dijkstra(graph, check) for check in failed}
        pairs = nx.Graph()
        for a, b in combinations(failed, 2):
            if b in routes[a][0]:
                pairs.add_edge(a, b, weight=-routes[a][0][b])
        flips = np.zeros(len(self.weights), np.uint8)
        for a, b in nx.max_weight_matching(pairs, maxcardinality=True):
            for step in pairwise(routes[a][1][b]):
                flips[graph.edges[step]["edge"]] ^= 1
        return flips
