"""Stretches of one edge's series that look wrong, and so are worth a closer test."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_gtsp.screening.robust import (
    Floats,
    Integers,
    count,
    median,
    quantiles,
    residual_scale,
    stretches,
)
from torch_gtsp.screening.spikes import FEWEST, medians_beside

SHORTEST = 3  # readings; anything shorter is a spike
_HABIT = 4  # this many episodes of a kind are how an edge behaves, as a pump does
_IMPROBABLE = 10.0  # minus the log of the chance of a run, if readings repeated independently
_FENCE = 6  # interquartile ranges beyond the quartiles, where a burst starts
_FAR = 100  # times an edge's median size; a burst of that size is never a habit
_LEAST_FACTOR = 2.5  # a jump by less is no change in the order of magnitude
DEPARTS = 3.0  # standard deviations of the residuals of a regression


@dataclass(frozen=True, eq=False)
class Episode:
    """Consecutive readings of one edge.

    Attributes:
        steps: The steps of the readings.
        flat: Whether they are all the same.
        habitual: Whether the edge often does the like.
    """

    edge: int
    steps: Integers
    flat: bool = False
    habitual: bool = False


def flat_runs(x: Floats) -> Iterator[Episode]:
    """Runs of equal readings. One is habitual unless it stands out on its edge and in the table."""
    runs = {}
    for edge in np.flatnonzero(count(x) >= FEWEST).tolist():
        steps = np.flatnonzero(~np.isnan(x[edge]))
        value = x[edge, steps]
        starts = np.flatnonzero(np.append(True, value[1:] != value[:-1]))
        if len(starts) > 1:
            runs[edge] = steps, starts, np.diff(starts, append=len(value)), value[starts]
    longest = [
        [n[(v == 0) == zero].max(initial=0) for zero in (0, 1)] for *_, n, v in runs.values()
    ]
    # The length that a third of the edges reach, and at least three: of zeros, and of other values.
    common = np.sort([*longest, *[[0, 0]] * 3], axis=0)[-max(len(runs) // 3, 3)]
    for edge, (steps, starts, length, level) in runs.items():
        usual = np.sort(length)[-min(_HABIT, len(length))]
        for run in np.flatnonzero(length >= SHORTEST).tolist():
            rare = False
            # A value other than zero that an edge keeps coming back to is a set point.
            is_set = (
                level[run] != 0 and (length[level == level[run]] >= SHORTEST).sum() >= _HABIT - 1
            )
            if length[run] >= max(2.5 * usual, 1.5 * common[int(level[run] == 0)]) and not is_set:
                # Counts repeat more when they are low, so only runs at a like level are compared.
                distance = np.abs(level - level[run])
                alike = (distance <= np.quantile(distance, 0.2)) & (length < length[run] / 2)
                repeats = (length[alike].sum() - alike.sum() + 0.3) / (length[alike].sum() + 1)
                rare = -(length[run] - 1) * np.log(repeats) > _IMPROBABLE
            yield Episode(edge, steps[starts[run] : starts[run] + length[run]], True, not rare)


def bursts(x: Floats) -> Iterator[Episode]:
    """Stretches far outside an edge's usual range, which it enters and leaves in a step."""
    low, middle, high = quantiles(x, [0.25, 0.5, 0.75])
    outside = np.maximum(low - x, x - high) > _FENCE * (high - low)
    outside &= (high > low) & (count(x) >= FEWEST)
    for edge in np.flatnonzero(outside.sum(1) >= SHORTEST).tolist():
        steps = np.flatnonzero(~np.isnan(x[edge]))
        away = np.abs(x[edge, steps] - middle[edge])
        beside = np.pad(away, 1)
        found = [
            (start, stop)
            for start, stop in stretches(outside[edge, steps], bridge=1)
            if outside[edge, steps[start:stop]].sum() >= SHORTEST
            and 3 * (beside[start] + beside[stop + 1]) < away[start] + away[stop - 1]
        ]
        far = _FAR * max(abs(low[edge, 0]), abs(high[edge, 0]))
        for start, stop in found:
            if len(found) < _HABIT or np.median(away[start:stop]) > far:
                yield Episode(edge, steps[start:stop])


def between_jumps(x: Floats, residual: Floats) -> Iterator[Episode]:
    """Stretches between two lasting jumps of an edge's level, or of its order of magnitude.

    A long slip distorts the regression too, so its ``residual`` need only share the jumps.
    """
    size = np.log(np.abs(x) + 1e-6 * quantiles(np.abs(x), [0.9])[0])
    for series, least in ((size, np.log(_LEAST_FACTOR)), (x, 0)):
        before, after = medians_beside(series)
        for edge in np.flatnonzero(count(x) >= 2 * FEWEST).tolist():
            steps = np.flatnonzero(~np.isnan(x[edge]))
            jump = np.diff(series[edge, steps])
            lasting = after[edge, steps[:-1]] - before[edge, steps[1:]]
            usual = np.sort(np.abs(jump))[min(int(0.95 * len(jump)), len(jump) - 4)]
            height = np.minimum(np.abs(jump), 1.5 * lasting * np.sign(jump))
            unexplained = np.diff(residual[edge, steps]) / np.diff(x[edge, steps]) > 0.6
            places = np.flatnonzero((height > max(1.5 * usual, least)) & unexplained)
            places = places[np.argsort(-height[places])]
            if len(places) >= 2 * _HABIT:
                places = places[height[places] > 1.5 * height[places[2 * _HABIT - 1]]]
            left = places.tolist()
            for _ in range(2):
                if not left:
                    break
                first = left.pop(0)
                # A sign can slip and return in the same direction. An order of magnitude can't.
                back = [
                    p for p in left if jump[p] * jump[first] < 0 and 2 * height[p] > height[first]
                ]
                partner = back or ([] if least else left)
                other = partner[0] if partner else -1 if 2 * first < len(jump) else len(jump)
                left = [p for p in left if p != other]
                inside = slice(min(first, other) + 1, max(first, other) + 1)
                misses = np.abs(residual[edge, steps])
                turns = abs(x[edge, steps[first : first + 2]].sum()) < usual
                telling = height[first] > np.log(_FAR) if least else turns
                if telling or median(misses[inside]) > 2 * median(np.delete(misses, inside)):
                    yield Episode(edge, steps[inside])


def departures(residual: Floats, spread: Floats) -> Iterator[Episode]:
    """Stretches in which a regression misses by much, also beside the edge's own ``spread``."""
    (bulk,) = quantiles(np.abs(residual), [0.5])
    scale = np.minimum(residual_scale(residual), 2 * bulk)
    departs = np.abs(residual) > np.maximum(DEPARTS * scale, 0.5 * spread)
    departs &= count(residual) >= 2 * FEWEST
    for edge in np.flatnonzero(departs.sum(1) >= SHORTEST).tolist():
        steps = np.flatnonzero(~np.isnan(residual[edge]))
        weight = np.abs(residual[edge, steps]) * departs[edge, steps]
        found = [
            (weight[start:stop].sum(), start, stop)
            for start, stop in stretches(weight > 0, bridge=2)
            if np.count_nonzero(weight[start:stop]) >= SHORTEST
        ]
        for _, start, stop in sorted(found, reverse=True)[: _HABIT - 1]:
            yield Episode(edge, steps[start:stop])
