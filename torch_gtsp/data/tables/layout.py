"""Where a table has each entry's source, target and time.

A table's flows are a block of entries, ``[flow columns, rows]``. Each of an entry's coordinates is
given by its row, in other columns, or by its column, in the header. So each is an array that
broadcasts against the block, and that is all that tells one layout from another.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from torch_gtsp.data.tables.sheet import Integers, Sheet

# Distinct texts, and which of them each entry has.
Coordinate = tuple[Integers, list[str]]


@dataclass(frozen=True)
class Layout:
    """The places of the columns that matter.

    Attributes:
        flows: The columns that hold flows.
        time: The columns that together give a row's time.
        ends: The columns that give a row's source and target, one of the two, or its edge.
        header: What the flow columns' labels give. A ``series`` is an edge whose ends are unknown.
        linked: Whether edges are named by their ids in a table of links.
    """

    flows: tuple[int, ...]
    time: tuple[int, ...] = ()
    ends: tuple[int, ...] = ()
    header: Literal["edge", "series", "source", "target", "time"] | None = None
    linked: bool = False

    @property
    def kind(self) -> str:
        if self.header is None:
            return "long" if self.time else "static"
        return "wide" if not self.ends else "transposed" if self.header == "time" else "matrix"

    @property
    def has_times(self) -> bool:
        """A wide table always has: with no time column, its rows are steps."""
        return bool(self.time) or self.kind in ("wide", "transposed")

    def others(self, sheet: Sheet) -> list[int]:
        """The columns that have no part in it."""
        used = {*self.flows, *self.time, *self.ends}
        return [place for place in range(sheet.levels, len(sheet.columns)) if place not in used]

    def moved(self, places: Mapping[int, int]) -> Layout:
        """The same layout, after each column has gone to another place."""
        flows, time, ends = (
            tuple(places[place] for place in group) for group in (self.flows, self.time, self.ends)
        )
        return replace(self, flows=flows, time=time, ends=ends)

    def names(self, sheet: Sheet) -> list[Coordinate]:
        """The source and the target of each entry, or else its edge."""
        named = [(codes[None], texts) for codes, texts in map(sheet.distinct, self.ends)]
        if self.header not in (None, "time"):
            labels = np.arange(len(self.flows))[:, None], [sheet.names[i] for i in self.flows]
            named.insert(self.header == "target", labels)
        return named

    def times(self, sheet: Sheet) -> tuple[Sheet, tuple[int, ...], tuple[int, int]]:
        """A sheet with a time in each row, the columns that give it, and the rows' shape."""
        if self.header != "time":
            return sheet, self.time, (1, len(sheet))
        columns, rows = len(self.flows), len(sheet) if self.time else 1

        def origin(at: int) -> str:
            column = self.flows[at // rows]
            if self.time:
                return sheet.place(at % rows, column)
            return f"the header of column {column + 1 - sheet.levels}"

        labels = pd.Series([sheet.names[place] for place in self.flows], dtype=object).repeat(rows)
        days = (sheet.columns[i].iloc[np.tile(np.arange(rows), columns)] for i in self.time)
        parts = [part.reset_index(drop=True) for part in (*days, labels)]
        names = [*(sheet.names[place] for place in self.time), ""]
        times = Sheet(names, parts, notes=sheet.notes, origin=origin)
        return times, tuple(range(len(parts))), (columns, rows)
