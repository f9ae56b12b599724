"""Leaving out the rows and columns of a file that are no part of its table."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from torch_gtsp.data.tables.dates import is_date
from torch_gtsp.data.tables.header import Header
from torch_gtsp.data.tables.sheet import Booleans, Sheet, as_text, listed

_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average|min|max)\W*")
_UNIT = re.compile(r"[(\[].*[)\]]|-?")


def drop_empty_columns(sheet: Sheet) -> Sheet:
    kept = [i for i, name in enumerate(sheet.names) if name or _used(sheet, i).any()]
    labels, columns = [sheet.labels[i] for i in kept], [sheet.columns[i] for i in kept]
    return replace(sheet, labels=labels, columns=columns)


def drop_idle_index(sheet: Sheet, header: Header) -> tuple[Sheet, Header]:
    """Without an index that is left over from filtering, or that repeats columns.

    A DataFrame still gets it back, but it is written to no file.
    """
    count, places = sheet.levels, (header.time, header.ends, header.flows)
    telling = set(sheet.names[:count]) - {"", *sheet.names[count:]}
    if telling or min(min(group, default=count) for group in places) < count:
        return sheet, header
    sheet = replace(sheet, labels=sheet.labels[count:], columns=sheet.columns[count:], levels=0)
    return sheet, Header(*(tuple(place - count for place in group) for group in places))


def drop_stray_rows(sheet: Sheet, header: Header) -> Sheet:
    """Without empty rows, comments, units, totals, footers and repeats of the header."""
    keys = (*header.time, *header.ends)
    if sheet.lines is None or not keys or not len(sheet):  # with no time, an empty row is a step
        return sheet
    used = np.array([_used(sheet, place) for place in range(len(sheet.columns))])
    empty, alone = ~used.any(axis=0), used[0] & ~used[1:].any(axis=0)

    def texts(row: int, places: tuple[int, ...]) -> list[str]:
        return [as_text(sheet.columns[place].iloc[row]) for place in places]

    stray = np.logical_and.reduce(
        [(sheet.columns[i] == sheet.labels[i]).to_numpy(bool) for i in (*keys, header.flows[0])]
    )
    for row in np.flatnonzero(alone).tolist():
        stray[row] = texts(row, (0,))[0].startswith(("#", "~", "```"))
    rows = np.flatnonzero(~empty & ~stray)
    for row in rows[:1]:
        flows = [text for text in texts(row, header.flows) if text]
        units = bool(flows) and not any(re.match(r"\W*\d", text) for text in flows)
        stray[row] = units and all(map(_UNIT.fullmatch, texts(row, keys)))
    for row in rows[:0:-1]:
        named, (lead,) = [text for text in texts(row, keys) if text], texts(row, (0,))
        total = len(set(named)) < 2 and _TOTAL.fullmatch(named[0] if named else lead)
        footer = alone[row] and " " in lead and not lead[0].isdigit() and not is_date(lead)
        if not (total or footer):
            break
        stray[row] = True
    if stray.any():
        sheet.notes.append(
            "Left out as a comment, units, a total or the header again: "
            f"row {listed(map(str, sheet.lines[stray]))}."
        )
    kept = ~(empty | stray)
    if kept.all():
        return sheet
    columns = [column[kept].reset_index(drop=True) for column in sheet.columns]
    return replace(sheet, columns=columns, lines=sheet.lines[kept])


def _used(sheet: Sheet, place: int) -> Booleans:
    column = sheet.columns[place]
    return np.asarray((column.notna() & (column != "")).to_numpy(bool))
