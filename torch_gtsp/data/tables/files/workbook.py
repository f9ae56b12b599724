"""Reading .xlsx, .xls and .ods workbooks, and writing .xlsx."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import chain, filterfalse, islice
from operator import is_
from typing import IO, Any

import numpy as np
import pandas as pd

from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.files.header import find_header
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import SPACES, Sheet, as_text, listed, quoted
from torch_gtsp.data.tables.values.numbers import is_number
from torch_gtsp.errors import InputError

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384
_LONGEST_TEXT = 32_767
_DAY_ONE = date(1900, 1, 1)
# How many sheets there are, and the title, the header's row and the rows of the one that is read.
_Page = tuple[int, str, int, list[list[Any]]]


def read_workbook(data: bytes, options: Options) -> Sheet:
    is_xlsx = data.startswith(b"PK") and b"[Content_Types].xml" in data
    try:
        is_xlsx = is_xlsx and not _is_strict(data)
        # openpyxl warns of each feature that it skips, such as a validation rule.
        with warnings.catch_warnings(action="ignore"):
            titles, title, start, rows = (_read_xlsx if is_xlsx else _read_other)(data, options)
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # whatever the parsers raise, and a panic in Rust
        raise InputError(
            f"The workbook is damaged, has a password, or is not .xlsx, .xls or .ods: {error}"
        ) from error
    while not rows[-1]:
        rows.pop()
    width = max(map(len, rows))
    limits.check_shape(len(rows), width)
    labels, *body = (row + [None] * (width - len(row)) for row in rows[start:])
    columns = [pd.Series([row[place] for row in body], dtype=object) for place in range(width)]
    lines = np.arange(len(body)) + start + 2
    notes = [f"Read the sheet {quoted(title)}."] if titles > 1 else []
    labels = [as_text(label) for label in labels]
    return Sheet(labels, columns, lines, notes=notes, above=rows[:start], title=title)


def _is_strict(data: bytes) -> bool:
    """Whether it is Strict Open XML, in which openpyxl finds no sheet."""
    with (
        suppress(KeyError),
        zipfile.ZipFile(io.BytesIO(data)) as archive,
        archive.open("xl/workbook.xml") as part,
    ):
        return b"purl.oclc.org/ooxml/spreadsheetml" in part.read(4096)
    return False


def _read_other(data: bytes, options: Options) -> _Page:
    from python_calamine import CalamineWorkbook

    def rows(title: str, count: int | None = None) -> list[list[Any]]:
        page = book.get_sheet_by_name(title)
        limits.check_shape(page.total_height, page.total_width)
        found = page.to_python(skip_empty_area=False, nrows=count) if page.height else []
        return [_trimmed([_plain(value) for value in row]) for row in found]

    with closing(CalamineWorkbook.from_filelike(io.BytesIO(data))) as book:
        tops = partial(rows, count=limits.HEADER_ROWS)
        title, start = _find_header(book.sheet_names, tops, options)
        return len(book.sheet_names), title, start, rows(title)


def _plain(value: Any) -> Any:
    """A cell of calamine's as openpyxl would give it."""
    if isinstance(value, str):
        return value.strip(SPACES) or None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return datetime.combine(value, time()) if type(value) is date else value


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)


def _read_xlsx(data: bytes, options: Options) -> _Page:
    """Unlike calamine, openpyxl tells number formats and formulas, and streams a sparse sheet."""

    def top(title: str) -> list[list[Any]]:
        rows = islice(_cells(book[title]), limits.HEADER_ROWS)
        return [_trimmed([_value(cell) for cell in row]) for row in rows]

    with closing(_open(data, results=False)) as book:
        titles = [page.title for page in book.worksheets]
        title, start = _find_header(titles, top, options)
        rows, formulas = _rows(book[title])
    if formulas:
        with closing(_open(data, results=True)) as book:
            results = list(_cells(book[title]))
        for number, place in formulas:
            # A formula that no spreadsheet has computed is text that starts with "=".
            for cell in results[number][place : place + 1]:
                if cell.value is not None or cell.data_type != "n":
                    rows[number][place] = _value(cell)
    return len(titles), title, start, rows


def _rows(page: Any) -> tuple[list[list[Any]], list[tuple[int, int]]]:
    """The values of each row, and where formulas are."""
    rows, formulas, seen = [], [], 0
    for number, cells in enumerate(_cells(page)):
        limits.check_shape(seen := seen + max(len(cells), 1), 1)
        formulas += [(number, i) for i, cell in enumerate(cells) if cell.data_type == "f"]
        rows.append(_trimmed([_value(cell) for cell in cells]))
    return rows, formulas


def _trimmed(row: list[Any]) -> list[Any]:
    while row and row[-1] is None:
        row.pop()
    return row


def _cells(page: Any) -> Iterator[Sequence[Any]]:
    """Each row up to its last value, since formatting makes empty cells."""
    from openpyxl.cell.read_only import EMPTY_CELL

    page.reset_dimensions()  # many programs store a wrong size
    for row in page.iter_rows():
        stored = filterfalse(partial(is_, EMPTY_CELL), row)
        used = (cell.column for cell in stored if cell.value is not None or cell.data_type != "n")
        yield row[: max(used, default=0)]


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value.strip(SPACES) or None
    if (
        isinstance(value, datetime)
        and value.date() == _DAY_ONE
        and "y" not in cell.number_format.lower()
    ):
        return value - datetime.combine(_DAY_ONE, time()) + timedelta(1)  # as 24:00 is stored
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the name 007, as it is shown
    return value


def _find_header(
    titles: list[str], top: Callable[[str], list[list[Any]]], options: Options
) -> tuple[str, int]:
    """The one sheet that holds a table, and the row of its header."""
    chosen = [
        t for t in titles if options.sheet is None or t.casefold() == options.sheet.casefold()
    ]
    if options.sheet is not None and not chosen:
        raise InputError(
            f"There is no sheet {quoted(options.sheet)}, only {listed(map(quoted, titles))}."
        )
    found: dict[int, list[tuple[str, int]]] = {}
    for title in chosen:
        if rows := {at: list(map(as_text, row)) for at, row in enumerate(top(title)) if row}:
            width = max(map(len, rows.values()))
            texts = [row + [""] * (width - len(row)) for row in rows.values()]
            header = find_header(texts, options)
            has_numbers = any(any(map(is_number, row)) for row in texts[header.row + 1 :])
            # Beside a table of links, one of flows has no header that marks it.
            rank = header.evidence if options.edges is None else 0
            own = found.setdefault(rank if header.score or has_numbers else -1, [])
            own.append((title, list(rows)[header.row]))
    if not found:
        raise InputError("The table is empty.")
    if len(best := found[max(found)]) > 1 and max(found) >= 0:
        raise InputError(
            f"Several sheets hold a table: {listed((quoted(title) for title, _ in best), 20)}. "
            "Choose one with sheet=NAME."
        )
    return best[0]


def check_text(text: str) -> None:
    """Raise unless a workbook can hold ``text``."""
    if len(text) > _LONGEST_TEXT or re.search("[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise InputError(f"A workbook can't hold the text {quoted(text)}. Write .csv instead.")


def write_workbook(sheet: Sheet, file: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import TIME_TYPES

    book = Workbook(write_only=True)
    page = book.create_sheet(re.sub(r"[\\*?:/\[\]]", " ", sheet.title or "flows")[:31])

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

    page.freeze_panes = f"A{len(sheet.above) + 2}"
    body = zip(*(column.tolist() for column in sheet.columns), strict=True)
    try:
        for row in chain(sheet.above, [sheet.names], body):
            page.append([entry(value) for value in row])
        book.save(packed := io.BytesIO())
    except BaseException:
        # Left open, openpyxl's scratch file fails again when collected, and prints a traceback.
        with suppress(Exception):
            page.close()
        raise
    file.write(packed.getbuffer())
