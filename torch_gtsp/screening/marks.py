"""Values that are no reading at all, judged by the whole table."""

from __future__ import annotations

import numpy as np

from torch_gtsp.data.scaling import never_negative
from torch_gtsp.screening.findings import FAULTY_SHARE
from torch_gtsp.screening.robust import Booleans, Floats, count, quantiles, without

# What loggers and file formats write for a gap: runs of nines, and the ends of integer types.
_NINES = [10.0**n - step for n in range(2, 13) for step in (1, 0.1, 0.01)]
_CODES = np.array([*_NINES, *(2.0**n - step for n in (15, 16, 31, 32) for step in (0, 1))])
_APART = 30  # times the size of the table's other values, at which any repeated value is a mark
_MOST = 3  # different marks at each end of a table's range


def find_marks(x: Floats) -> Booleans:
    """The cells of ``[edges, steps]`` that hold a mark for a gap, such as -9999."""
    marks = np.zeros(x.shape, dtype=bool)
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    if len(values) < 3:
        return marks
    sizes = np.abs(values[values != 0])
    usual = np.quantile(sizes, 0.95, method="lower")
    is_code = np.isin(np.abs(values), _CODES) & (np.abs(values) > 99.995)
    is_code |= np.isin(-values, _CODES)
    outer = (np.arange(len(values)) < _MOST) | (np.arange(len(values)) >= len(values) - _MOST)
    # In a static table, equal values may be one heavy flow that passes along several edges.
    repeated = outer & (counts >= 3) & (x.shape[1] > 1)
    dwarfs = (repeated & (np.abs(values) > _APART * usual)) | (np.abs(values) > 1e15 * usual)
    only_negative = (values < 0) & (values[1] >= 0) & (len(values) >= 20) & (counts >= 2)
    chosen = is_code | dwarfs | (only_negative & (values == values.round()))
    if not chosen.any():
        return marks
    candidate = np.isin(x, values[chosen])
    rest = without(x, candidate)
    low, high = quantiles(rest, [0.02, 0.98])
    lowest, highest = quantiles(rest.reshape(1, -1), [0.001, 0.999])
    few = ((~np.isnan(rest)).sum(1, keepdims=True) < 5) | (low == high)
    low, high = np.where(few, lowest, low), np.where(few, highest, high)
    size = np.maximum(np.abs(low), np.abs(high))
    outside = np.maximum(low - x, x - high)
    unsigned = never_negative(rest, FAULTY_SHARE)
    wrong_sign = (x < 0) & (unsigned | ((low >= 0) & (outside > high - low)))
    far = (outside > 1.5 * (high - low)) & (outside > 0.5 * size)
    far |= np.isin(x, values[counts > 1]) & (x < quantiles(rest, [0])[0] - (high - low) / 4)
    # A heavy tail may pass through 999 once.
    lone = np.isin(x, values[counts == 1]) & (x > 0)
    far &= ~lone | (x > 2 * np.where(few, np.nanmax(rest, initial=0), quantiles(rest, [1])[0]))
    dwarfed = np.isin(x, values[dwarfs & ~is_code])
    # A value that makes up an edge's readings, as a fixed contract does, is a mark only if a code.
    candidate &= np.isin(x, values[is_code | dwarfs]) | (
        candidate.sum(1, keepdims=True) < count(x) / 4
    )
    return np.asarray(candidate & np.where(dwarfed, outside > _APART * size, far | wrong_sign))
