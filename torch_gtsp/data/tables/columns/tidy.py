"""Leaving out the rows and columns of a file that are no part of its table."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.sheet import Sheet, as_text, listed
from torch_gtsp.data.tables.times.dates import is_date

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
    if sheet.lines is None or not keys or not len(sheet):  # with no time, an empty row is a step
        return sheet
    leads, others = sheet.used(0), np.zeros(len(sheet), bool)
    for place in range(1, len(sheet.columns)):
        if (others := others | sheet.used(place)).all():
            break
    empty, alone = ~leads & ~others, leads & ~others

    def texts(row: int, places: tuple[int, ...]) -> list[str]:
        return [as_text(sheet.columns[place].iloc[row]) for place in places]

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
    return sheet.take(~(empty | stray))
