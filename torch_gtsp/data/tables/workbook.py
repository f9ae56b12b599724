"""Reading and writing .xlsx workbooks."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pandas as pd

from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.header import no_header, recognised
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import SPACES, Sheet, as_text, listed, quoted
from torch_gtsp.errors import InputError

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384
_LONGEST_TEXT = 32_767


def read_workbook(data: bytes, options: Options) -> Sheet:
    try:
        # openpyxl warns of each feature that it skips, such as a validation rule.
        with warnings.catch_warnings(action="ignore"):
            return _read(data, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"The workbook is damaged, or is not .xlsx: {error}") from error


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)


def _read(data: bytes, options: Options) -> Sheet:
    with closing(_open(data, results=False)) as book:
        page, start = _find_header(book.worksheets, options)
        rows, formulas = _rows(page)
        notes = [f"Read the sheet {quoted(page.title)}."] if len(book.worksheets) > 1 else []
    if formulas:
        with closing(_open(data, results=True)) as book:
            results = list(_cells(book[page.title]))
        for number, place in formulas:
            # A formula that no spreadsheet has computed is text that starts with "=".
            if (cell := results[number][place]).value is not None or cell.data_type != "n":
                rows[number][place] = _value(cell)
    if any(value is not None for row in rows[:start] for value in row):
        notes.append(f"The header is row {start + 1}. What stands above it is left out.")
    while not rows[-1]:
        rows.pop()
    width = max(map(len, rows))
    limits.check_shape(len(rows), width)
    labels, *body = (row + [None] * (width - len(row)) for row in rows[start:])
    columns = [pd.Series([row[place] for row in body], dtype=object) for place in range(width)]
    lines = np.arange(len(body)) + start + 2
    return Sheet([as_text(label) for label in labels], columns, lines, notes=notes)


def _rows(page: Any) -> tuple[list[list[Any]], list[tuple[int, int]]]:
    """Each row up to its last value, since formatting makes empty cells, and where formulas are."""
    rows, formulas, seen = [], [], 0
    for number, cells in enumerate(_cells(page)):
        limits.check_shape(seen := seen + max(len(cells), 1), 1)
        formulas += [(number, i) for i, cell in enumerate(cells) if cell.data_type == "f"]
        row = [_value(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
    return rows, formulas


def _cells(page: Any) -> Iterator[Sequence[Any]]:
    page.reset_dimensions()  # many programs store a wrong size
    yield from page.iter_rows()


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value.strip(SPACES) or None
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the name 007, as it is shown
    return value


def _find_header(pages: list[Any], options: Options) -> tuple[Any, int]:
    titles = listed(quoted(page.title) for page in pages)
    if options.sheet is not None:
        pages = [page for page in pages if page.title.casefold() == options.sheet.casefold()]
        if not pages:
            raise InputError(f"There is no sheet {quoted(options.sheet)}, only {titles}.")
    found, widest = [], list[str]()
    for page in pages:
        top = islice(_cells(page), limits.HEADER_ROWS)
        rows = [[as_text(cell.value) for cell in row if cell.value is not None] for row in top]
        scores = [(recognised(row, options), len(row)) for row in rows]
        widest = max([widest, *rows], key=len)
        if scores and max(scores)[0]:
            found.append((page, scores.index(max(scores))))
    if not found:
        raise no_header(widest)
    if len(found) > 1:
        raise InputError(
            f"Several sheets hold a table: {listed(quoted(page.title) for page, _ in found)}. "
            "Choose one with sheet=NAME."
        )
    return found[0]


def check_text(text: str) -> None:
    """Raise unless a workbook can hold ``text``."""
    if len(text) > _LONGEST_TEXT or re.search("[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise InputError(f"A workbook can't hold the text {quoted(text)}. Write .csv instead.")


def write_workbook(names: list[str], columns: list[Any], file: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import TIME_TYPES

    book = Workbook(write_only=True)
    page = book.create_sheet("flows")

    def typed(text: str, kind: str) -> Any:
        cell = WriteOnlyCell(page, text)
        cell.data_type = kind
        return cell

    def entry(value: Any) -> Any:
        if pd.isna(value) is True or value is None:
            return None
        if isinstance(value, bool):
            return value
        # openpyxl would round to 16 digits. Spreadsheets round longer integers, which are names.
        if isinstance(value, float) and math.isfinite(value):
            return typed(repr(float(value)), "n")
        if isinstance(value, int) and abs(value) < 2**53:
            return value
        if isinstance(value, TIME_TYPES) and getattr(value, "tzinfo", None) is None:
            return value
        check_text(text := str(value))
        return typed(text, "s") if text else None  # never a formula, nor an error code

    page.freeze_panes = "A2"
    try:
        for row in chain([names], zip(*(column.tolist() for column in columns), strict=True)):
            page.append([entry(value) for value in row])
        book.save(packed := io.BytesIO())
    except BaseException:
        # Left open, openpyxl's scratch file fails again when collected, and prints a traceback.
        with suppress(Exception):
            page.close()
        raise
    file.write(packed.getbuffer())
