"""The time of each entry, from dates or numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_gtsp.data.flows import DAY
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Booleans, Floats, Integers, Sheet, first, quoted
from torch_gtsp.data.tables.times.dates import read_dates
from torch_gtsp.data.tables.times.numbered import numbered_times, periods_a_day
from torch_gtsp.data.tables.times.parts import (
    EXCEL_1970,
    EXCEL_2000,
    EXCEL_2050,
    holds_dates,
    holds_serials,
    joined_texts,
)
from torch_gtsp.data.tables.times.zones import localized, to_moments, to_seconds, zone_in
from torch_gtsp.data.tables.values.numbers import are_numbers, plain_digits
from torch_gtsp.errors import InputError

_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?(\d\d)?")
_MONTH = re.compile(r"(0[1-9]|1[012])\.20\d\d|(19|20)\d\d\.(0[1-9]|1[012])")
_CLOCKS = {
    re.compile(rf"([01]\d|2[0-3]){re.escape(dot)}[0-5]\d"): f"%H{dot}%M" for dot in ("", ".")
}
_YEAR_1, _YEAR_9999 = -62_135_500_000, 253_402_200_000


@dataclass(frozen=True, eq=False)
class Times:
    """Times, or NaN for one that never was. If ``dated``, seconds since 1970, shown in ``zone``.

    They are ``shifting`` if their offsets change and no zone says by what rule, and ``implied`` if
    they only count the rows. Shifting ones have each time's ``lead`` over UTC.
    """

    values: Floats
    dated: bool
    zone: Any = None
    shifting: bool = False
    implied: bool = False
    lead: Floats | None = None

    def on_the_wall(self, values: Floats) -> Floats:
        """Shifting times as the table's own clock showed them."""
        assert self.lead is not None
        known, first_of = np.unique(self.values, return_index=True)
        last = np.searchsorted(known, values, side="right").clip(1) - 1
        return np.asarray(values + self.lead[first_of[last]])

    def show(self, values: Floats) -> Any:
        """Times of this kind, as a pandas Series."""
        if not self.dated:
            whole = (values == values.round()).all() and np.abs(values).max() < 2**53
            return pd.Series(values.astype(np.int64) if whole else values)
        moments = to_moments(values)
        return pd.Series(
            moments if self.zone is None else moments.tz_localize("UTC").tz_convert(self.zone)
        )


def entry_times(
    sheet: Sheet, layout: Layout, edge: Integers, given: Floats, options: Options
) -> Times:
    """The time of each entry of ``given``, in a shape that broadcasts. ``edge`` is its edge."""
    rows, columns, shape = layout.times(sheet)
    times = _read(rows, columns, options)
    if not isinstance(times, Times):
        shared = tuple(axis for axis in (0, 1) if shape[axis] == 1)
        clock = np.broadcast_to(edge, given.shape).max(shared).ravel()
        empty = np.isnan(given).all(shared).ravel()
        times = _settle_zone(*times, clock, empty, rows, columns[0], options.timezone)
    return replace(times, values=times.values.reshape(shape))


def stated_times(sheet: Sheet, columns: Sequence[int], options: Options) -> Floats:
    """The time of each row, in UTC if it has an offset, and else as it stands."""
    times = _read(sheet, columns, options)
    return times.values if isinstance(times, Times) else times[0] - np.nan_to_num(times[1])


def _read(sheet: Sheet, columns: Sequence[int], options: Options) -> Times | tuple[Floats, Floats]:
    """The times, or else the wall clock and its lead over UTC, whose zone is yet to be settled."""
    if not columns:
        return Times(np.arange(len(sheet), dtype=np.float64), dated=False, implied=True)
    if (
        columns[1:]
        and (count := periods_a_day(sheet, columns[-1]))
        and not _has_hours(sheet, columns)
    ):
        days = _read(sheet, columns[:-1], options)
        if not isinstance(days, Times):
            values, zone = numbered_times(days[0], sheet, columns[-1], count, options.timezone)
            return Times(values, True, zone)
    column = sheet.columns[columns[0]]
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if len(columns) == 1 and column.dtype.kind in "mM" and not column.isna().any():
        if column.dtype.kind == "m":
            return Times(to_seconds(pd.TimedeltaIndex(column)), dated=True)
        moments = pd.DatetimeIndex(column)
        if moments.tz is not None:
            return Times(to_seconds(moments), True, options.timezone or moments.tz)
        wall, lead = to_seconds(moments), np.full(len(sheet), np.nan)
    else:
        codes, texts = joined_texts(sheet, columns)

        def place(at: int) -> str:
            return sheet.place(first(codes == at), columns[0])

        if len(columns) > 1 and holds_serials(sheet, columns[0]):
            sheet.notes.append(f"The number in {place(0)} is read as a spreadsheet's date.")
            options = replace(options, dates=None)
        numbers = _numbers(texts, sheet, columns[0], place, options)
        if isinstance(numbers, Times):
            return Times(numbers.values[codes], numbers.dated, numbers.zone)
        found = numbers or read_dates(texts, options.dates, place, sheet.notes)
        wall, lead = found[0][codes], found[1][codes]
    return wall, lead


def _has_hours(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Whether the last column counts minutes or days, and so no periods."""
    return len(columns) != (
        2 if holds_dates(sheet, columns[0]) or holds_serials(sheet, columns[0]) else 4
    )


def _numbers(
    texts: list[str], sheet: Sheet, column: int, place: Callable[[int], str], options: Options
) -> Times | tuple[Floats, Floats] | None:
    """Times that are numbers, or the wall clock and its lead for numbers that stand for dates."""
    spelling, array = options.dates, pa.array(texts, pa.large_string())
    numeric = are_numbers(array)
    if not numeric.all():
        if spelling in ("number", "unix", "excel") or (numeric.mean() > 0.5 and not spelling):
            at = first(~numeric)
            raise InputError(
                f"Expected a number, like the other times, but found {quoted(texts[at])} in "
                f"{place(at)}. Correct it, or delete the row."
            )
        return None
    if "%" in (spelling or ""):
        return None
    if not spelling and all(map(_MONTH.fullmatch, texts)):
        sheet.notes.append(
            f"{texts[0]} in {place(0)} is read as a month. If not, pass dates=number."
        )
        return None
    for pattern, form in _CLOCKS.items():
        if not spelling and all(map(pattern.fullmatch, texts)) and min(texts) < "1":
            sheet.notes.append(
                f"Times such as {texts[0]} are read as plain numbers. "
                f"If they are times of day, pass dates={form}."
            )
    if spelling in (None, "ymd") and (compact := _compact_dates(texts, place)):
        sheet.notes.append(
            f"{texts[0]} in {place(0)} is read as a date. If not, pass dates=number."
        )
        return compact
    values = plain_digits(array, place, sheet, options).cast(pa.float64()).to_numpy()

    def check(values: Floats, low: float, high: float) -> None:
        if (wild := (values < low) | (values > high)).any():
            at = first(wild)
            raise InputError(f"The time {quoted(texts[at])} in {place(at)} is out of range.")

    check(values, -1e100, 1e100)
    if spelling is None and (spelling := _number_spelling(values, sheet.names[column])):
        sheet.notes.append(
            f"{texts[0]} in {place(0)} is read as a date, as with dates={spelling}. "
            "If it is none, pass dates=number."
        )
    elif spelling is None and values.min() > EXCEL_2000 and values.max() < EXCEL_2050:
        sheet.notes.append(
            f"Times such as {texts[0]} are read as plain numbers. "
            "If they are a spreadsheet's dates, pass dates=excel."
        )
    if spelling == "excel":
        check(values := ((values - EXCEL_1970) * DAY).round(), _YEAR_1, _YEAR_9999)
        return values, np.full(len(values), np.nan)
    if spelling == "unix":
        unit = next((unit for unit in (1e9, 1e6, 1e3) if np.abs(values).max() > 1e8 * unit), 1)
        check(values := values / unit, _YEAR_1, _YEAR_9999)
    return Times(values, spelling == "unix", options.timezone)


def _compact_dates(texts: list[str], place: Callable[[int], str]) -> tuple[Floats, Floats] | None:
    """Dates such as 202403, 20240331 and 202403310815."""
    spelled = []
    for text in texts:
        if len(text) != len(texts[0]) or not (found := _COMPACT.fullmatch(text)):
            return None
        year, month, day, *clock = found.groups()
        spelled.append(f"{year}-{month}-{day or '01'} {':'.join(part or '00' for part in clock)}")
    with suppress(InputError):
        return read_dates(spelled, "ymd", place, [])
    return None


def _number_spelling(values: Floats, name: str) -> str | None:
    low, high = values.min(), values.max()
    if any(low >= 6e8 * unit and high < 4e9 * unit for unit in (1, 1e3, 1e6, 1e9)):
        return "unix"
    dated = re.search("dat[eu]", name.lower()) or (low > EXCEL_2000 and (values % 1).any())
    return "excel" if dated and low > 20_000 and high < EXCEL_2050 else None


def _settle_zone(
    wall: Floats,
    lead: Floats,
    clock: Integers,
    empty: Booleans,
    sheet: Sheet,
    column: int,
    zone: str | None,
) -> Times:
    if zone is not None:
        return Times(localized(wall, lead, zone, clock, empty, sheet, column), True, zone)
    naive = np.isnan(lead)
    # A label's zone matters only where the clocks change. Elsewhere times stay as they stand.
    if naive.any() and (zone := zone_in(sheet.names[column])):
        with suppress(InputError):
            trial = replace(sheet, notes=[])
            values = localized(wall, lead, zone, clock, empty, trial, column)
            if np.ptp(values - wall) != 0 or not naive.all():
                sheet.notes.extend(
                    [f"By its name, {sheet.column(column)} is in {zone}.", *trial.notes]
                )
                return Times(values, True, zone)
    if naive.all():
        return Times(wall, dated=True)
    if naive.any():
        raise InputError(
            f"The time in {sheet.place(first(~naive), column)} has a zone, but the one in "
            f"{sheet.row(first(naive))} has none. Give it one, as in timezone=Europe/Berlin."
        )
    shifting = bool((lead != lead[0]).any())
    shown = timezone(timedelta(seconds=0 if shifting else float(lead[0])))
    return Times(wall - lead, True, shown, shifting, lead=lead if shifting else None)
