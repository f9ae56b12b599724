"""A time that is spread over several columns: finding them, and joining their texts."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_gtsp.data.tables.sheet import (
    Integers,
    Sheet,
    bare_label,
    first,
    listed,
    quoted,
)
from torch_gtsp.data.tables.times.dates import are_periods, hour_ranges, is_date, takes_zone
from torch_gtsp.data.tables.times.numbered import periods_a_day
from torch_gtsp.errors import InputError

_DAY_NAME = re.compile(r".*(date|datum|fecha)|day")
_HOUR_NAME = re.compile(r"hour(s|ending|beginning|ofday|number)?|hora|ora|heure|stunde|hr|he")
_PERIOD_NAME = re.compile(
    r".*(period[eo]?|interval|slot|halfhour|quarterhour)(no|number|id)?|i?sp|tp"
)
_TIME_NAME = re.compile(
    r"(start|begin|end|local|from|uhr)?(time|zeit)(ofday|start|from|end|local)?"
)
_WHOLE_NAMES = {"time", "timestamp", "step", "timestep", "t", "ts"}
_ZONE_NAMES = {"zone", "timezone", "tz", "utcoffset"}
_CLOCK = re.compile(r"\d{1,2}([:h]\d\d.*|\s*[ap]\.?m\.?)", re.IGNORECASE)
# New Year's Day, as spreadsheets number it.
EXCEL_1970, EXCEL_2000, EXCEL_2050 = 25_569, 36_526, 54_789
_DIGITS = re.compile(r"([01]?\d|2[0-4])\.?([0-5]\d)")


def holds_dates(sheet: Sheet, place: int) -> bool:
    """Whether a column starts with a date or a time of day."""
    if sheet.columns[place].dtype.kind in "mM" or is_date(text := _first_text(sheet, place)):
        return True
    return bool(re.search(r"(?<!\d)[12]\d{3}(?!\d)", text)) and are_periods(
        _with_digits(list(dict.fromkeys(sheet.head(place, 20_000)))[:50])
    )


def holds_serials(sheet: Sheet, place: int) -> bool:
    """Whether a column that is named as a date holds whole days as spreadsheets number them."""
    return bool(_DAY_NAME.fullmatch(bare_label(sheet.names[place]))) and all(
        re.fullmatch("[0-9]{5}", text) and EXCEL_1970 <= int(text) < EXCEL_2050
        for text in sheet.distinct(place)[1]
    )


def named_columns(sheet: Sheet, names: str) -> tuple[int, ...]:
    """The columns that a list with commas names, or none if it is one column's name."""
    places = {name.casefold(): place for place, name in reversed(list(enumerate(sheet.names)))}
    if "," not in names or names.strip().casefold() in places:
        return ()
    for name in (wanted := [name.strip().casefold() for name in names.split(",")]):
        if name not in places:
            raise InputError(
                f"time_column lists {quoted(name)}, but there is no such column. "
                f"The columns are {listed(map(quoted, sheet.names), 12)}."
            )
    return tuple(places[name] for name in wanted)


def find_parts(sheet: Sheet, among: list[int]) -> tuple[int, ...]:
    """The columns with the day and the time of day, unless one column is the whole time."""
    names = {place: bare_label(sheet.names[place]) for place in among}
    if 0 in names and sheet.levels and sheet.columns[0].dtype.kind == "M":
        names[0] = "date"
    places = {name: place for place, name in reversed(names.items())}
    days = [i for i in names if holds_dates(sheet, i) and not _CLOCK.match(_first_text(sheet, i))]
    if any(has_clock(sheet, place) for place in days):
        return ()
    parts = [place for place in days if _DAY_NAME.fullmatch(names[place])][:1]
    parts = parts or [place for place in names if holds_serials(sheet, place)][:1]
    if not (days or parts) and {"year", "month"} <= set(places):
        parts = [places[name] for name in ("year", "month", "day") if name in places]
    if (
        not (days or parts)
        and {"year", "quarter"} <= set(places)
        and not _WHOLE_NAMES & set(places)
    ):
        return places["year"], places["quarter"]
    clocks = [place for place in names if _is_clock(sheet, place, names[place])]
    if len(parts) in (0, 2) or not clocks:
        return () if _WHOLE_NAMES & set(places) else tuple(parts)
    # Of a start and an end, the start. Of a time and an hour, the time.
    clocks = [i for i in clocks if not periods_a_day(sheet, i)] or clocks
    clock = min(clocks, key=lambda i: ("end" in names[i], bool(_HOUR_NAME.fullmatch(names[i]))))
    finer = [places[name] for name in ("minute", "second") if name in places]
    whole_hours = _HOUR_NAME.fullmatch(names[clock]) and _first_text(sheet, clock).isdigit()
    return (*parts, clock, *(finer if whole_hours else ()))


def with_zone(sheet: Sheet, time: tuple[int, ...], among: list[int]) -> tuple[int, ...]:
    """The time's columns, and one such as ``Time Zone`` if its times of day have no zone yet."""
    for place in among if time else ():
        if place not in time and bare_label(sheet.names[place]) in _ZONE_NAMES:
            joined = joined_texts(sheet, time)[1][0]
            if ":" in joined and all(takes_zone(joined, zone) for zone in sheet.distinct(place)[1]):
                return (*time, place)
    return time


def joined_texts(sheet: Sheet, columns: Sequence[int]) -> tuple[Integers, list[str]]:
    """The distinct times as texts, and the text of each row.

    The columns are a date, or a year, a month and a day; then a time of day, or an hour, a minute
    and a second; then a zone.
    """
    codes, texts = np.zeros(len(sheet), np.int64), [""]
    serial = holds_serials(sheet, columns[0])
    clock = 1 if serial or holds_dates(sheet, columns[0]) else 3
    for turn, column in enumerate(columns):
        own, parts = sheet.distinct(column)
        if "" in parts:
            raise InputError(
                f"There is no time in {sheet.place(first(own == parts.index('')), column)}. "
                "Add it, or delete the row."
            )
        if len(columns) == 1:
            return own, parts
        if serial and turn == 0:
            parts = [str(np.datetime64(int(part) - EXCEL_1970, "D")) for part in parts]
        if bare_label(sheet.names[column]) == "quarter" and turn == 1:
            parts = [f"Q{part}" if part.isdigit() else part for part in parts]
        finer = [_first_text(sheet, place).isdigit() for place in columns[turn + 1 : turn + 2]]
        if turn < clock:
            more = len(columns) > clock and _first_text(sheet, columns[clock])[:1].isdigit()
            parts = [f" {part.removesuffix(' 00:00:00') if more else part}" for part in parts]
        elif turn > clock:
            parts = [f":{part:0>2}" if part.isdigit() else f" {part}" for part in parts]
        else:
            parts = [f" {part}" for part in (parts if any(finer) else _as_clocks(parts))]
        codes, pairs = pd.factorize(codes * len(parts) + own)
        texts = [texts[pair // len(parts)] + parts[pair % len(parts)] for pair in pairs]
    return codes, [text.strip() for text in texts]


def _as_clocks(texts: list[str]) -> list[str]:
    """Hours such as 8, and times such as 0830 and 8.30, with a colon."""
    texts = hour_ranges(texts) or texts
    if any(text.isdigit() and len(text) > 2 for text in texts):
        texts = [text.zfill(4) if text.isdigit() else text for text in texts]
    found = ((text, _DIGITS.fullmatch(text)) for text in texts)
    return [
        f"{digits[1]}:{digits[2]}" if digits else f"{text}:00" if text.isdigit() else text
        for text, digits in found
    ]


def _is_clock(sheet: Sheet, place: int, name: str) -> bool:
    hour, time = _HOUR_NAME.fullmatch(name), _TIME_NAME.fullmatch(name)
    if (hour or time or _PERIOD_NAME.fullmatch(name)) and (
        periods_a_day(sheet, place) or hour_ranges(_with_digits(sheet.distinct(place)[1]))
    ):
        return True
    if not (hour or time or name in ("clock", "start", "period", "interval")):
        return False
    if _CLOCK.fullmatch(text := _first_text(sheet, place)) or (hour and text.isdigit()):
        return True
    texts = sheet.distinct(place)[1] if time else []
    return any(len(t) > 2 for t in texts) and all(_DIGITS.fullmatch(t.zfill(4)) for t in texts)


def has_clock(sheet: Sheet, place: int) -> bool:
    """Whether a column of dates has times of day, other than midnight."""
    if (column := sheet.columns[place]).dtype.kind == "M":
        return bool(column.dt.tz is not None or (column > column.dt.normalize()).any())
    return any(":" in day.removesuffix("00:00:00") for day in sheet.distinct(place)[1])


def _first_text(sheet: Sheet, place: int) -> str:
    return next(filter(None, sheet.head(place, 20)), "")


def _with_digits(texts: list[str]) -> list[str]:
    """Without the words of a row of units or totals."""
    return [text for text in texts if re.search(r"\d", text)]
