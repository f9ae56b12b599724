"""Evenly spaced times."""

from __future__ import annotations

import math
import re
from datetime import timedelta

import numpy as np
import pandas as pd

from torch_gtsp.data.flows import DAY
from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.sheet import Floats
from torch_gtsp.data.tables.times import Times, to_moments, to_seconds
from torch_gtsp.errors import InputError

_UNITS = {
    "ms millisecond": 1e-3,
    "s sec second": 1,
    "m min minute": 60,
    "h hr hour": 3600,
    "d day": DAY,
    "w week": 7 * DAY,
}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}


def regular_times(times: Times, every: str | float | timedelta, edges: int) -> Floats:
    """Multiples of a step, from the last one up to the first time, to the last one up to the last.

    Steps count from midnight on the first day. Steps of whole days follow the clock on the wall.
    """
    step, low, high = _step(every, times.dated), times.values.min(), times.values.max()
    if (high - low) / step * edges > limits.MAX_CELLS:
        raise InputError(
            f"A step of {every} gives {(high - low) / step:,.0f} times for {edges:,} edges, "
            f"and the limit is {limits.MAX_CELLS:,} cells. Choose a longer step."
        )
    if times.shifting and 3600 % step > 1e-6:
        raise InputError(
            f"Steps of {every} count from midnight, but the table's offsets from UTC change. "
            "Name its zone, as in timezone=Europe/Berlin, or pass timezone=UTC."
        )
    origin = 0.0
    if times.dated:
        ends = pd.DatetimeIndex(times.show(np.array([low, high])))
        wall = to_seconds(ends.tz_localize(None))
        if step % DAY == 0:
            days = to_moments(np.arange(wall[0] // DAY * DAY, wall[1] + 1e-6, step))
            return to_seconds(days.tz_localize(ends.tz, np.ones(len(days), bool), "shift_forward"))
        origin = round(low - wall[0] % DAY)
    start, stop = (math.floor((end - origin) / step + 1e-6) for end in (low, high))
    # Rounded, so that three steps of 0.1 meet a reading at 0.3.
    digits = 6 if times.dated else 9 - math.floor(math.log10(step))
    steps = start + np.arange(stop - start + 1, dtype=np.float64)
    return np.unique([round(time, digits) for time in (origin + step * steps).tolist()])


def _step(every: str | float | timedelta, dated: bool) -> float:
    text = f"{every.total_seconds()}s" if isinstance(every, timedelta) else str(every).strip()
    found = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([a-zA-Z]*)", text)
    size, unit = (float(found[1] or 1), found[2]) if found and text else (0.0, "")
    # To pandas, M and MS are months, which have no fixed length.
    names = [] if unit in ("M", "MS") else [unit.lower(), unit.lower().removesuffix("s")]
    seconds = next((_SECONDS[name] for name in names if name in _SECONDS), 0)
    if dated and not 1e-3 <= size * seconds < math.inf:
        raise InputError(f"Expected a step such as 30s, 15min, 1h or 1d, but got {text!r}.")
    if not dated and (unit or not 0 < size < math.inf):
        raise InputError(
            f"The table's times are plain numbers, so the step must be a positive number too, "
            f"but is {text!r}. If they are seconds, pass dates=unix."
        )
    return size * seconds if dated else size
