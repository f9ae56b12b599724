"""Labelled columns, before anything in them is understood."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from torch_gtsp.data.tables import limits
from torch_gtsp.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

SPACES = " \t\r\n\x1a\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


@dataclass(frozen=True, eq=False)
class Sheet:
    """What a file or a DataFrame holds.

    Attributes:
        labels: The label of each column.
        columns: The columns, as pandas Series. The levels of a DataFrame's index come first.
        lines: Where each row stands in its file, counted from 1.
        frame: The DataFrame that the columns came from.
        levels: How many of the columns are levels of its index.
        delimiter: What parted the cells of a text file.
        notes: What has been assumed so far. Each step of the reading adds to it.
        origin: Names a row, if the rows are not those of one file or DataFrame.
        above: The rows above the header, which are written back.
        title: The name of a workbook's sheet.
        totals: Whether each row holds totals, and so no flows.
        preamble: The metadata of a TNTP trips file, which marks it as one.
    """

    labels: list[Any]
    columns: list[Any]
    lines: Integers | None = None
    frame: Any = None
    levels: int = 0
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    origin: Callable[[int], str] | None = None
    above: Sequence[Sequence[Any]] = ()
    title: str | None = None
    totals: Booleans | None = None
    preamble: Sequence[str] | None = None

    @classmethod
    def from_frame(cls, frame: Any) -> Sheet:
        limits.check_shape(*frame.shape)
        # Copied, so that the caller's later edits don't reach the result.
        frame = frame.copy()
        index = frame.index
        plain = isinstance(index, pd.RangeIndex) and index.name is None and index.step == 1
        levels = [] if plain else [index.get_level_values(i) for i in range(index.nlevels)]
        columns = [pd.Series(level) for level in levels]
        columns += [column for _, column in frame.reset_index(drop=True).items()]
        labels = [level.name for level in levels] + list(frame.columns)
        return cls(labels, columns, frame=frame, levels=len(levels))

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @cached_property
    def names(self) -> list[str]:
        """The labels as text. A pair of labels, from a pivoted DataFrame, is an edge."""
        return [
            "->".join(filter(None, map(as_text, label)))
            if isinstance(label, tuple)
            else as_text(label)
            for label in self.labels
        ]

    def row(self, row: int) -> str:
        """A row as its owner knows it: by its line in the file, or its label in the DataFrame."""
        if self.origin is not None:
            return self.origin(row)
        return f"row {self.frame.index[row] if self.lines is None else self.lines[row]}"

    def column(self, column: int) -> str:
        if self.names[column]:
            return f"column {quoted(self.names[column])}"
        return "the index" if column < self.levels else f"column {column - self.levels + 1}"

    def place(self, row: int, column: int) -> str:
        if self.origin is not None and not self.names[column]:
            return self.origin(row)
        return f"{self.row(row)}, {self.column(column)}"

    def head(self, column: int, rows: int = 50) -> list[str]:
        """The first cells of a column, as text."""
        return [as_text(cell) for cell in self.columns[column].iloc[:rows].tolist()]

    def texts(self, column: int) -> list[str]:
        return self.head(column, len(self))

    def used(self, column: int) -> Booleans:
        """Whether each cell of a column holds anything."""
        cells = self.columns[column]
        is_text = cells.dtype.kind == "O"
        return np.asarray((cells.notna() & ~cells.isin([""] if is_text else [])).to_numpy(bool))

    def is_nested(self, column: int) -> bool:
        """Whether a column holds lists, records or bytes, which are only passed on."""
        cells = self.columns[column]
        some = cells.dropna().iloc[:20] if cells.dtype.kind == "O" else ()
        return any(isinstance(cell, bytes) or not pd.api.types.is_scalar(cell) for cell in some)

    def take(self, rows: Booleans) -> Sheet:
        """The rows whose flags are true."""
        if rows.all():
            return self
        columns = [column[rows].reset_index(drop=True) for column in self.columns]
        lines = None if self.lines is None else self.lines[rows]
        frame = None if self.frame is None else self.frame[rows]
        return replace(self, columns=columns, lines=lines, frame=frame)

    def with_rows(self, count: int, given: Mapping[int, Any]) -> Sheet:
        """The sheet with more rows, which are empty but in the ``given`` columns."""
        columns, rows = [], pd.RangeIndex(len(self) + count)
        for place, column in enumerate(self.columns):
            more = given.get(place)
            if more is None and place < self.levels and column.dtype.kind in "iu":
                more = pd.Series(column.max() + 1 + np.arange(count))
            whole = column if more is None else pd.concat([column, more], ignore_index=True)
            columns.append(whole.reindex(rows))
        frame = self.frame
        if frame is not None:
            levels = pd.MultiIndex.from_arrays(columns[: self.levels] or [rows])
            index = levels if self.levels > 1 else levels.get_level_values(0)
            frame = frame.iloc[rows.to_numpy().clip(max=len(self) - 1)]
            frame = frame.set_axis(index.set_names(frame.index.names))
        lines = self.lines
        if lines is not None:
            lines = np.append(lines, lines.max() + 1 + np.arange(count))
        return replace(self, columns=columns, frame=frame, lines=lines)

    def check_named(self, column: int) -> None:
        """Raise unless each row has a name in this column."""
        codes, names = self.distinct(column)
        empty = np.array([not name for name in names], bool)[codes]
        if (empty := empty if self.totals is None else empty & ~self.totals).any():
            fix = "Correct it, or delete the row."
            if self.frame is not None:
                fix += " pandas reads the name NA as nothing, unless keep_default_na=False."
            raise InputError(
                f"Expected a name in {self.place(first(empty), column)}, but found nothing. {fix}"
            )

    def distinct(self, column: int) -> tuple[Integers, list[str]]:
        """A column as its distinct texts, in order of appearance, and the text of each row."""
        if column not in self._distinct:
            try:
                codes, values = pd.factorize(self.columns[column], use_na_sentinel=False)
            except (TypeError, NotImplementedError):
                raise InputError(f"Expected one value a cell in {self.column(column)}.") from None
            self._distinct[column] = codes, [as_text(value) for value in values.tolist()]
        return self._distinct[column]

    @cached_property
    def _distinct(self) -> dict[int, tuple[Integers, list[str]]]:
        return {}


def as_text(value: Any) -> str:
    """A cell as trimmed text, which is empty for a null. The number 7.0 is ``7``."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip(SPACES).replace("\xa0", " "))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, timedelta) and value >= timedelta(0):
        hours, rest = divmod(value, timedelta(hours=1))
        return f"{hours}{str(timedelta(seconds=rest.total_seconds()))[1:]}"
    return str(value).removesuffix(".0")


def bare_label(name: str) -> str:
    """A column's name without its case, its unit or its punctuation."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def arrow_text(column: Any) -> Any:
    """A column of text or real numbers as one Arrow array of text, with nulls kept."""
    values = pa.array(column, from_pandas=True).cast(pa.large_string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def matches(texts: Any, pattern: str) -> Booleans:
    """Which of some Arrow texts hold the pattern. A null doesn't."""
    found = pc.match_substring_regex(texts, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def blanked(texts: Any, where: Any) -> Any:
    """Arrow text with nulls where the flags are true.

    ``if_else`` with a null would do it, but older pyarrow garbles a sliced array there (GH-49410).
    """
    return texts.take(pa.array(np.arange(len(texts)), mask=np.asarray(where, bool)))


def quoted(text: str) -> str:
    """Users' text for a message: short, on one line, and free of control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Iterable[str], most: int = 6) -> str:
    every: Sequence[str] = list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest


def first(flags: Booleans) -> int:
    """The place of the first true flag."""
    return int(flags.argmax())
