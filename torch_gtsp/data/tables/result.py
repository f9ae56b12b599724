"""A finished table, as a DataFrame or a file."""

from __future__ import annotations

import gzip
import os
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torch_gtsp.data.output import atomic_write
from torch_gtsp.data.tables.files import workbook
from torch_gtsp.data.tables.files.sections import write_trips
from torch_gtsp.data.tables.sheet import Sheet, arrow_text, as_text, quoted
from torch_gtsp.errors import InputError

_FORMATS = {".xlsx": "xlsx", ".parquet": "parquet", ".pq": "parquet", ".tsv": "\t", ".tntp": "\t"}
_OTHER_FORMATS = ".xls .xlsm .ods .json .jsonl .zip .bz2 .xz .zst .feather .h5 .npy .png .pdf"
_BATCH = 500_000


class FilledTable:
    """A table with new values, ready to use or to write."""

    def __init__(self, sheet: Sheet, digits: Mapping[int, Any] | None = None) -> None:
        """``digits`` has, by column, the text of the values that are to be written as they came."""
        self._sheet, self._digits = sheet, digits or {}

    @property
    def frame(self) -> Any:
        """The table as a new DataFrame, with the input's index if the input had one."""
        sheet = self._sheet
        frame = pd.DataFrame(dict(enumerate(sheet.columns[sheet.levels :])))
        frame.columns = sheet.labels[sheet.levels :]
        if sheet.frame is not None:
            frame.index, frame.attrs = sheet.frame.index.copy(), sheet.frame.attrs
            if frame.shape == sheet.frame.shape:
                frame.columns = sheet.frame.columns.copy()
        return frame

    def with_columns(self, columns: Mapping[str, Any]) -> FilledTable:
        """The table with more columns. A name that is taken gets a prefix."""
        labels = list(self._sheet.labels)
        for name in columns:
            while name in labels:
                name = f"new_{name}"
            labels.append(name)
        every = [*self._sheet.columns, *(pd.Series(np.asarray(x)) for x in columns.values())]
        sheet = replace(self._sheet, labels=labels, columns=every, preamble=None)
        return FilledTable(sheet, self._digits)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write atomically, in the format that the name asks for. Text is UTF-8."""
        sheet = self._sheet
        form = check_format(path, sheet.names, len(sheet))
        with atomic_write(path) as temporary, ExitStack() as stack:
            file: Any = stack.enter_context(temporary.open("wb"))
            if Path(path).suffix.lower() == ".gz":
                file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
            if form == "xlsx":
                workbook.write_workbook(sheet, file)
            elif form == "parquet":
                self._write_parquet(file)
            elif sheet.preamble is not None and ".tntp" in Path(path).suffixes:
                write_trips(sheet.preamble, [self._texts(i).to_pylist() for i in range(3)], file)
            else:
                self._write_text(file, form)

    def _texts(self, place: int) -> Any:
        texts = _text(self._sheet.columns[place])
        return pc.coalesce(self._digits[place], texts) if place in self._digits else texts

    def _write_text(self, file: IO[bytes], delimiter: str) -> None:
        columns = []
        for place, column in enumerate(self._sheet.columns):
            texts = self._texts(place)
            columns.append(texts if column.dtype.kind in "iuf" else _escape(texts, delimiter))
        for row in [*self._sheet.above, self._sheet.names]:
            cells = _escape(pa.array(list(map(as_text, row)), pa.large_string()), delimiter)
            file.write((delimiter.join(cells.to_pylist()) + "\n").encode())
        rows, between = _BATCH // len(columns) + 1, pa.scalar(delimiter, pa.large_string())
        for start in range(0, len(self._sheet), rows):
            parts = (column[start : start + rows] for column in columns)
            lines = pc.binary_join_element_wise(*parts, between, null_handling="replace")
            file.write(("\n".join(lines.to_pylist()) + "\n").encode())

    def _write_parquet(self, file: IO[bytes]) -> None:
        names, levels = self._sheet.names, self._sheet.levels
        frame = pd.DataFrame(dict(zip(names, map(_of_one_type, self._sheet.columns), strict=True)))
        if levels:
            frame = frame.set_index(names[:levels]).rename_axis([n or None for n in names[:levels]])
        try:
            pq.write_table(pa.Table.from_pandas(frame), file)
        except pa.ArrowException as error:
            raise InputError(f"Parquet can't hold this table, so write .csv. {error}") from error


def check_format(path: str | os.PathLike[str], names: list[str], rows: int) -> str:
    """The format that a name asks for, or else the delimiter, if the table fits it."""
    suffix = Path(Path(path).name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_FORMATS.split():
        raise InputError(
            f"Can't write {path}: the formats are .csv, .tsv, .gz, .xlsx and .parquet."
        )
    form = _FORMATS.get(suffix, ",")
    if form == "xlsx" and (rows >= workbook.MAX_ROWS or len(names) > workbook.MAX_COLUMNS):
        raise InputError(
            f"Can't write {path}: a workbook holds {workbook.MAX_ROWS - 1:,} rows and "
            f"{workbook.MAX_COLUMNS:,} columns, but the table has {rows:,} and {len(names):,}. "
            "Write .csv or .parquet."
        )
    name, count = Counter(names).most_common(1)[0]
    if form == "parquet" and count > 1:
        raise InputError(
            f"Can't write {path}: in Parquet each column needs its own name, but {count} are "
            f"named {quoted(name)}. Write .csv."
        )
    return form


def _of_one_type(column: Any) -> Any:
    """The column, or its text if it mixes types, as a spreadsheet's column may."""
    try:
        pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pd.Series(_text(column).to_pylist())
    return column


def _text(column: Any) -> Any:
    if column.dtype.kind in "iuf" or isinstance(column.dtype, pd.StringDtype):
        return arrow_text(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _text(pd.Series(column.cat.categories)).take(
            pa.array(column.cat.codes, mask=column.isna().to_numpy())
        )
    if pd.api.types.infer_dtype(column) == "datetime":  # as a column, midnights lose their 00:00
        column = column.infer_objects()
    if column.dtype == object:
        column = pd.Series([_plain(cell) for cell in column], dtype=object)
    return arrow_text(column.astype(str).where(column.notna(), None))


def _plain(cell: Any) -> Any:
    """Durations as hours, bytes in hexadecimal, and lists whole."""
    if isinstance(cell, np.ndarray):
        return str([_plain(x) if isinstance(x, np.ndarray) else x for x in cell.tolist()])
    return (
        cell.hex()
        if isinstance(cell, bytes)
        else as_text(cell)
        if isinstance(cell, timedelta)
        else cell
    )


def _escape(texts: Any, delimiter: str) -> Any:
    special = pc.match_substring_regex(texts, f'["\r\n{delimiter}]')
    if not pc.any(special).as_py():
        return texts
    quote, nothing = pa.scalar('"', texts.type), pa.scalar("", texts.type)
    doubled = pc.replace_substring(texts, '"', '""')
    return pc.if_else(special, pc.binary_join_element_wise(quote, doubled, quote, nothing), texts)
