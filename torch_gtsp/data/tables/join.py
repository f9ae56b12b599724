"""Several sheets as one: side by side where they share rows, and else one below the other."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Integers, Sheet, listed, quoted
from torch_gtsp.data.tables.times.entries import stated_times
from torch_gtsp.data.tables.values.numbers import read_flows
from torch_gtsp.errors import InputError


@dataclass(frozen=True)
class Part:
    """One of the sheets.

    Attributes:
        shared: Columns that are matched to other parts' in order. The rest are matched by name.
        flows: Rows of two parts are never made one if the parts share any of these columns.
        keys: What each row is matched by, if rows are matched.
    """

    name: str
    sheet: Sheet
    shared: tuple[int, ...]
    flows: tuple[int, ...] = ()
    keys: Sequence[Hashable] | None = None


def as_part(name: str, sheet: Sheet, layout: Layout, options: Options) -> Part:
    """A table of flows with its numbers in one plain form, since each file may have its own."""
    sheet = sheet if sheet.totals is None else sheet.take(~sheet.totals)
    given, digits = read_flows(sheet, layout.flows, options)
    columns, rows = list(sheet.columns), len(sheet)
    for i, place in enumerate(layout.flows):
        if isinstance(columns[place].dtype, pd.StringDtype):
            columns[place] = pd.Series(pd.arrays.ArrowStringArray(digits.slice(i * rows, rows)))
        elif columns[place].dtype.kind not in "iuf":
            columns[place] = pd.Series(given[i])
    keys: Sequence[Hashable] | None = None
    if layout.kind == "wide":
        keys = stated_times(replace(sheet, notes=[]), layout.time, options).tolist()
    elif layout.header is not None:
        keys = list(zip(*map(sheet.texts, (*layout.time, *layout.ends)), strict=True))
    shared = (*layout.time, *layout.ends, *(() if layout.header else layout.flows))
    return Part(name, replace(sheet, columns=columns), shared, layout.flows, keys)


def join_tables(parts: Sequence[Part], layouts: Sequence[Layout]) -> tuple[Sheet, Layout]:
    forms = [(x.header, x.linked, len(x.time), len(x.ends)) for x in layouts]
    for part, form in zip(parts, forms, strict=True):
        if form != forms[0]:
            raise InputError(
                f"{parts[0].name} and {part.name} name their edges or their times in different "
                "ways, so they can't be joined. Give both one layout."
            )
    sheet, places = stack(parts)
    sheet.notes.append(f"Joined {listed(part.name for part in parts)} into one table.")
    clocks = {part.sheet.names[part.shared[0]] for part in parts if layouts[0].time}
    if len(clocks) > 1:
        sheet.notes.append(f"{listed(map(quoted, sorted(clocks)))} are taken for one clock.")
    told = {note: part.name for part in parts[::-1] for note in part.sheet.notes}
    sheet.notes.extend(f"{name}: {note}" for note, name in told.items())
    flows = (moved[i] for part, moved in zip(parts, places, strict=True) for i in part.flows)
    return sheet, replace(layouts[0].moved(places[0]), flows=tuple(dict.fromkeys(flows)))


def stack(parts: Sequence[Part]) -> tuple[Sheet, list[dict[int, int]]]:
    """The joined sheet, and the place in it of each part's columns."""
    columns: dict[Hashable, tuple[int, str]] = {}
    places = []
    for part in parts:
        seen: Counter[str] = Counter()
        moved = {}
        for place, name in enumerate(part.sheet.names):
            seen[name] += place not in part.shared
            key = part.shared.index(place) if place in part.shared else (name, seen[name])
            moved[place] = columns.setdefault(key, (len(columns), name))[0]
        places.append(moved)
    flows = [{moved[i] for i in part.flows} for part, moved in zip(parts, places, strict=True)]
    rows, count = _rows(parts, flows)
    limits.check_shape(count, len(columns))

    pieces: list[list[Any]] = [[] for _ in columns]
    for part, moved, own in zip(parts, places, rows, strict=True):
        for place, column in enumerate(part.sheet.columns):
            pieces[moved[place]].append(column.set_axis(own))
    labels, joined = [name for _, name in columns.values()], [_merged(x, count) for x in pieces]
    origin = partial(_origin, parts, rows)
    return Sheet(labels, joined, delimiter=parts[0].sheet.delimiter, origin=origin), places


def _rows(parts: Sequence[Part], flows: list[set[int]]) -> tuple[list[Integers], int]:
    """The joined row of each part's rows, and how many there are."""
    if parts[0].keys is None:
        starts = np.cumsum([0, *(len(part.sheet) for part in parts)])
        return list(map(np.arange, starts[:-1], starts[1:])), int(starts[-1])
    holders: list[set[int]] = []
    by_key: dict[Hashable, list[int]] = defaultdict(list)
    rows = []
    for number, part in enumerate(parts):
        rivals = {other for other in range(number + 1) if flows[other] & flows[number]}
        own = []
        for key in part.keys or ():
            row = next((row for row in by_key[key] if not holders[row] & rivals), len(holders))
            if row == len(holders):
                holders.append(set())
                by_key[key].append(row)
            holders[row].add(number)
            own.append(row)
        rows.append(np.array(own))
    # Times are put in order, unless one repeats: then the order tells which pass of an hour it is.
    if len(by_key) == len(holders) and isinstance(next(iter(by_key)), float):
        rank = np.array(list(by_key)).argsort().argsort()
        rows = [rank[own] for own in rows]
    return rows, len(holders)


def _merged(pieces: list[Any], rows: int) -> Any:
    column = pd.concat(pieces)
    column = column[~column.index.duplicated()]
    if len(column) < rows and column.dtype.kind in "iub":
        column = column.astype(object)  # or its holes would make floats of it
    return column.reindex(range(rows))


def _origin(parts: Sequence[Part], rows: list[Integers], row: int) -> str:
    part, own = next(found for found in zip(parts, rows, strict=True) if row in found[1])
    return f"{part.sheet.row(int((own == row).argmax()))} of {part.name}"
