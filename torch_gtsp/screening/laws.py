"""The linear laws that a table keeps: balance at nodes, and sums of zero around cycles.

A law that holds vouches for its readings. One that is broken blames a reading if a single
correction mends all its laws, as in the measurement test of data reconciliation.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    Integers,
    count,
    median,
    quantiles,
    without,
)

_SIGMAS = 8  # a law is broken beyond this many standard deviations of its usual residual
_LEAST = 0.02  # and beyond this part of its flows' spread, or in a static table their size
_TIGHT = 0.02  # the greatest usual residual of a law, as a part of the flow through it
_FEWEST = 8  # steps that show that a law holds; in a static table, half as many laws
_CYCLES = 3  # are tested through each edge
_SAMPLE = 400  # steps, or edges, on which laws are tried


@dataclass(frozen=True)
class Laws:
    """Laws of the form ``matrix @ x = offset``, each with its tolerance.

    Attributes:
        matrix: The sign of each edge in each law, ``[laws, edges]``.
        names: The kind of each law, and its nodes.
        offset: The usual residual, such as a steady demand, ``[laws, 1]``.
        tolerance: The greatest residual that counts as none.
        throughput: The usual sum of the sizes of the flows. Above it the tolerance grows.
        general: Whether nearly all laws of its kind hold, so that a breach is worth a report.
    """

    matrix: sparse.csr_array
    names: list[tuple[str, tuple[int, ...]]]
    offset: Floats
    tolerance: Floats
    throughput: Floats
    general: Booleans

    def residuals(self, x: Floats) -> tuple[Floats, Floats]:
        """Each law's residual at each step, NaN where it lacks a reading, and its tolerance."""
        growth = np.fmax(abs(self.matrix) @ np.abs(x) / self.throughput, 1)
        return self.matrix @ x - self.offset, self.tolerance * growth

    def evidence(self, x: Floats) -> Floats:
        """For each cell, the error that intact laws leave room for."""
        residual, tolerance = self.residuals(x)
        return self._to_edges(np.where(np.abs(residual) <= tolerance, tolerance**-2, 0)) ** -0.5

    def corrections(self, x: Floats) -> Floats:
        """What to take from a reading to mend two or more laws and break none; else NaN."""
        residual, tolerance = self.residuals(x)
        score = np.nan_to_num(residual / tolerance)
        weight = np.where(np.isnan(residual), 0, 1 / tolerance)
        pull, precision = self.matrix.T @ (weight * score), self._to_edges(weight**2)
        before = self._to_edges(score**2)
        after = before - pull**2 / precision
        mends = (self._to_edges(np.abs(score) > 2) >= 2) & (after < 1 + 1e-12 * before)
        large = np.abs(pull / precision) > _LEAST * np.abs(x)
        return without(pull / precision, ~(mends & (large | (x.shape[1] > 1))))

    def dead(self, x: Floats) -> Booleans:
        """The only zero of a broken law, on an edge that mostly flows and keeps no other law."""
        residual, tolerance = self.residuals(x)
        zero = (x == 0) & (median(np.abs(x)) > 0)
        broken = (np.abs(residual) > 2 * tolerance) & (abs(self.matrix) @ zero.astype(float) == 1)
        return np.asarray(zero & (self._to_edges(broken) > 0) & np.isinf(self.evidence(x)))

    def rivals(self, score: Floats) -> Floats:
        """For each cell that has a ``score``, the best of any other edge in its laws, or NaN."""
        best = np.full(score.shape, np.nan)
        members, laws = abs(self.matrix), abs(self.matrix).T.tocsr()
        shared = self._to_edges(members @ (~np.isnan(score)).astype(float) > 1) > 0
        for edge in np.flatnonzero((shared & ~np.isnan(score)).any(1)):
            others = np.setdiff1d(members[laws[[edge]].indices].indices, [edge])
            best[edge] = np.fmax.reduce(score[others])
        return best

    def implied(self, x: Floats) -> Floats:
        """The value of each empty cell that is all that some law lacks; else NaN."""
        lone = abs(self.matrix) @ np.isnan(x).astype(float) == 1
        weight = lone / self.tolerance**2
        residual = self.matrix @ np.nan_to_num(x) - self.offset
        return without(
            -(self.matrix.T @ (weight * residual)) / self._to_edges(weight), ~np.isnan(x)
        )

    def _to_edges(self, values: Floats | Booleans) -> Floats:
        return np.asarray(abs(self.matrix).T @ values.astype(float))


def find_laws(x: Floats, ends: Integers, metered: Booleans, resolution: float) -> Laws:
    """The laws that ``[edges, steps]`` keeps. ``resolution`` is that to which it is rounded."""
    sample = x[:, :: 1 + x.shape[1] // _SAMPLE] if count(x).mean() > 0.5 * x.shape[1] else x
    edges = np.flatnonzero(metered & (ends[0] != ends[1]))
    families = [_that_hold(*_balances(ends, metered), sample, resolution)]
    for short in (True, False):
        for some in (edges[:: 1 + len(edges) // _SAMPLE], edges):
            laws = _that_hold(*_cycles(ends, edges, some, short), sample, resolution)
            if len(some) == len(edges) or not laws.names:
                break
        families.append(laws)
    return Laws(
        sparse.vstack([laws.matrix for laws in families], format="csr"),
        [name for laws in families for name in laws.names],
        *(
            np.concatenate([getattr(laws, field) for laws in families])
            for field in ("offset", "tolerance", "throughput", "general")
        ),
    )


def _that_hold(
    matrix: sparse.csr_array, names: list[tuple[str, tuple[int, ...]]], x: Floats, resolution: float
) -> Laws:
    """Those of one family of laws that hold, on their own evidence or on the family's."""
    members = np.diff(matrix.indptr)[:, None]
    rounding = resolution * members / 2
    through = abs(matrix) @ np.abs(x)
    idle = ~(through > 10 * rounding) | (members < 2)  # such a law holds whatever the network
    residual, through = without(matrix @ x, idle), median(without(through, idle))
    if x.shape[1] < _FEWEST:
        offset, miss = np.zeros_like(through), median(np.abs(residual))
        tolerance, share = _common_tolerance(miss, through, rounding)
        holds, breaches = ~np.isnan(tolerance), (miss > tolerance).sum()
        # Where many nodes don't balance, they are the network's sources and sinks.
        general = np.full(through.shape, share >= 0.97 or (share >= 0.6 and breaches <= 4))
    else:
        offset = median(residual)
        noise = quantiles(np.abs(residual - offset), [0.68])[0]
        low, high = quantiles(x, [0.16, 0.84])
        spread = np.nan_to_num(high - low) / 2
        # The largest flow can't cancel by itself, so it is the rest that a law has to explain.
        largest = (abs(matrix) * spread.T).max(axis=1).toarray().reshape(-1, 1)
        spread = np.minimum(largest, abs(matrix) @ spread - largest)
        balanced = (np.abs(offset) <= noise + rounding) & (noise < _TIGHT * through)
        holds = (count(residual) >= _FEWEST) & (balanced | (_SIGMAS * noise < spread))
        tolerance = np.maximum(_SIGMAS * noise, _LEAST * spread + rounding) + 1e-9 * through
        general = holds
        if names and names[0][0] == "border":  # here a steady difference is a disagreement too
            common, share = _common_tolerance(median(np.abs(residual)), through, rounding)
            if share >= 0.5:
                apart = ~(holds & (np.abs(offset) <= tolerance)) & ~np.isnan(common)
                common = np.maximum(common, _LEAST * through)
                offset, tolerance = np.where(apart, 0, offset), np.where(apart, common, tolerance)
                holds = general = holds | apart
    kept = np.flatnonzero(holds)
    parts = offset[kept], tolerance[kept], through[kept], general[kept]
    return Laws(matrix[kept], [names[law] for law in kept], *parts)


def _common_tolerance(miss: Floats, through: Floats, rounding: Floats) -> tuple[Floats, float]:
    """A tolerance from a whole family's residuals, NaN if it fails, and the share that holds."""
    tested = ~np.isnan(miss)
    exact = rounding + 1e-6 * through
    noise = 1.48 * median((miss / through).reshape(-1))
    # Sources and sinks may be many. But the looser the law, the more often it holds by chance.
    for tolerance, least in ((exact, 0.4), (exact + 0.6 * _SIGMAS * noise * through, 0.75)):
        held = int((miss <= tolerance).sum())
        if held >= max(_FEWEST / 2, least * tested.sum()) and (least < 0.5 or noise < _TIGHT):
            return tolerance, held / tested.sum()
    return np.full(miss.shape, np.nan), 0.0


def _balances(
    ends: Integers, metered: Booleans
) -> tuple[sparse.csr_array, list[tuple[str, tuple[int, ...]]]]:
    """Inflow less outflow. Nodes that an edge with no meter joins count as one."""
    nodes = int(ends.max()) + 1
    joined = sparse.coo_array((np.ones((~metered).sum()), ends[:, ~metered]), (nodes, nodes))
    groups, group = connected_components(joined, directed=False)
    edges = np.flatnonzero(group[ends[0]] != group[ends[1]])
    places = group[ends[:, edges]].ravel(), np.tile(edges, 2)
    signs = np.repeat([-1.0, 1.0], len(edges))
    inside: list[list[int]] = [[] for _ in range(groups)]
    for node, owner in enumerate(group.tolist()):
        inside[owner].append(node)
    matrix = sparse.csr_array((signs, places), (groups, len(metered)))
    return matrix, [("node", tuple(members)) for members in inside]


def _cycles(
    ends: Integers, edges: Integers, through: Integers, short: bool
) -> tuple[sparse.csr_array, list[tuple[str, tuple[int, ...]]]]:
    """Cycles of ``edges`` through each of ``through``: of two edges if ``short``, else longer."""
    pairs = ends.T.tolist()
    way: dict[int, dict[int, tuple[int, int]]] = defaultdict(dict)  # an edge, and its sign
    for edge in edges[::-1].tolist():
        a, b = pairs[edge]
        way[a][b], way[b][a] = (edge, 1), (edge, -1)
    found = {}
    for edge in through.tolist():
        a, b = pairs[edge]
        first = way[a][b][0] == edge
        routes: Iterable[tuple[int, ...]] = [()]
        if short == first or (short and way[a][b][1] > 0):
            continue
        if not short:
            routes = islice(_routes(way, b, a), _CYCLES)
        for route in routes:
            legs = (way[u][v] for u, v in zip((b, *route), (*route, a), strict=True))
            found[frozenset((a, b, *route))] = (a, b, *route), [(edge, 1), *legs]
    entries = [(law, *leg) for law, (_, legs) in enumerate(found.values()) for leg in legs]
    law, edge, sign = np.array(entries, dtype=int).reshape(-1, 3).T
    matrix = sparse.csr_array((sign.astype(float), (law, edge)), (len(found), len(pairs)))
    return matrix, [("border" if short else "cycle", nodes) for nodes, _ in found.values()]


def _routes(
    way: dict[int, dict[int, tuple[int, int]]], start: int, end: int
) -> Iterator[tuple[int, ...]]:
    """The nodes between ``start`` and ``end`` on paths of two edges, and then of three."""
    shared = sorted(way[start].keys() & way[end].keys())
    turn = (start + end) % max(len(shared), 1)  # so that no node is in every triangle
    yield from ((node,) for node in shared[turn:] + shared[:turn])
    for near in islice(way[start], 8):
        if near != end and len(shared) < 2:
            yield from ((near, far) for far in way[near].keys() & way[end].keys() if far != start)
