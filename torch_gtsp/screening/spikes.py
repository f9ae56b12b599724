"""Readings that leap from their own series for a step or two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    count,
    deviation,
    mean,
    median,
    quantiles,
    without,
)

FEWEST = 8  # readings that an edge needs to be judged by its own series
# In units of the size that 95% of an edge's residuals stay below, which is two standard deviations
# of normal ones: a leap that is unusual, and one that is a spike.
_UNUSUAL, _SPIKE = 2.0, 4.0
# Heavy tails are extrapolated as a power law from the 80% and 95% points. With this exponent,
# normal residuals get the factor above.
_TAIL_EXPONENT = 3.25
# A leap of so many units in logarithms is a spike whatever the tail, if smooth and if rough.
_IN_LOGS = 3.0, 5.0
_LEAST = 1.5  # standard deviations of the edge; a smaller spike does little harm
_SHORT = 40  # readings, below which an edge says little about its own tail
_SIMILAR = 4  # the greatest factor between the sizes of two leaps that are one event
_BY_CHANCE = 0.05  # how many spikes a table may be expected to keep through coincidence


@dataclass(frozen=True)
class Leaps:
    """How far each reading lies beyond both the readings before it and those after it.

    Attributes:
        size: That distance with its sign, or zero, ``[edges, steps]``.
        unit: The size that most of an edge's residuals in time stay below, ``[edges, 1]``.
        spread: The standard deviation of each edge, without its spikes.
        tail: How many times further than normal ones its residuals reach.
        beyond_tail: Whether a leap is more than any tail explains: extreme in logarithms too, or to
            the wrong side of zero.
        bursts: The stretches in which an edge is far outside its usual range.
    """

    size: Floats
    unit: Floats
    spread: Floats
    tail: Floats
    beyond_tail: Booleans
    bursts: Booleans

    @classmethod
    def of(cls, x: Floats, bursts: Booleans) -> Leaps:
        """The sizes come from outside the ``bursts``. Inside, a leap must rival the level."""
        before, after = medians_beside(x)
        level = x.clip(np.minimum(before, after), np.maximum(before, after))
        size = np.nan_to_num(x - level)
        size[bursts & (np.abs(size) < 2 * np.abs(level))] = 0
        calm, residual = without(level, bursts), np.abs(x - (before + after) / 2)
        # An edge that mostly rests is judged by the steps at which it moves.
        resting = bursts | (residual == 0)
        moves = without(residual, resting)
        bulk, unit = quantiles(moves, [0.8, 0.95], spare=2)
        caution = 1 + FEWEST / count(moves).clip(1) / 2
        unit = np.minimum(unit, _SPIKE * bulk) * caution

        # Tails are measured from the nearer side, so that a pump's switching is no part of them.
        nearer = without(np.where(abs(x - before) < abs(x - after), before, after), resting)
        magnitude = median(without(np.abs(x), bursts | (x == 0)))
        logs, log_level, log_nearer = (np.arcsinh(v / magnitude) for v in (x, level, nearer))
        (log_unit,) = quantiles(without(np.abs(logs - log_nearer), x == nearer), [0.95], spare=2)
        tail = _tails(without(np.abs(x - nearer), x == nearer))
        # A smooth flow's large residuals are changes of level, unless its size spans decades.
        way = np.sign(mean(calm))
        low, high = quantiles(calm * way, [0.02, 0.98])
        wrong_side = (x * way < 0) & (quantiles(x * way, [0.05])[0] >= 0) & (count(x) >= _SHORT)
        rough = np.where(count(x) < _SHORT, 1, (unit / deviation(calm) / 2 - 1).clip(0, 1))
        tail **= np.where((low >= 0) & (high > 10 * low), 1, rough)

        in_logs = np.interp(rough, (0, 1), _IN_LOGS)
        still = count(moves) < FEWEST
        (largest,) = quantiles(without(np.abs(x), bursts), [0.9], spare=2)
        usual = np.fmax(largest, median(without(largest, largest == 0).T))
        return cls(
            size,
            np.where(still, without(2 * usual, (count(x) < FEWEST) | (usual == 0)), unit),
            np.hypot(deviation(calm), np.where(still, 0, unit / 3)),
            np.where(still, 1, tail),
            (np.abs(logs - log_level) > in_logs * log_unit * caution**2) | wrong_side,
            bursts,
        )

    @property
    def unusual(self) -> Booleans:
        return np.abs(self.size) > np.maximum(_UNUSUAL * self.unit, 0.5 * self.spread)

    def spikes(self, residual: Floats, broken: Booleans) -> Booleans:
        """The leaps that are extreme, also in the ``residual`` of a regression on other edges.

        One that is only unusual counts if a law that it is part of is ``broken``.
        """
        size = np.minimum(np.abs(self.size), residual * np.sign(self.size))
        (other,) = quantiles(np.abs(residual), [0.95])
        unit = np.fmin(self.unit, without(other, count(residual) < _SHORT))
        large = size > np.maximum(_SPIKE * unit, _LEAST * self.spread)
        beyond_tail = self.beyond_tail | (size > _SPIKE * unit * self.tail)
        return self.unusual & ((large & beyond_tail) | (broken & (size > _UNUSUAL * self.unit)))

    def shared(self, spikes: Booleans, adjacent: sparse.csr_array) -> Booleans:
        """The spikes that show on adjacent edges, by more than coincidence would explain."""
        edge, step = spikes.nonzero()
        unusual, size = self.unusual, np.abs(self.size)
        spike, other = adjacent[edge].nonzero()
        own, theirs = (edge[spike], step[spike]), (other, step[spike])
        factor = size[theirs] / size[own]
        scaled = factor * self.spread[own[0], 0] / self.spread[other, 0]
        similar = np.fmin(np.abs(np.log(factor)), 2 * np.abs(np.log(scaled))) < np.log(_SIMILAR)
        supports = (unusual[theirs] & similar) | self.bursts[theirs]
        support = np.bincount(spike, supports, len(edge))
        others = unusual.sum(1) + (self.bursts.sum(1) - 2 * FEWEST).clip(0) * 2
        rate = (others[other] - unusual[theirs] + 0.1) / size.shape[1]
        chance = pdtrc(support - 1, np.bincount(spike, rate / 2, len(edge)))
        real = (support > 0) & (chance * (0.2 + (support == 0).sum()) < _BY_CHANCE)
        event = np.zeros_like(spikes)
        event[edge[real], step[real]] = True
        # The ends of a surge along a path have one neighbour each, and are part of it.
        joins = spike[supports & event[theirs]]
        event[edge[joins], step[joins]] = True
        return event


def _tails(residual: Floats) -> Floats:
    """How many times further than normal ones each row's residuals reach, and at least one."""
    own = np.divide(*quantiles(residual, [0.95, 0.8], spare=2))
    # A short series shows little of its tail, so the whole table has a say.
    pooled = np.divide(*quantiles((residual / median(residual)).reshape(-1), [0.95, 0.8]))
    table = np.where(count(residual) < 2 * _SHORT, pooled, median(own.T))
    return np.asarray(np.fmax(np.fmax(own, table) ** _TAIL_EXPONENT / _SPIKE, 1))


def medians_beside(x: Floats) -> tuple[Floats, Floats]:
    """The median of the three readings before each one, and of the three after it."""
    known, readings = ~np.isnan(x), count(x)[:, 0]
    value, stops = x[known], readings.cumsum()[readings > 0]
    starts = stops - readings[readings > 0]
    # The series follow each other, each mirrored by three readings at both its ends.
    reach = np.arange(1, 4)
    mirrored = np.hstack([starts[:, None] + reach[::-1], stops[:, None] - 1 - reach])
    mirrored = mirrored.clip(starts[:, None], stops[:, None] - 1).ravel()
    places = np.stack([starts, stops], axis=1).repeat(3)
    padded = np.insert(value, places, value[mirrored])
    is_reading = np.insert(np.ones(len(value), dtype=bool), places, False)[3:-3]
    pair = padded[1:-1], padded[2:]
    middle = padded[:-2].clip(np.minimum(*pair), np.maximum(*pair))
    before, after = np.full((2, *x.shape), np.nan)
    before[known], after[known] = middle[:-4][is_reading], middle[4:][is_reading]
    return before, after
