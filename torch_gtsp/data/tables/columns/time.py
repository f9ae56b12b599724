"""Which columns give the time of each row."""

from __future__ import annotations

import re

import pandas as pd

from torch_gtsp.data.tables.columns.roles import VAGUE_TIME, Roles
from torch_gtsp.data.tables.sheet import Sheet, listed
from torch_gtsp.data.tables.times.parts import (
    find_parts,
    has_clock,
    holds_dates,
    named_columns,
    with_zone,
)
from torch_gtsp.data.tables.values.numbers import holds_numbers

_OF_THE_RECORD = re.compile(r"(?i)updat|creat|modif|publish|revis|upload|export")


def find_time(roles: Roles, among: list[int], ends: tuple[int, ...]) -> tuple[int, ...]:
    """The time's columns, of those in ``among``. The columns ``ends`` give a row's edge."""
    sheet, options = roles.sheet, roles.options
    if options.time_column is not None:
        if options.time_column.lower() == "none":
            return ()
        return named_columns(sheet, options.time_column) or _named(roles)
    notes: list[str] = []
    time = with_zone(sheet, _likeliest(roles, among, ends, notes), among)
    finer = time if options.duplicates or not time else _finer(sheet, time, among, ends)
    if finer != time:
        notes = [
            f"Rows repeat in {listed(map(sheet.column, time))}, so the time is taken from "
            f"{listed(map(sheet.column, finer))}. If that is wrong, pass time_column=NAME."
        ]
    sheet.notes.extend(notes)
    return finer


def _named(roles: Roles) -> tuple[int, ...]:
    return () if (place := roles.find("time")) is None else (place,)


def _likeliest(
    roles: Roles, among: list[int], ends: tuple[int, ...], notes: list[str]
) -> tuple[int, ...]:
    sheet = roles.sheet
    if len(split := find_parts(sheet, among)) > 1:
        return split
    found = [place for place in among if holds_dates(sheet, place)][:1]
    # Dates win over a vague name such as "hour", which is often derived from them.
    if found and (roles.tier("time") or 0) >= VAGUE_TIME:
        return tuple(found)
    if (named := _named(roles)) and named[0] in among:
        starts = (i for i in among if re.search("(?i)begin|start", sheet.names[i]))
        start = next((i for i in starts if holds_numbers(sheet, i) or holds_dates(sheet, i)), None)
        # Beside the start of an interval, its id is only a name.
        is_name = not (holds_numbers(sheet, named[0]) or holds_dates(sheet, named[0]))
        return (start,) if is_name and start is not None else named

    if ends:
        found = found if found and (found < [sheet.levels] or repeats(sheet, ends)) else []
    elif not found:
        found = [0] if 0 in among else []
    # An index of numbers may be left over from sorting or filtering.
    if found and (found[0] >= sheet.levels or not holds_dates(sheet, found[0])):
        notes.append(
            f"No column is named time, so {sheet.column(found[0])} is taken for it. "
            "If that is wrong, pass time_column=NAME or time_column=none."
        )
    elif not found and not ends:
        notes.append("No column is named time, so the rows are taken for even steps.")
    return tuple(found)


def _finer(
    sheet: Sheet, time: tuple[int, ...], among: list[int], ends: tuple[int, ...]
) -> tuple[int, ...]:
    """Columns that tell the rows apart, if these don't: a date's hours, or the time in UTC."""
    stamps = [i for i in among if i not in time and holds_dates(sheet, i) and has_clock(sheet, i)]
    if not stamps or not (count := repeats(sheet, (*time, *ends))):
        return time
    parts = find_parts(sheet, [place for place in among if place not in stamps])
    stamps = [place for place in stamps if not _OF_THE_RECORD.search(sheet.names[place])]
    stamps.sort(key=lambda place: not re.search("(?i)utc|gmt", sheet.names[place]))
    for columns in [*((place,) for place in stamps), *([parts] if parts else [])]:
        if 2 * repeats(sheet, (*columns, *ends)) < count:
            return columns
    return time


def repeats(sheet: Sheet, columns: tuple[int, ...]) -> int:
    """How many rows are like an earlier one in these columns."""
    codes = pd.DataFrame({place: sheet.distinct(place)[0] for place in columns})
    return int(codes.duplicated().sum())
