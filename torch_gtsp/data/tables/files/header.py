"""Which of a file's first rows is its header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from torch_gtsp.data.tables.columns.matrix import shared_labels
from torch_gtsp.data.tables.columns.roles import role_of
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.times.dates import is_date
from torch_gtsp.data.tables.values.edge_names import splits
from torch_gtsp.data.tables.values.numbers import MISSING, is_number

Rows = Sequence[Sequence[str]]


class Evidence(IntEnum):
    """Why a row is taken for the header, from the weakest reason to the strongest."""

    FULL = 0
    MATRIX = 1
    NAMES = 2


class Header(NamedTuple):
    """A row that could be the header, and how many of its cells have a meaning.

    It ``fits`` if it has several cells, and the next row has as many.
    """

    score: int
    fits: bool
    row: int
    evidence: Evidence


def find_header(rows: Rows, options: Options) -> Header:
    """The likeliest of some rows, which are not empty and have trimmed cells."""
    found = []
    for row, cells in enumerate(rows):
        below = rows[row + 1 :]
        fits = bool(below) and len(below[0]) >= len(cells) > 1
        score, evidence = max(
            (_named(rows, row, options), Evidence.NAMES),
            (shared_labels(cells, below)[0], Evidence.MATRIX),
        )
        if score:
            found.append(Header(score, fits, row, evidence))
            if fits and score > 3:
                return found[-1]
    if found:
        return max(found, key=lambda header: (header.score, header.fits, -header.row))
    return Header(0, False, _first_full(rows, options), Evidence.FULL)


def _named(rows: Rows, row: int, options: Options) -> int:
    """How many of a row's cells name an edge or a role, or 0 if it can't be a header."""
    cells = rows[row]
    if options.edge_pattern is None and not re.search(r"[^-+.,\deE]", "".join(cells[1:])):
        cells = cells[:1]  # quicker, as a row of numbers may be very long
    edges = [place for place, cell in enumerate(cells) if splits(cell, options.edge_pattern)]
    roles = {role_of(cell, options)[0] for cell in cells if not is_number(cell)} - {""}
    if {"source", "target"} <= roles or {"edge", "flow"} <= roles:
        return len(roles) + len(edges)
    if not edges or "time" in roles:
        return len(edges) + bool(edges)
    # Edges also stand in titles, and down a column.
    beside = [*rows[max(row - 1, 0) : row], *rows[row + 1 : row + 2]]
    down = (other[edges[0]] for other in beside if len(other) > edges[0] and _size(other) > 1)
    in_column = any(splits(cell, options.edge_pattern) for cell in down)
    size = _size(rows[row])
    in_body = row > 0 and any(map(is_number, rows[row])) and _size(rows[row - 1]) >= size
    in_title = edges == [0] and size == 1 and any(_size(r) > 1 for r in rows[row + 1 :])
    return 0 if len(edges) < 3 and (in_column or in_body or in_title) else len(edges)


def _first_full(rows: Rows, options: Options) -> int:
    """The first row that is about as full as any, and is not followed by a fuller one of words."""
    most = max(map(_size, rows))
    full = [
        row
        for row, cells in enumerate(rows)
        if 2 * (_size(cells) + (not cells[0])) > most and not cells[0].startswith("# ")
    ] or [0]
    for row in full:
        if any(map(is_date, rows[row][:3])):
            break
        if any(role_of(cell, options)[0] == "time" for cell in rows[row][:3]):
            return row
    body = next((row for row in full if any(map(_is_value, rows[row]))), 0)
    words = [row for row in full if row < body][::-1]
    return max(words, key=lambda row: len(set(rows[row]) - {""})) if words else full[0]


def _is_value(cell: str) -> bool:
    return bool(cell) and (is_number(cell) or cell.lower() in MISSING or is_date(cell))


def _size(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))
