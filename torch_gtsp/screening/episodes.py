"""Stretches in which a meter is dead, stuck, or off by a unit, a sign or a shift."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr

from torch_gtsp.screening.findings import Fault
from torch_gtsp.screening.regression import choose_predictors, regress, standardised
from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    Integers,
    count,
    interpolated,
    quantiles,
    residual_scale,
    stretches,
    without,
)
from torch_gtsp.screening.spikes import FEWEST

_SHORTEST = 3  # readings; anything shorter is a spike
_LONGEST = 0.3  # the share of an edge's readings beyond which a stretch is how the edge behaves
_MOST_RUNS = 5  # on one edge; more are a habit
_FENCE = 4  # times the range of an edge's middle 60%, beyond which a reading is no regressor
_DEPARTS, _CONTRADICTS = 3.0, 2.0  # standard deviations of a regression's residuals
_ALIKE = 4.0  # the greatest factor between the sizes of two jumps of one event
_GROSS = 100  # a factor by which no real flow changes in one step, and stays

Finding = tuple[int, Integers, Fault, float]


def find_episodes(
    x: Floats, times: Floats, adjacent: sparse.csr_array, room: Floats, least: float
) -> tuple[list[Finding], Floats]:
    """Each faulty stretch with a score of ``least`` or more, and what each reading should be.

    A stretch is faulty if it is improbable for its edge, a regression on other edges contradicts
    it, no law vouches for it, and no other meter jumps at both its ends.
    """
    runs = [run for edge in range(len(x)) for run in _flat_runs(x, edge, least)]
    low, high = quantiles(x, [0.2, 0.8])
    aside = (np.maximum(low - x, x - high) > _FENCE * (high - low)) & (high > low)
    for edge, steps, _ in runs:
        aside[edge, steps] = True
    predictors = choose_predictors(standardised(without(x, aside), times), adjacent)
    departs = np.zeros_like(aside)
    for _ in range(2):  # a fault that is within the fence distorts the first regression
        rest = without(x, aside | departs)
        expected = regress(rest, standardised(rest, times), predictors)
        # An error that is small beside the edge's range does little harm.
        scale = np.maximum(1.5 * quantiles(np.abs(x - expected), [0.5])[0], (high - low) / 6)
        departs = np.abs(x - expected) > _DEPARTS * scale
        departs |= (x != 0) & (_GROSS * np.abs(x) < np.abs(expected))
        departs &= _jumps_beside(x, departs, expected)
    table = _Table(x, expected, room, interpolated(x, times), _usual_jump(x))
    found = [table.flat(*run) for run in runs]
    for edge in np.flatnonzero(
        (departs.sum(1) >= _SHORTEST) & (count(x)[:, 0] >= 2 * FEWEST)
    ).tolist():
        known = np.flatnonzero(~np.isnan(x[edge]))
        found += [table.slip(edge, known[a:b]) for a, b in stretches(departs[edge, known], 2)]
    kept = [finding for finding in found if finding is not None and finding[3] >= least]
    return kept[::-1], expected + interpolated(without(x - expected, aside | departs), times)


def _jumps_beside(x: Floats, departs: Booleans, expected: Floats) -> Booleans:
    """The stretches of departure that the edge's own jump begins. Others follow a faulty input."""
    own = np.zeros_like(departs)
    for edge in np.flatnonzero(departs.sum(1) >= _SHORTEST):
        known = np.flatnonzero(~np.isnan(x[edge]))
        for start, stop in stretches(departs[edge, known], 2):
            at = known[[start, start - 1] if start else [stop - 1, stop % len(known)]]
            if abs(np.diff(x[edge, at])) > abs(np.diff(expected[edge, at])):
                own[edge, known[start:stop]] = True
    return own


def _flat_runs(x: Floats, edge: int, least: float) -> Iterator[tuple[int, Integers, float]]:
    """Runs of equal readings, each with the score of so many repeats by chance."""
    steps = np.flatnonzero(~np.isnan(x[edge]))
    value = x[edge, steps]
    starts = np.flatnonzero(np.diff(value, prepend=np.nan) != 0)
    length, level = np.diff(starts, append=len(value)), value[starts]
    overall = _repeats(length[level != 0], length[level != 0].max(initial=0))
    # A run from the first reading on is of a line that was not yet open.
    possible = (length >= _SHORTEST) & (length <= _LONGEST * len(value)) & (starts > 0)
    possible &= (level == 0) | (overall ** (length - 1) < 10**-least)
    for run in np.flatnonzero(possible)[np.argsort(-length[possible])][:_MOST_RUNS]:
        # Counts repeat more when they are low, so only runs at a like level are compared.
        distance = np.abs(level - level[run])
        parts = distance <= np.quantile(distance, 0.2), distance == 0
        repeats = max(overall, *(_repeats(length[part], length[run]) for part in parts))
        if (score := -(length[run] - 1) * np.log10(repeats) - np.log10(length[run])) >= least:
            yield edge, steps[starts[run] : starts[run] + length[run]], score


def _repeats(lengths: Integers, but: int) -> float:
    """The chance that a reading repeats the last, from runs of these lengths but for one."""
    readings, runs = lengths.sum() - but, max(len(lengths) - 1, 0)
    return float((readings - runs + 0.3) / (readings + 2))


def _usual_jump(x: Floats) -> Floats:
    """The size that 95% of each edge's changes from step to step stay below."""
    return np.nan_to_num(quantiles(np.abs(np.diff(x)), [0.95], spare=2)[0][:, 0])


@dataclass(frozen=True)
class _Table:
    x: Floats
    expected: Floats
    room: Floats
    bridged: Floats
    usual_jump: Floats

    def flat(self, edge: int, steps: Integers, score: float) -> Finding | None:
        value, others = self.x[edge, steps[0]], np.delete(self.x[edge], steps)
        if self._is_real(edge, steps):
            return None
        if value == 0:
            departure = np.quantile(self._departure(edge, steps), 0.75)
            return (edge, steps, Fault.ZERO, score) if departure > _CONTRADICTS else None
        lowest, highest = np.nanmin(others), np.nanmax(others)
        wild = max(lowest - value, value - highest) > highest - lowest
        if not (wild or lowest < value < highest):  # the flow is at its limit
            return None
        # The reading that a meter sticks at is, as a rule, its last good one.
        return edge, steps[int(not wild) :], Fault.STUCK, score

    def slip(self, edge: int, steps: Integers) -> Finding | None:
        value, expected = self.x[edge, steps], self.expected[edge, steps]
        known = np.flatnonzero(~np.isnan(self.x[edge]))
        if not _SHORTEST <= len(steps) <= len(known) / 2 or np.ptp(value) == 0:
            return None
        ratio = np.median(np.abs(value)) / np.median(np.abs(expected))
        power = 10 ** np.round(np.log10(ratio)) if 0 < ratio < np.inf else 1.0
        mended = {Fault.SIGN: -value, Fault.UNIT: value / power}
        errors = {fault: np.median(np.abs(x - expected)) for fault, x in mended.items()}
        errors[Fault.SHIFT] = 2 * np.median(np.abs(value - np.median(value - expected) - expected))
        fault = min(errors, key=errors.__getitem__)
        # An edge that often falls to a trickle, or mostly stands idle, has not slipped a unit.
        sizes = np.abs(self.x[edge, known])
        rare = (sizes <= np.abs(value).max()).sum() < 1.5 * len(steps)
        gross = fault == Fault.UNIT and (power > _GROSS or (power < 1 / _GROSS and rare))
        gross = gross and np.median(sizes) > 0
        ends = self._ends(edge, steps)
        sudden = np.abs(np.diff(self.x[edge, ends])[:, 0]) > 0.5 * np.abs(value - expected)[[0, -1]]
        sudden &= np.abs(np.diff(self.x[edge, ends])[:, 0]) > self.usual_jump[edge] * (not gross)
        # A change that lasts to an end of the table may be the future, or the past.
        if not (sudden.any() if gross else sudden.all() and not self._is_real(edge, steps)):
            return None
        # An edge that bursts as far at other times has not slipped.
        low, middle, high = np.quantile(self.x[edge, known], [0.2, 0.5, 0.8])
        reach = np.median(value) - middle
        as_far = (np.delete(self.x[edge], steps) - middle) / reach > 1 / 2
        if not gross and abs(reach) > _FENCE * (high - low) and as_far.sum() > 2 * len(steps):
            return None
        departure = np.median(self._departure(edge, steps, robust=gross))
        # A slip that one formula undoes is judged by a normal tail, and any other by Laplace's.
        undone = fault != Fault.SHIFT and (
            gross or errors[fault] < np.median(np.abs(value - expected)) / 5
        )
        surprise = -log_ndtr(-departure) if undone else departure * 2**0.5
        # Readings of that size are otherwise unknown, so each further one is as odd as a repeat.
        surprise = max(surprise, (1 - len(steps)) * np.log(_repeats(steps[:0], 0)) * gross)
        return edge, steps, fault if undone else Fault.SHIFT, float(surprise / np.log(10))

    def _departure(self, edge: int, steps: Integers, robust: bool = False) -> Floats:
        """In root mean squares of the edge's other residuals, so that a habit is no departure."""
        residual = self.x[edge] - self.expected[edge]
        others = np.delete(residual, steps)
        scale = residual_scale(others)[0] if robust else np.sqrt(np.nanmean(others**2))
        return np.asarray(np.abs(residual[steps]) / scale)

    def _ends(self, edge: int, steps: Integers) -> Integers:
        """The readings on both sides of the stretch's start, and of its end."""
        known = np.flatnonzero(~np.isnan(self.x[edge]))
        first, last = np.searchsorted(known, steps[[0, -1]])
        return np.asarray(known[np.clip([[first - 1, first], [last, last + 1]], 0, len(known) - 1)])

    def _is_real(self, edge: int, steps: Integers) -> bool:
        """Whether a law vouches for the stretch, or another meter jumps at both its ends."""
        miss = np.abs(self.x[edge, steps] - self.expected[edge, steps])
        if (miss**2)[miss > 2 * self.room[edge, steps]].sum() > (miss**2).sum() / 2:
            return True
        ends = self._ends(edge, steps)
        jumps, waits = np.abs(np.diff(self.bridged[:, ends])[..., 0]), np.sqrt(np.diff(ends)[:, 0])
        seen = (jumps > 1.5 * self.usual_jump[:, None] * waits) & (
            jumps[edge] > self.usual_jump[edge]
        )
        alike = (jumps < _ALIKE * jumps[edge]) & (jumps[edge] < _ALIKE * jumps)
        return bool(np.delete(((seen & alike) | (waits == 0)).all(1), edge).any())
