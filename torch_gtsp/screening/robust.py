"""Statistics of the rows of a matrix that has gaps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Booleans = NDArray[np.bool_]
Integers = NDArray[np.integer[Any]]


def quantiles(x: Floats, shares: Sequence[float], spare: int = 0) -> list[Floats]:
    """Order statistics along the last axis, which is kept. None is among the ``spare`` largest.

    NaN is left out, and comes back for a row that has nothing else.
    """
    if x.shape[-1] == 0:
        return [np.full((*x.shape[:-1], 1), np.nan) for _ in shares]
    ordered, last = np.sort(x, axis=-1), count(x) - 1
    places = (np.minimum(np.rint(share * last), last - spare).clip(0) for share in shares)
    return [np.take_along_axis(ordered, place.astype(int), -1) for place in places]


def median(x: Floats) -> Floats:
    return quantiles(x, [0.5])[0]


def count(x: Floats) -> Integers:
    return np.asarray((~np.isnan(x)).sum(-1, keepdims=True))


def mean(x: Floats) -> Floats:
    """Along the last axis, which is kept, and zero for an empty row."""
    return np.asarray(np.nansum(x, -1, keepdims=True) / count(x).clip(1))


def deviation(x: Floats) -> Floats:
    """The standard deviation, likewise."""
    return np.sqrt(mean((x - mean(x)) ** 2))


def residual_scale(residual: Floats) -> Floats:
    """The standard deviation of normal residuals, which long tails widen and outliers don't."""
    bulk, tail = quantiles(np.abs(residual), [0.68, 0.95], spare=1)
    return np.clip(tail / 1.96, bulk, 3 * bulk)


def without(x: Floats, hidden: Booleans) -> Floats:
    return np.where(hidden, np.nan, x)


def interpolated(x: Floats, times: Floats) -> Floats:
    """Each row with its gaps bridged by lines. An empty row becomes zero."""
    filled = np.zeros_like(x)
    for row, known in enumerate(~np.isnan(x)):
        if known.any():
            filled[row] = np.interp(times, times[known], x[row, known])
    return filled


def stretches(chosen: Booleans, bridge: int = 0) -> list[tuple[int, int]]:
    """The start and stop of each stretch of true values, across up to ``bridge`` false ones."""
    places = np.flatnonzero(chosen)
    if len(places) == 0:
        return []
    breaks = np.flatnonzero(np.diff(places) > bridge + 1)
    starts, stops = places[np.append(0, breaks + 1)], places[np.append(breaks, -1)] + 1
    return list(zip(starts.tolist(), stops.tolist(), strict=True))
