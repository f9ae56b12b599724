"""A sum of p-norms minimised over integers, by outer approximation with linear programs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.linalg.convex.affine import Affine, Array, to_array
from torch_gtsp.linalg.convex.problem import ConvexProblem
from torch_gtsp.linalg.convex.terms import NormTerm

_ROOT = 50  # the nodes that the set-up of one linear program counts as


class IntegerProblem(ConvexProblem):
    """A convex problem in which some variables are whole numbers. Elements must be scalars."""

    def __init__(self) -> None:
        super().__init__()
        self._integers: list[tuple[slice, float, float]] = []
        self._limits: list[Affine] = []

    def integer(
        self, rows: int, channels: int, low: float = -math.inf, high: float = math.inf
    ) -> Affine:
        """A new table of whole numbers from ``low`` to ``high``."""
        self._integers.append((slice(self.size, self.size + rows * channels), low, high))
        return self.variable(rows, channels)

    def limit(self, *expressions: Affine) -> None:
        """Require every entry to be at most zero."""
        self._limits += expressions

    def search(self, known: float, tolerance: float, max_nodes: int) -> tuple[Tensor | None, float]:
        """Look for a point that costs less than ``known``.

        Returns:
            The best such point, if any, and a lower bound on the minimum.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import vstack

        zero = torch.zeros(self.size, dtype=torch.float64)
        terms = [t for t in self.terms if isinstance(t, NormTerm) and 0 not in t.residual.shape]
        equal = [term.residual for term in terms if term.is_constraint]
        epigraphs, size = [], self.size
        for term in terms:
            if term.strength > 0 and not term.is_constraint:
                epigraphs.append(_Epigraph(term, zero, size))
                size = epigraphs[-1].end
        price, whole, low, high = np.zeros(size), np.zeros(size), *np.full((2, size), np.inf)
        low[: self.size], low[self.size :] = -np.inf, 0
        for block, least, most in self._integers:
            whole[block], low[block], high[block] = 1, least, most
        limits = (*self._limits, *equal, *(-expression for expression in equal))
        rows = [(limit.padded(size), -to_array(limit.at(zero))) for limit in limits]
        for epigraph in epigraphs:
            price[epigraph.totals] = float(epigraph.term.strength)
            rows += epigraph.first_cuts(size) + epigraph.chords(known, whole)
        unit = price[price > 0].min(initial=1.0)
        best, bound = None, 0.0
        while rows and max_nodes > 0:
            matrices, tops = zip(*rows, strict=True)
            found = milp(
                price / unit,
                constraints=LinearConstraint(vstack(matrices), ub=np.concatenate(tops)),
                integrality=whole,
                bounds=Bounds(low, high),
                options={"node_limit": max_nodes, "mip_rel_gap": tolerance / 10},
            )
            if found.x is None:
                return best, math.inf if found.status == 2 else bound
            proven = found.fun if found.mip_dual_bound is None else found.mip_dual_bound
            bound = max(bound, min(unit * proven, known))
            u = np.where(whole, np.rint(found.x), found.x)[: self.size]
            cost = float(self.cost(torch.from_numpy(u)).sum())
            if cost < known:
                best, known = torch.from_numpy(u), cost
                rows += [cut for epigraph in epigraphs for cut in epigraph.chords(known, whole)]
            max_nodes -= _ROOT + (found.mip_node_count or 0)
            if known - bound <= tolerance * known + 1e-6 * unit:
                break
            rows += [epigraph.cut_at(u, size) for epigraph in epigraphs]
        return best, bound


class _Epigraph:
    """Linear bounds from below on one norm: a total ``t`` for each member, and each row's share.

    ``|r|_p <= t`` holds when shares ``s_i >= |r_i|^p / t^(p-1)`` add up to at most ``t``. Cutting
    each share on its own takes far fewer rounds than cutting the norm.
    """

    def __init__(self, term: NormTerm, zero: Tensor, start: int) -> None:
        self.term, self.offset = term, to_array(term.residual.at(zero))
        count = len(self.offset)
        self.owners = np.zeros(count, np.int64)
        if term.members is not None:
            self.owners = np.repeat(term.members.cpu().numpy(), term.residual.shape[1])
        self.shares = start + np.arange(count)
        self.totals = start + count + np.arange(term.num_members)
        self.end = start + count + term.num_members

    def first_cuts(self, size: int) -> list[tuple[Any, Array]]:
        from scipy.sparse import csr_array

        count, members, p = len(self.offset), len(self.totals), self.term.p
        points = [1.0] if p in (1, math.inf) else [1.0, 0.7, 0.45, count ** (-1 / p) / 2]
        if self.term.powered and len(points) > 1:
            points = [0.5, 1.0, 2.0]
        cuts = [self._cut(np.full(count, sign * at), size) for at in points for sign in (1, -1)]
        entries = np.r_[np.ones(count), -np.ones(members)]
        places = np.r_[self.owners, np.arange(members)], np.r_[self.shares, self.totals]
        return [*cuts, (csr_array((entries, places), shape=(members, size)), np.zeros(members))]

    def chords(self, known: float, whole: Array) -> list[tuple[Any, Array]]:
        """Cuts that hold at every point that costs at most ``known``.

        A residual that is a multiple of ``g`` has ``|r|^p >= g^(p-1) |r|``. Without these, a
        fractional point makes every share vanish, and the search has no bound to prune with.
        """
        from scipy.sparse import csr_array, diags_array

        p, size, count = self.term.p, len(whole), len(self.offset)
        if p in (1, math.inf) or not 0 < known < math.inf:
            return []
        matrix = self.term.residual.padded(size)
        entries, grain = matrix.tocoo(), np.full(count, np.inf)
        np.minimum.at(grain, entries.row, abs(entries.data))
        uneven = _is_fraction(entries.data / grain[entries.row]) | (whole[entries.col] == 0)
        grain[entries.row[uneven]] = np.inf
        grain[np.isinf(grain) | _is_fraction(self.offset / grain)] = 0
        largest = 1 if self.term.powered else known / float(self.term.strength)
        slope = (grain / largest) ** (p - 1)
        shares = csr_array((np.ones(count), (np.arange(count), self.shares)), shape=(count, size))
        return [(diags_array(s) @ matrix - shares, -s * self.offset) for s in (slope, -slope)]

    def cut_at(self, u: Array, size: int) -> tuple[Any, Array]:
        r, p = self.term.residual.padded(len(u)) @ u + self.offset, self.term.p
        if p in (1, math.inf):
            return self._cut(0 * r, size)
        if not self.term.powered:
            r = r / max(abs(r).max(), 1e-300)
            r = r / np.bincount(self.owners, abs(r) ** p)[self.owners].clip(1e-300) ** (1 / p)
        return self._cut(r, size)

    def _cut(self, at: Array, size: int) -> tuple[Any, Array]:
        """The tangent of each share where ``r_i / t`` is ``at``, as rows and their upper limits."""
        from scipy.sparse import csr_array, diags_array

        kept, p = np.flatnonzero(at), self.term.p
        at, totals = at[kept], self.totals[self.owners[kept]]

        def columns(values: Array, where: Array) -> Any:
            return csr_array((values, (np.arange(len(kept)), where)), shape=(len(kept), size))

        slope = np.sign(at) * (1 if p == math.inf else p * abs(at) ** (p - 1))
        rows = diags_array(slope, shape=(len(kept),) * 2) @ self.term.residual.padded(size)[kept]
        top = -slope * self.offset[kept]
        if p == math.inf:
            return rows - columns(np.ones(len(kept)), totals), top
        rows, drop = rows - columns(np.ones(len(kept)), self.shares[kept]), (p - 1) * abs(at) ** p
        return (rows, top + drop) if self.term.powered else (rows - columns(drop, totals), top)


def _is_fraction(x: Array) -> Array:
    off: Array = abs(x - np.rint(x)) > 1e-9
    return off
