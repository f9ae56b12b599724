"""Readings that have no series of their own to be compared with."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from torch_gtsp.data.scaling import never_negative
from torch_gtsp.screening.findings import FAULTY_SHARE, Fault
from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    Integers,
    median,
    quantiles,
    without,
)

_FEWEST = 10  # values, below which a table has no evident range
_LEAP = 4  # the least factor between an outlier and the largest ordinary value
_IMPROBABLE = 5  # minus the log of the chance that a power law ends in such a leap
_DWARFS = 15  # times the usual factor between a large value and the largest beside it


def find_outliers(x: Floats, adjacent: csr_array, loops: Integers) -> Integers:
    """The fault in each cell of ``[edges, steps]``, from the sizes in the whole table.

    Sizes may span decades, so an outlier has to be cut off from all the rest by a leap, which is
    the wider the heavier their tail is. It stays if an edge beside it is as large, and so
    does a loop. With no such leap, it has to dwarf the edges beside it.
    """
    faults = np.zeros(x.shape, dtype=np.int8)
    size = np.nan_to_num(np.abs(x))
    ordered = np.sort(size[size > 0])
    if len(ordered) < _FEWEST:
        return faults
    if never_negative(x, FAULTY_SHARE):
        faults[x < -ordered[len(ordered) // 10]] = Fault.SIGN
    top = ordered[-2 - int(FAULTY_SHARE * len(ordered)) :]
    # Between these points the share of larger values falls fivefold, which gives the tail's index.
    low, high = np.quantile(
        ordered, (0.5, 0.9) if len(ordered) < 200 else (0.9, 0.98), method="lower"
    )
    leaps = np.flatnonzero(
        top[1:] > max(_LEAP, (high / low) ** (_IMPROBABLE / np.log(5))) * top[:-1]
    )
    if len(leaps):
        large = size > top[leaps[0]]
        faults[large & (adjacent @ large.astype(float) == 0)] = Fault.SPIKE
    faults[_dwarfs_its_neighbours(size, adjacent) & (size > _LEAP * top[0])] = Fault.SPIKE
    faults[loops] = Fault.NONE
    return faults


def _dwarfs_its_neighbours(size: Floats, adjacent: csr_array) -> Booleans:
    """Whether a value exceeds all beside it by far more than the table's large values do."""
    beside = (adjacent * size.max(1)).max(axis=1).toarray().reshape(-1, 1)
    ratio = without(size / beside, (beside == 0) | (size == 0))
    large = ratio[size >= np.quantile(size[size > 0], 0.8)]
    return ratio > _DWARFS * np.maximum(quantiles(large, [0.97], spare=3)[0], 1)


def typical_beside(x: Floats, adjacent: csr_array, edges: Integers) -> Floats:
    """For each of ``edges``, the median of the readings on the edges beside it, or of all."""
    overall = median(x.reshape(-1))
    beside = (x[adjacent.indices[adjacent.indptr[e] : adjacent.indptr[e + 1]]] for e in edges)
    found = np.array([median(values.reshape(-1))[0] for values in beside])
    return np.where(np.isnan(found), overall, found)
