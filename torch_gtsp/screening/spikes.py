"""Readings that leap from their own series for a step or two, as in Hampel's filter."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from torch_gtsp.data.scaling import never_negative
from torch_gtsp.screening.findings import FAULTY_SHARE
from torch_gtsp.screening.robust import Booleans, Floats, count, median, quantiles, without

FEWEST = 8  # readings that an edge needs to be judged by its own series
_UNUSUAL = 2.0  # times an edge's usual residual: a leap that can bear witness to another
_EXTREME = 10.0  # times that, from which on an isolated leap shows that the table has faults
_ALIKE = 2.0  # the greatest factor between the sizes of two leaps of one event
_HABIT, _HABIT_SHARE = 5, 0.015  # so many leaps of a size, and this share, are how an edge behaves
_STRAY_SHARE = 0.15  # of the leaps that are excused by precedent, at most so many may be faults
_FALSE_EVENTS = 0.05  # how many spikes a table may be expected to keep through coincidence
_TAIL = 0.1, 0.1**1.5, 0.01  # the shares beyond the quantiles from which the tail is extrapolated
_GROWTH = 1.0, 1.6  # of the distances between such quantiles: from an exponential to a power law


def find_spikes(
    x: Floats, adjacent: sparse.csr_array, room: Floats, lags: list[int], resolution: float
) -> Floats:
    """Each reading's score as a spike.

    Args:
        x: The readings, ``[edges, steps]``.
        adjacent: Which edges share a node.
        room: The error that the laws leave room for in each reading.
        lags: The steps in a day and in a week, if they are known.
        resolution: The step to which the readings are rounded.
    """
    before, after = medians_beside(x)
    level = x.clip(np.minimum(before, after), np.maximum(before, after))
    leap, residual = np.nan_to_num(x - level), np.abs(x - (before + after) / 2)
    unit = _usual_residual(without(residual, residual == 0), x)
    size = np.nan_to_num(np.abs(leap) / unit)
    possible = (size > _UNUSUAL) & ~((x < 0) & never_negative(x, FAULTY_SHARE))
    real = (size > _UNUSUAL) & (np.abs(leap) > 2 * room)
    real |= _events(leap, size > _UNUSUAL, size, adjacent, lags) & possible
    # What an edge has really done, it may do again where no other meter sees it.
    shown = np.where(real, np.abs(leap), 0).max(1, keepdims=True)
    habit = quantiles(np.abs(leap), [1 - _HABIT_SHARE], spare=_HABIT - 1)[0]
    alike = np.abs(leap) < _ALIKE * np.maximum(shown, habit * (habit > 3 * unit))
    # But not if the table's stray leaps, spread over its edges, would make up many of those.
    extreme = (size > _EXTREME) & ~real
    strays = (extreme & ~alike).sum() / len(x)
    few = strays < _STRAY_SHARE * (extreme & alike).sum(1, keepdims=True)
    # Unless each edge that usually leaps with it does so too, or has no reading.
    partners = _partners(real)
    agreed = (partners @ (~np.isnan(x) & (size <= _UNUSUAL)) == 0) & (partners.sum(1) > 0)[:, None]
    alike &= ~extreme | few | agreed
    real |= (possible & alike) | (np.abs(leap) < 2.5 * resolution)
    return np.where(real, 0, _tail_scores(without(size, ~(residual > 0) | np.isnan(unit))))


def _usual_residual(moves: Floats, x: Floats) -> Floats:
    """The size that nine in ten of an edge's residuals stay below, widened if they are few.

    An edge that hardly ever moves is judged by the size of the table's flows.
    """
    unit = quantiles(moves, [0.9], spare=2)[0] * (1 + 2 * FEWEST / count(moves).clip(1))
    (largest,) = quantiles(np.abs(x), [0.9], spare=2)
    usual = np.fmax(largest, median(without(largest, largest == 0).T))
    unit = np.where(count(moves) < FEWEST, usual, unit)
    return without(unit, (count(x) < FEWEST) | (unit == 0))


def _events(
    leap: Floats, unusual: Booleans, size: Floats, adjacent: sparse.csr_array, lags: list[int]
) -> Booleans:
    """The leaps that other meters share, or that recur on a schedule, by more than chance.

    Each sort of witness has the Poisson chance of so many at a random step. The more leaps have no
    witness at all, the likelier are faults, and the smaller that chance must be.
    """
    (edge, step), steps = unusual.nonzero(), unusual.shape[1]
    logs = np.log(np.abs(leap[edge, step]))
    order, chance = logs.argsort(), np.ones(len(edge))
    ranges = np.searchsorted(logs[order], [logs - np.log(_ALIKE), logs + np.log(_ALIKE)]).T
    relative = np.sort(size[edge, step])
    for at in np.flatnonzero(size[edge, step] > 1.5 * _UNUSUAL).tolist():
        e, t, alike = edge[at], step[at], order[slice(*ranges[at])]
        own, apart = edge[alike] == e, np.abs(step[alike] - t)
        beside = np.isin(edge[alike], adjacent.indices[adjacent.indptr[e] : adjacent.indptr[e + 1]])
        others = size[:, t] > max(size[e, t] / _ALIKE, _UNUSUAL)
        as_large = len(relative) - np.searchsorted(relative, size[e, t] / _ALIKE)
        trials = [
            (others.sum() - 1, as_large - 1),
            ((~own & (apart == 0)).sum(), (~own).sum()),
            ((beside & (apart <= 1)).sum(), 3 * beside.sum()),
            ((own & np.isin(apart, lags)).sum(), 2 * len(lags) * (own.sum() - 1)),
        ]
        chances = [pdtrc(seen - 1, total / steps) if seen else 1 for seen, total in trials]
        # Two meters that leap together often. Any of the others could have been the second.
        for other in edge[alike[~own & (apart == 0)]][:3]:
            theirs = step[alike[edge[alike] == other]]
            if (together := np.isin(step[alike[own]], theirs).sum()) > 1:
                chances.append(len(leap) * pdtrc(together - 1, own.sum() * len(theirs) / steps))
        chance[at] = min(chances)
    alone = np.sort(size[edge, step][chance > _FALSE_EVENTS])
    rivals = len(alone) - np.searchsorted(alone, np.minimum(size[edge, step] / _ALIKE, _EXTREME))
    events = np.zeros_like(unusual)
    events[edge, step] = chance * (rivals + _FALSE_EVENTS) < _FALSE_EVENTS
    return events


def _partners(events: Booleans) -> sparse.csr_array:
    """For each edge, the others that share most of its events, and several."""
    leaps = sparse.csr_array(events, dtype=float)
    together = (leaps @ leaps.T).tocoo()
    edge, other, shared = together.row, together.col, together.data
    kept = (edge != other) & (shared >= _HABIT) & (2 * shared > events.sum(1)[edge])
    return sparse.csr_array((np.ones(kept.sum()), (edge[kept], other[kept])), together.shape)


def _tail_scores(size: Floats) -> Floats:
    """Minus the common logarithm of the share of a clean table's readings that leap as far.

    The tail is a generalised Pareto distribution through three quantiles, by Pickands' estimator.
    Gross outliers are left out of those.
    """
    scores, sizes = np.zeros_like(size), size[~np.isnan(size)]
    for _ in range(2 if len(sizes) else 0):
        low, middle, high = np.quantile(sizes, 1 - np.array(_TAIL), method="lower")
        growth = np.clip(np.nan_to_num((high - middle) / (middle - low)), *_GROWTH) + 1e-6
        step = max(high - middle, (high - low) / 2, 0.2)
        beyond = np.log1p((size - high).clip(0) / step * (1 - 1 / growth)) / np.log(growth)
        inside = np.interp(size, [0, low, middle, high], [0, 1, 1.5, 2])
        scores = np.nan_to_num(inside + beyond / 2) * (size > 0)
        sizes = size[(scores < 4) & ~np.isnan(size)]
    return scores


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
