"""From the clock on the wall to UTC, through the hours that clocks skip and repeat."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.flows import DAY
from torch_gtsp.data.tables.sheet import Booleans, Floats, Integers, Sheet, first
from torch_gtsp.errors import InputError

# One zone for each of the common rules, to offer where a time repeats.
SUMMER_TIME_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)
_NAMED_ZONES = {
    "CET/CEST": "Europe/Berlin",
    "EET/EEST": "Europe/Athens",
    "WET/WEST": "Europe/Lisbon",
}


def to_moments(seconds: Floats) -> Any:
    return pd.DatetimeIndex((seconds * 1e6).round().astype(np.int64).view("datetime64[us]"))


def on_the_clock(wall: Any, zone: Any) -> Floats:
    """When a zone's clock first shows these times, or the end of the hour that skips them."""
    return to_seconds(wall.tz_localize(zone, np.ones(len(wall), bool), "shift_forward"))


def to_seconds(moments: Any) -> Floats:
    return np.asarray(moments.as_unit("us").asi8 / 1e6)


def zone_in(label: str) -> str | None:
    """The zone that a label such as ``Time (CET/CEST)`` names."""
    found = re.search("|".join(_NAMED_ZONES), label)
    return _NAMED_ZONES[found[0]] if found else None


def localized(
    wall: Floats,
    lead: Floats,
    zone: str,
    clock: Integers,
    empty: Booleans,
    sheet: Sheet,
    column: int,
) -> Floats:
    """Seconds since 1970 in UTC, and NaN for an empty row at a time that the clocks skipped.

    Args:
        lead: Each time's lead over UTC, or NaN for one that is in ``zone``.
        clock: Rows with the same number are read in one order.
        empty: Whether each row has no flow.
    """
    naive, moments = np.isnan(lead), to_moments(wall)
    options = [moments.tz_localize(zone, np.full(len(wall), dst), "NaT") for dst in (True, False)]
    skipped = options[0].isna() & naive
    if (skipped & ~empty).any():
        raise InputError(
            f"The time in {sheet.place(first(skipped & ~empty), column)} has a flow, but doesn't "
            f"exist in {zone}: the clocks skipped it. If the table ignores summer time, leave out "
            "timezone."
        )
    if skipped.any():
        sheet.notes.append(
            f"The clocks skipped the time in {sheet.place(first(skipped), column)}, "
            "so it stays empty."
        )
    early, late = np.sort([to_seconds(option) for option in options], axis=0)
    values = np.where(skipped, np.nan, np.where(naive, early, wall - lead))
    twice = np.flatnonzero(naive & (early != late))
    backwards = np.sign(np.diff(wall)).sum() < 0
    for rows in pd.Series(twice).groupby([clock[twice], wall[twice] // DAY]).agg(list):
        rows = np.array(rows[::-1] if backwards else rows)
        again = _second_pass(wall[rows], sheet, column, int(rows[0]))
        values[rows[again]] = late[rows[again]]
    return values


def _second_pass(wall: Floats, sheet: Sheet, column: int, row: int) -> Any:
    """Which readings of the hour that clocks repeat were taken the second time round."""
    falls = np.diff(wall, prepend=-np.inf) <= 0
    if falls.sum() == 1:
        return falls.cumsum() > 0
    repeats = pd.Series(wall).duplicated().to_numpy()
    if not falls.any():
        note = "In the hour that the clocks repeat, times given once are taken for the first pass."
        sheet.notes.extend({note} - set(sheet.notes))
    elif 2 * repeats.sum() != len(wall):
        raise InputError(
            f"The clocks showed the time in {sheet.place(row, column)} twice, and the order of "
            "the rows doesn't tell which is meant. Sort them, or add offsets such as +01:00."
        )
    return repeats
