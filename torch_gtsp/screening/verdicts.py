"""Tests each episode against the edges that were in order while it lasted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from torch_gtsp.screening.corrections import (
    AGREES,
    SHIFT,
    SLIP,
    Correction,
    Readings,
    usual_step,
)
from torch_gtsp.screening.episodes import SHORTEST, Episode
from torch_gtsp.screening.findings import Fault
from torch_gtsp.screening.regression import Predictors, regress
from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    Integers,
    best_stretch,
    count,
    mean,
    residual_scale,
    stretches,
    without,
)
from torch_gtsp.screening.spikes import FEWEST, Leaps

_AT_LIMIT = 0.003  # the share of an edge's readings that may lie beyond its limit
_SHARE = 0.25  # the least part of a change that an adjacent edge must show to bear it out
_SIGNIFICANT = 5.0  # standard errors, by which one or two of them must show it

Verdict = tuple[Integers, Fault]


@dataclass(frozen=True)
class EpisodeTest:
    """What is known of a table, ``[edges, steps]``, while its episodes are tested.

    Attributes:
        x: The readings, without those that were found faulty.
        suspect: The readings that may yet be.
        standard: The other readings, standardised and with no gaps, to predict from.
        room: The error that the laws leave room for in each reading.
        broken: Whether a reading is part of a law that is broken.
        rare: The episodes that stand out in their own series.
    """

    x: Floats
    suspect: Booleans
    standard: Floats
    room: Floats
    broken: Booleans
    rare: list[Episode]
    leaps: Leaps
    predictors: Predictors
    adjacent: sparse.csr_array

    def __call__(self, episode: Episode) -> Verdict | None:
        """The faulty steps and their fault, or ``None`` if the readings stand."""
        return self._flat(episode) if episode.flat else self._shifted(episode)

    def _flat(self, episode: Episode) -> Verdict | None:
        edge, steps = episode.edge, episode.steps
        value, others = self.x[edge, steps[0]], self._outside(edge, steps)
        others = others[~np.isnan(others)]
        if len(others) < FEWEST:
            return None
        expected, scale = self._expected(edge, steps)
        miss = (expected - value)[steps]
        is_top, is_bottom = (side.mean() <= _AT_LIMIT for side in (others > value, others < value))
        if value != 0 and (is_top or is_bottom):
            wild = abs(value) > 3 * np.abs(others).max() or (value < 0 < others.min())
            if episode.habitual or not (wild or self._is_released(edge, steps, others)):
                return None
            return None if self._is_real(episode, -miss) else (steps[int(not wild) :], Fault.STUCK)
        # At a bound, a regression that points beyond it agrees with the reading.
        against = miss if is_bottom else -miss if is_top else np.abs(miss)
        score = against / scale[steps]
        if episode.habitual:
            gain = np.where(against > 0.5 * self.leaps.spread[edge], score, 0).clip(0, 3 * AGREES)
            gain -= 1.5 * AGREES
            start, stop, total = best_stretch(gain, int(gain.argmax()))
            if total < SHORTEST * 1.5 * AGREES:
                return None
            steps, miss = steps[start:stop], miss[start:stop]
        elif value == 0:
            needed = self._needed(edge, steps, is_top or is_bottom, expected, scale)
            if np.quantile(score, 0.75) < needed:
                return None
        if value == 0:
            return (
                None if self._is_real(replace(episode, steps=steps), -miss) else (steps, Fault.ZERO)
            )
        if self._is_vouched_for(edge, steps, miss):
            return None
        # The reading that a meter sticks at is, as a rule, its last good one.
        return steps[int(abs(score[0]) < SLIP) :], Fault.STUCK

    def _is_released(self, edge: int, steps: Integers, others: Floats) -> bool:
        """A flow leaves its limit as it came. A meter stuck at a peak comes off with a jump."""
        value, step = self.x[edge, steps[0]], usual_step(others)
        before, after = (self.x[edge, max(at, 0) : at + 1] for at in (steps[0] - 1, steps[-1] + 1))
        jumps = np.abs(np.append(before, after) - value) / step
        return bool(len(jumps) == 2 and jumps[0] < 1 and jumps[1] > 3 and value not in others)

    def _needed(
        self, edge: int, steps: Integers, is_bound: bool, expected: Floats, scale: Floats
    ) -> float:
        """How firmly the regression must contradict a rare run of zeros, which may be a bound."""
        known = np.flatnonzero(~np.isnan(self.x[edge]))
        sides = known[known < steps[0]][::-1], known[known > steps[-1]]
        sizes = [np.abs(self.x[edge, side]) for side in sides]
        idle = [stop - start for size in sizes for start, stop in stretches(size == 0)]
        if sum(idle) - len(idle) >= 2 * SHORTEST:  # the edge does stand idle at times
            return AGREES if len(steps) > 2 * max(idle) else SLIP
        # A meter dies within a step, but a flow is ramped down, or fades out.
        step, needed = usual_step(np.append(sizes[0][::-1], sizes[1])), -np.inf
        for side, size in zip(sides, sizes, strict=True):
            if len(side) > 1 and size[0] < min(size[1] - step, 0.7 * size[1]):
                # Where other edges follow this one closely, a real stop shows on them instead.
                alone = np.median(scale) > 0.45 * np.concatenate(sizes).std()
                early = abs(self.x[edge, side[0]] - expected[side[0]]) > 2 * scale[side[0]]
                needed = max(needed, 2 * SHIFT if is_bound and alone and early else AGREES / 2)
        if is_bound and all(size[:1].sum() < step for size in sizes):
            needed = max(needed, AGREES)
        return needed

    def _shifted(self, episode: Episode) -> Verdict | None:
        edge, spread = episode.edge, self.leaps.spread[episode.edge, 0]
        known = np.flatnonzero(~np.isnan(self.x[edge]))
        inside = seed = np.flatnonzero(np.isin(known, episode.steps))
        value, suspect, broken = (v[edge, known] for v in (self.x, self.suspect, self.broken))
        for _ in range(2):  # once more if the episode turns out longer, since it was trained on
            if len(inside) < SHORTEST or len(known) - len(inside) < FEWEST:
                return None
            expected, scale = (part[known] for part in self._expected(edge, known[inside]))
            readings = Readings(known, value, expected, scale, ~suspect, broken, spread)
            best = Correction.likeliest(readings, inside)
            if len(known[best.part]) <= 1.2 * len(inside):
                break
            inside = np.arange(len(known))[best.part]
        # Readings that no formula explains are judged as they stand, against what was expected.
        erratic = Correction(readings, slice(seed[0], seed[-1] + 1), Fault.SHIFT, expected)
        for correction in (best, erratic):
            if fault := correction.verdict():
                steps, change = known[correction.part], (value - expected)[correction.part]
                exempt = correction.is_gross and correction.factor > 1  # no surge is so even
                real = not exempt and self._is_real(replace(episode, steps=steps), change)
                return None if real else (steps, fault)
        return None

    def _outside(self, edge: int, steps: Integers) -> Floats:
        rest = without(self.x[edge], self.suspect[edge])
        rest[steps[0] : steps[-1] + 1] = np.nan
        return rest

    def _in_order(self, edges: Integers, steps: Integers) -> Integers:
        """Those of ``edges`` that have as many good readings at ``steps`` as they mostly do."""
        edges = edges[edges >= 0]
        good = ~(np.isnan(self.x[edges]) | self.suspect[edges])
        during = good[:, steps[0] : steps[-1] + 1].mean(1)
        return np.asarray(edges[(during >= 0.8 * good.mean(1)) & (during > 0)])

    def _expected(self, edge: int, steps: Integers) -> tuple[Floats, Floats]:
        """A regression that never saw ``steps``, and its error, which may grow with its value."""
        target = self._outside(edge, steps)
        usable = self._in_order(self.predictors.all[edge], steps)
        expected = regress(target[None], self.standard, usable[None])[0]
        known = np.flatnonzero(~np.isnan(target))
        known = known[expected[known].argsort()]
        residual = (target - expected)[known]
        overall = np.fmax(residual_scale(residual), 1e-3 * self.leaps.spread[edge] + 1e-30)
        bins = min(len(known) // 100, 5)
        if bins < 2:
            return expected, np.full(len(expected), overall[0])
        levels, errors = (
            part[: len(known) // bins * bins].reshape(bins, -1)
            for part in (expected[known], residual)
        )
        local = np.maximum(residual_scale(errors)[:, 0], overall / 4)
        return expected, np.interp(expected, levels.mean(1), local)

    def _is_vouched_for(self, edge: int, steps: Integers, miss: Floats) -> bool:
        weight = miss**2
        vouched = weight[np.abs(miss) > 2 * self.room[edge, steps]].sum()
        return bool(vouched > max(0.1 * weight.sum(), weight[self.broken[edge, steps]].sum()))

    def _is_real(self, episode: Episode, change: Floats) -> bool:
        """Whether the rest of the network bears out this ``change`` from what was expected."""
        edge, steps = episode.edge, episode.steps
        if self._is_vouched_for(edge, steps, change):
            return True
        beside, size = self.adjacent[[edge]].indices, np.abs(change).mean()
        flows = np.abs(self.x[[edge, *beside]]) > 0
        if not flows[0, steps].any():  # the opposite edge, or a standby, may have taken over
            alone = flows[1:, flows[0]].mean(1) <= 0.02
            if (alone & (flows[1:, steps].mean(1) > 0.5)).any():
                return True
        for other in self.rare:
            if other.edge in beside and self._coincide(episode, other):
                theirs = self.x[other.edge, other.steps]
                usual = mean(self._outside(other.edge, other.steps))
                stuck = other.flat and theirs[0] != 0
                if not stuck and _SHARE < np.abs(theirs - usual).mean() / size < 1 / _SHARE:
                    return True
        return self._shows_beside(edge, steps, change, beside)

    def _coincide(self, a: Episode, b: Episode) -> bool:
        """Whether two episodes start and stop together, as far as their edges' readings tell."""
        if a.steps[0] > b.steps[-1] or b.steps[0] > a.steps[-1]:
            return False
        apart = 0
        for one, other in ((a, b), (b, a)):
            known = np.flatnonzero(
                ~np.isnan(self.x[one.edge, other.steps[0] : other.steps[-1] + 1])
            )
            known += other.steps[0]
            apart += int(((known < one.steps[0]) | (known > one.steps[-1])).sum())
        return apart <= len(a.steps) // 15

    def _shows_beside(self, edge: int, steps: Integers, change: Floats, beside: Integers) -> bool:
        """Whether an adjacent edge departs from the distant ones in step with ``change``."""
        span = slice(steps[0], steps[-1] + 1)
        # A neighbour that is itself dead or stuck at the time is no witness. One in a burst is.
        flat = (self.suspect[beside, span] & ~self.leaps.bursts[beside, span]).any(1)
        witnesses = beside[~flat & (count(self.x[beside][:, steps])[:, 0] >= len(steps) / 2)]
        if len(witnesses) == 0:
            return False
        distant = self.predictors.distant[witnesses]
        usable = np.setdiff1d(self._in_order(np.unique(distant), steps), [edge, *beside])
        readings = self.x[witnesses]
        targets = without(readings, self.suspect[witnesses])
        targets[:, span] = np.nan
        expected = regress(targets, self.standard, np.where(np.isin(distant, usable), distant, -1))
        residual = readings - expected
        usual, during = targets - expected, residual[:, steps]
        pattern = np.where(np.isnan(during), 0, change)
        energy = (pattern**2).sum(1, keepdims=True)
        share = np.nansum(during * pattern, 1, keepdims=True) / energy
        # Residuals that persist make the steps of an episode worth fewer independent ones.
        memory = (mean(usual[:, 1:] * usual[:, :-1]) / mean(usual**2)).clip(0, 0.999)
        repeats = np.minimum((1 + memory) / (1 - memory), len(steps))
        error = residual_scale(usual) * np.sqrt(repeats / energy)
        shown = mean(np.abs(share * without(pattern, np.isnan(during))))
        width = max(len(steps) // 4, SHORTEST)
        flanks = residual[:, : span.start][:, -width:], residual[:, span.stop :][:, :width]
        confined = np.maximum(*(np.abs(mean(flank)) for flank in flanks)) < 0.5 * shown
        follows = mean(np.abs(during - share * pattern)) < 0.5 * shown + residual_scale(usual)
        fits = confined & follows & (np.abs(np.log(np.abs(share))) < -np.log(_SHARE))
        scores = np.sort(np.abs(share / error)[fits])[-2:]
        return bool(np.linalg.norm(scores) > _SIGNIFICANT)
