"""Leaving out the rows and columns of a file that are no part of its table."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.sheet import Booleans, Sheet, as_text, listed
from torch_gtsp.data.tables.times.dates import is_date
from torch_gtsp.data.tables.values.sums import readings_of, sums_of_the_rest

_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average|min|max)\W*")
_UNIT = re.compile(r"[(\[].*[)\]]|-?")


def drop_empty_columns(sheet: Sheet) -> tuple[Sheet, list[int]]:
    """A file's sheet without its empty columns, and the places of those that are left."""
    is_frame = sheet.lines is None
    kept = [i for i, name in enumerate(sheet.names) if is_frame or name or sheet.used(i).any()]
    labels, columns = [sheet.labels[i] for i in kept], [sheet.columns[i] for i in kept]
    return replace(sheet, labels=labels, columns=columns), kept


def drop_title(sheet: Sheet, note: int) -> Sheet:
    """Without what stands above the header, which gets the note of this number."""
    if any(as_text(cell) for row in sheet.above for cell in row):
        header = len(sheet.above) + 1
        sheet.notes.insert(note, f"The header is row {header}. What stands above it is left out.")
    return replace(sheet, above=(), title=None)


def drop_idle_index(sheet: Sheet, layout: Layout) -> tuple[Sheet, Layout]:
    """Without an index that is left over from filtering, or that repeats columns.

    A DataFrame still gets it back, but it is written to no file.
    """
    count, places = sheet.levels, (layout.time, layout.ends, layout.flows)
    telling = set(sheet.names[:count]) - {"", *sheet.names[count:]}
    if telling or min(min(group, default=count) for group in places) < count:
        return sheet, layout
    sheet = replace(sheet, labels=sheet.labels[count:], columns=sheet.columns[count:], levels=0)
    return sheet, layout.moved({place: place - count for group in places for place in group})


def drop_stray_rows(sheet: Sheet, layout: Layout) -> Sheet:
    """Without empty rows, comments, units, totals, footers and repeats of the header."""
    keys = (*layout.time, *layout.ends)
    if sheet.lines is None or not len(sheet):
        return sheet
    if not keys:  # with no time, an empty row is a step
        last = np.arange(len(sheet)) == len(sheet) - 1
        lead = as_text(sheet.columns[0].iloc[-1])
        is_named = 0 not in layout.flows and not re.search(r"^$|\d", lead)
        every = np.ones_like(last)
        is_sum = is_named and (_TOTAL.fullmatch(lead) or _adds_up(sheet, layout, last, every))
        return _without(sheet, last & bool(is_sum), ~every)
    leads, others = sheet.used(0), np.zeros(len(sheet), bool)
    for place in range(1, len(sheet.columns)):
        if (others := others | sheet.used(place)).all():
            break
    empty, alone = ~leads & ~others, leads & ~others

    def texts(row: int, places: tuple[int, ...]) -> list[str]:
        return [as_text(sheet.columns[place].iloc[row]) for place in places]

    def is_total(row: int) -> bool:
        named = [text for text in texts(row, keys) if text]
        label = named[0] if named else texts(row, (0,))[0]
        if len(set(named)) > 1 or _TOTAL.fullmatch(label):
            return len(set(named)) < 2
        # A trunk equals its branches, so arithmetic decides only where no edge or time is named.
        is_named = len(named) == len(keys) if layout.ends else re.search(r"\d", label)
        return not is_named and _adds_up(
            sheet, layout, np.arange(len(sheet)) == row, ~empty & ~stray
        )

    stray = np.logical_and.reduce(
        [(sheet.columns[i] == sheet.labels[i]).to_numpy(bool) for i in (*keys, *layout.flows[:1])]
    )
    for row in np.flatnonzero(alone).tolist():
        stray[row] = texts(row, (0,))[0].startswith(("#", "~", "```"))
    rows = np.flatnonzero(~empty & ~stray)
    for row in rows[:1]:
        flows = list(filter(None, texts(row, layout.flows)))
        flows = flows or list(filter(None, texts(row, tuple(layout.others(sheet)))))
        units = bool(flows) and not any(re.match(r"\W*\d", text) for text in flows)
        # A word could be a node's name, but a time has digits.
        timeless = not layout.ends and not re.search(r"\d", "".join(texts(row, keys)))
        stray[row] = units and (timeless or all(map(_UNIT.fullmatch, texts(row, keys))))
    for row in rows[:0:-1]:
        (lead,) = texts(row, (0,))
        total = is_total(row)
        footer = alone[row] and " " in lead and not lead[0].isdigit() and not is_date(lead)
        if not (total or footer):
            break
        stray[row] = True
    for row in np.flatnonzero(~empty & ~stray)[:-2][:1]:
        stray[row] = is_total(row) and not (layout.ends and all(texts(row, layout.ends)))
    return _without(sheet, stray, empty)


def _adds_up(sheet: Sheet, layout: Layout, row: Booleans, among: Booleans) -> bool:
    readings = readings_of(sheet.take(among), layout.flows)
    return bool(layout.flows) and any(sums_of_the_rest(x.T, 1)[row[among]].any() for x in readings)


def _without(sheet: Sheet, stray: Booleans, empty: Booleans) -> Sheet:
    if stray.any() and sheet.lines is not None:
        sheet.notes.append(
            "Left out as a comment, units, a total or the header again: "
            f"row {listed(map(str, sheet.lines[stray]))}."
        )
    return sheet.take(~(empty | stray))
