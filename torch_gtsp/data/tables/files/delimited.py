"""Text files: CSV in its many dialects, and TNTP."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.files.encoding import to_utf8
from torch_gtsp.data.tables.files.header import find_header
from torch_gtsp.data.tables.files.sections import read_sections
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import SPACES, Sheet, listed, quoted
from torch_gtsp.errors import InputError

_DELIMITERS = ",;\t| "
_QUOTED = re.compile(r'(?:^|(?<=[,;\t| ]))"(?:[^"]|"")*"')
_METADATA = re.compile(r"<[A-Z ]+>(?!\s*([,;|]|-?-?>|→))")  # of TNTP, which repeats the header
_LONGEST_TITLE = 100_000
_BATCH = 500_000
_LONGEST_LINE = 2**24
# Follows the last line. If it ends up inside a cell, a quote was never closed.
_END = "\uffff"


def read_delimited(data: bytes, options: Options) -> Sheet:
    usual = csv.field_size_limit(_LONGEST_LINE)  # which belongs to the whole process
    try:
        return _read(data, options)
    finally:
        csv.field_size_limit(usual)


def _read(data: bytes, options: Options) -> Sheet:
    notes: list[str] = []
    data = to_utf8(data, options.encoding, notes)
    if (sheet := read_sections(data, notes)) is not None:
        return sheet
    top = list(islice(_lines(data), limits.HEADER_ROWS))
    start, delimiter = _find_header(top, options)
    above: list[list[str]] = [next(_reader([x[:_LONGEST_TITLE]], delimiter)) for x in top[:start]]
    titles = None
    if re.search(r"\s;\s*$", top[start]) and delimiter in " \t":
        if delimiter == "\t":  # the header's names may hold spaces
            titles = re.split(r"\s*\t\s*", top[start].strip(SPACES + ";~"))
        delimiter = " "  # TNTP: rows end in a semicolon, and may be indented
    count = max(data.count(b"\n"), data.count(b"\r")) - start - 1
    limits.check_shape(count, 1)

    rows = _rows(islice(_lines(data), start, None), delimiter, start, notes)
    labels = [cell.strip(SPACES) for cell in next(rows, (0, []))[1]]
    if titles:  # which may leave the last columns unnamed
        below = list(islice(rows, 1))
        width = max((len(row) for _, row in below), default=0)
        labels, rows = titles + [""] * (width - len(titles)), chain(below, rows)
    marks = count * len(labels) if delimiter == " " else data.count(delimiter.encode()) + count
    limits.check_shape(min(marks, count * len(labels)), 1)
    cells, lines, short = _gather(rows, len(labels))
    if short and short == lines[-1:] and not data.endswith((b"\n", b"\r")):
        raise InputError(
            f"The file ends in the middle of row {short[0]}, so it seems to be cut short. "
            "Complete that row, or delete it."
        )
    starts = np.arange(len(lines)) * len(labels)
    columns = [
        pd.Series(pd.arrays.ArrowStringArray(cells.take(starts + place)))
        for place in range(len(labels))
    ]
    if short:
        notes.append(
            f"Fewer cells than the header has are in row {listed(map(str, short))}. "
            "The last columns count as empty there."
        )
    numbers = np.array(lines, np.int64)
    return Sheet(labels, columns, numbers, delimiter=delimiter, notes=notes, above=above)


def _lines(data: bytes) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"A line is longer than the limit of {_LONGEST_LINE:,} characters.")
        yield line


def _find_header(top: list[str], options: Options) -> tuple[int, str]:
    """The line and the delimiter that give most columns a meaning, or else the evenest rows."""
    found: list[tuple[tuple[int, ...], int, str]] = []
    for preference, delimiter in enumerate(options.delimiter or _DELIMITERS):
        if delimiter == " " and any(rank[0] > 1 or rank[1] or rank[2] for rank, *_ in found):
            break  # or the words of a title would count as columns
        if not (numbered := list(_top_rows(top, delimiter, guessed=not options.delimiter))):
            continue
        starts, rows = zip(*numbered, strict=True)
        header = find_header(rows, options)
        start, width = starts[header.row], len(rows[header.row])
        if header.fits and header.score > 3:
            return start, delimiter
        even = sum(len(row) == width > 1 for row in rows[header.row + 1 :]) * (not header.score)
        # Of two that split the rows evenly, the comma is more likely to be a decimal mark.
        rank = header.score, header.fits, even, even and delimiter in ";\t", -start, -preference
        found.append((rank, start, delimiter))
    if not found:
        raise InputError("The table is empty.")
    return max(found)[1:]


def _top_rows(top: list[str], delimiter: str, guessed: bool) -> Iterator[tuple[int, list[str]]]:
    """The rows that could be a header or follow one, each with the line that it starts on."""
    if delimiter != " ":
        limits.check_shape(1, max((line.count(delimiter) for line in top), default=0))
    reader, start, marks = _reader(top, delimiter), 0, " \t" if delimiter == " " else delimiter
    with suppress(csv.Error):
        for cells in reader:
            line, cells = top[start], [cell.strip(SPACES) for cell in cells]
            bare = _QUOTED.sub("", line) if '"' in line else line
            if len(cells) > 1 and not any(mark in bare for mark in marks):
                cells = [line]  # a delimiter inside quotes is none
            # A line that another delimiter would split is no row of this one.
            rivals = r"[,|]|\S;." if delimiter == " " else "[,;\t]" if len(cells) == 1 else None
            is_other = guessed and rivals and re.search(rivals, bare)
            if any(cells) and not is_other and not _METADATA.match(line):
                yield start, cells
            start = reader.line_num


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \r\n;~") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(
    lines: Iterable[str], delimiter: str, before: int, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row and its number, which counts a cell of several lines as a spreadsheet does."""
    number, reader, whole = before, _reader(chain(lines, [_END]), delimiter), True
    try:
        for number, row in enumerate(reader, before + 1):
            if row and row[-1].endswith(_END):
                if row != [_END]:
                    raise InputError(f"A quote opens in row {number}, and is never closed.")
                return
            if whole and reader.line_num > number - before:
                whole = False
                notes.append(
                    f"A cell of row {number} runs over several lines. If those are rows of their "
                    "own, take out the quote that it starts with."
                )
            yield number, row
    except csv.Error as error:
        raise InputError(
            f"Row {number + 1} can't be read ({error}). Look there for a quote that is not closed."
        ) from None


def _gather(
    rows: Iterator[tuple[int, list[str]]], width: int
) -> tuple[pa.Array, list[int], list[int]]:
    """All cells, row by row; the number of each row; and the rows that had to be padded."""
    batches, lines, short = [], array("q"), []
    batch: list[str] = []
    for number, row in rows:
        if len(row) != width:
            if width > 1 and not "".join(row).strip(SPACES):
                continue
            if "".join(row[width:]).strip(SPACES):
                raise InputError(
                    f"Row {number} has {len(row)} cells, but the header has {width}: "
                    f"{listed(map(quoted, row))}. Put quotes around a cell that holds the "
                    "delimiter."
                )
            if 1 < len(row) < width and not row[0].startswith("#"):
                short.append(number)
            row = (row + [""] * width)[:width]
        lines.append(number)
        batch += row
        if len(batch) >= _BATCH:
            limits.check_shape(len(lines), width)
            batches.append(pa.array(batch, pa.large_string()))
            batch = []
    cells = pa.concat_arrays([*batches, pa.array(batch, pa.large_string())])
    return pc.utf8_trim(cells, SPACES), lines.tolist(), short
