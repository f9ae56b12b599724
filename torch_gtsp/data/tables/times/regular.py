"""Evenly spaced times: making them, and telling which a table lacks."""

from __future__ import annotations

import math
import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.flows import DAY, Flows
from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.sheet import Floats, Integers, as_text, first
from torch_gtsp.data.tables.times.entries import Times
from torch_gtsp.data.tables.times.zones import on_the_clock, to_moments, to_seconds
from torch_gtsp.errors import InputError, counted

_UNITS = {
    "ms millisecond": 1e-3,
    "s sec second": 1,
    "m min minute": 60,
    "h hr hour": 3600,
    "d day": DAY,
    "w week": 7 * DAY,
}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
# A series is regular if all its intervals are whole steps, and this share of them is one step.
_REGULAR_SHARE = 1 / 3


def regular_times(times: Times, every: str | float | timedelta, edges: int) -> Floats:
    """Multiples of a step, from the last one up to the first time, to the last one up to the last.

    Steps count from midnight on the first day. Steps of whole days follow the clock on the wall.
    """
    low, high = np.nanmin(times.values), np.nanmax(times.values)
    if times.dated and (months := re.fullmatch(r"([1-9]\d{0,3})?\s*months?", str(every).strip())):
        ends = pd.DatetimeIndex(times.show(np.array([low, high])))
        start, stop = ends.tz_localize(None).to_numpy().astype("datetime64[M]")
        days = pd.DatetimeIndex(np.arange(start, stop + 1, int(months[1] or 1)).astype("M8[us]"))
        limits.check_shape(len(days) * edges, 1)
        return on_the_clock(days, ends.tz)
    step = _step(every, times)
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
            return on_the_clock(days, ends.tz)
        origin = round(low - wall[0] % DAY)
    start, stop = (math.floor((end - origin) / step + 1e-6) for end in (low, high))
    # Rounded, so that three steps of 0.1 meet a reading at 0.3.
    digits = 6 if times.dated else 9 - math.floor(math.log10(step))
    steps = start + np.arange(stop - start + 1, dtype=np.float64)
    return np.unique([round(time, digits) for time in (origin + step * steps).tolist()])


def later_times(times: Times, count: int) -> Floats:
    """So many times after the last, at the usual step. Days and months follow the calendar."""
    steps = np.unique(times.values[~np.isnan(times.values)])
    if len(steps) < 2:
        raise InputError("The table has one time, so it has no step to go on by.")
    step, ahead = float(np.sort(np.diff(steps))[(len(steps) - 2) // 2]), np.arange(1, count + 1)
    if not times.dated or step < 0.9 * DAY:
        return np.asarray((steps[-1] + step * ahead).round(9 - math.floor(math.log10(step))))
    moments = pd.DatetimeIndex(times.show(steps))
    wall, months = moments.tz_localize(None), round(step / (30.44 * DAY))
    if months and wall.is_month_end.all():
        offsets = [pd.offsets.MonthEnd(months * n) for n in ahead]
    elif months and (wall.day == wall.day[0]).all():
        offsets = [pd.DateOffset(months=months * n) for n in ahead.tolist()]
    elif round(step / DAY) == 1 and len(wall) > 7 and (wall.dayofweek < 5).all():
        offsets = [pd.offsets.BDay(n) for n in ahead]
    else:
        offsets = list(pd.to_timedelta(np.median(np.diff(to_seconds(wall))) * ahead, unit="s"))
    return on_the_clock(pd.DatetimeIndex([wall[-1] + offset for offset in offsets]), moments.tz)


def periods_of(
    times: Times, values: Floats, period: str | float | timedelta, edges: int
) -> tuple[Any, Integers]:
    """The start of each period, as a Series, and the period that each of ``values`` lies in."""
    if times.shifting:
        values = times.on_the_wall(values)
    whole = Times(values, times.dated, None if times.shifting else times.zone, False, times.implied)
    starts = regular_times(whole, period, edges)
    return whole.show(starts), np.searchsorted(starts, values + 1e-9, side="right").clip(1) - 1


def absent_steps(times: Times, flows: Flows, edges: int) -> str | None:
    """A note on the rows that a regular series lacks. The table has the first ``edges`` edges."""
    steps = wall = np.unique(times.values[~np.isnan(times.values)])
    if len(steps) < 3:
        return None
    ticks, unit = steps, None
    if times.dated:
        moments = pd.DatetimeIndex(times.show(steps)).tz_localize(None)
        wall, months = to_seconds(moments), moments.to_numpy().astype("datetime64[M]")
        if (moments.to_numpy() == months).all():
            ticks, unit = months.astype(np.float64), "month"
        elif np.diff(steps).min() > DAY / 2:  # days follow the clock on the wall
            ticks = wall
    least = np.diff(ticks).min()
    step = max(round(least, 3), 1e-3) if times.dated else float(f"{least:.9g}")
    lengths = np.diff(ticks) / step
    is_whole = np.abs(lengths - np.maximum(lengths.round(), 1)).max() < 1e-3
    if not is_whole or (lengths < 1.5).mean() < _REGULAR_SHARE:
        return None
    absent, cells = int((lengths.round() - 1).sum()), int((flows.edge < edges).sum())
    # Edges with few of the table's times keep clocks of their own, and so lack nothing.
    lacking = len(steps) * edges - cells if 2 * cells >= len(steps) * edges else 0
    if not (absent or lacking):
        return None

    said = []
    if absent:
        at = first(lengths > 1.5)
        ends = np.array([ticks[at] + step, ticks[at + 1] - step]).round(9)
        shown = to_moments(ends) if ticks is wall and times.dated else times.show(ends)
        since, until = map(as_text, ends.astype(int).astype("datetime64[M]") if unit else shown)
        span = since if lengths[at] < 2.5 else f"{since} to {until}"
        more = "" if (lengths > 1.5).sum() == 1 else ", and later ones"
        said.append(f"{counted(absent, 'step')} with no row: {span}{more}")
    if lacking:
        said.append(f"{counted(lacking, 'row')} too few at times that other edges have")
    note = f"The series is regular, but has {'. It also has '.join(said)}."
    # A grid counts from midnight, so readings at half past need steps of half an hour.
    origin = wall[0] % DAY if times.dated else wall[0]
    fine = step if unit else math.gcd(round(step * 1e6), round(origin * 1e6)) / 1e6
    if (
        fine < (1e-3 if times.dated else 1e-6)
        or np.ptp(ticks) / fine * flows.num_edges > limits.MAX_CELLS
    ):
        return note
    size = fine
    if times.dated and not unit:
        unit = next((name for name in ("d", "h", "min") if fine % _SECONDS[name] == 0), "s")
        size = fine / _SECONDS[unit]
    zone = ", with timezone=UTC," if times.shifting and 3600 % fine > 1e-6 else ""
    return f"{note} --every {size:.12g}{unit or ''}{zone} adds them, and fills them."


def _step(every: str | float | timedelta, times: Times) -> float:
    dated = times.dated
    text = f"{every.total_seconds()}s" if isinstance(every, timedelta) else str(every).strip()
    found = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([a-zA-Z]*)", text)
    size, unit = (float(found[1] or 1), found[2]) if found and text else (0.0, "")
    # To pandas, M and MS are months, which have no fixed length.
    names = [] if unit in ("M", "MS") else [unit.lower(), unit.lower().removesuffix("s")]
    seconds = next((_SECONDS[name] for name in names if name in _SECONDS), 0)
    if dated and not 1e-3 <= size * seconds < math.inf:
        raise InputError(f"Expected a step such as 30s, 15min, 1h, 1d or 1month, but got {text!r}.")
    if not dated and (unit or not 0 < size < math.inf):
        fix = " If they are seconds, pass dates=unix." if seconds and not times.implied else ""
        raise InputError(
            f"The table's times are plain numbers, so the step must be a positive number too, "
            f"but is {text!r}.{fix}"
        )
    return size * seconds if dated else size
