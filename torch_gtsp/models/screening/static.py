"""Readings that have no series of their own to be compared with."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from torch_gtsp.models.screening.findings import Fault
from torch_gtsp.models.screening.robust import Floats, Integers, median

_FEWEST = 10  # values, below which a table has no evident range
_LEAP = 10  # the least factor between an outlier and the largest ordinary value
_RARE = 0.02  # the greatest share of values that may be outliers, or have the wrong sign


def find_outliers(x: Floats, adjacent: csr_array, loops: Integers) -> Integers:
    """The fault in each cell of ``[edges, steps]``, from the sizes in the whole table.

    Sizes may span decades, so an outlier has to be cut off from all the rest by a leap, which is
    the wider the more skewed they are. It stays if an edge beside it is as large. So does a loop.
    """
    faults = np.zeros(x.shape, dtype=np.int8)
    size = np.nan_to_num(np.abs(x))
    ordered = np.sort(size[size > 0])
    if len(ordered) < _FEWEST:
        return faults
    if (x < 0).sum() <= _RARE * len(ordered):
        faults[x < -ordered[len(ordered) // 10]] = Fault.SIGN
    top = ordered[-2 - int(_RARE * len(ordered)) :]
    skew = ordered[int(0.9 * (len(ordered) - 1))] / ordered[len(ordered) // 2]
    leaps = np.flatnonzero(top[1:] > max(_LEAP, skew**2) * top[:-1])
    if len(leaps):
        large = size > top[leaps[0]]
        faults[large & (adjacent @ large.astype(float) == 0)] = Fault.SPIKE
    faults[loops] = Fault.NONE
    return faults


def typical_beside(x: Floats, adjacent: csr_array, edges: Integers) -> Floats:
    """For each of ``edges``, the median of the readings on the edges beside it, or of all."""
    overall = median(x.reshape(-1))
    beside = (x[adjacent.indices[adjacent.indptr[e] : adjacent.indptr[e + 1]]] for e in edges)
    found = np.array([median(values.reshape(-1))[0] for values in beside])
    return np.where(np.isnan(found), overall, found)
