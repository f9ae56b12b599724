"""Reading a file or a DataFrame into a table of flows."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.errors import InputError
from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables.cells import list_cells, read_edges
from torch_gtsp.data.tables.dates import is_date
from torch_gtsp.data.tables.files import read_file
from torch_gtsp.data.tables.header import read_header, split_edge
from torch_gtsp.data.tables.numbers import read_flows
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Sheet, as_text, listed
from torch_gtsp.data.tables.table import FlowTable
from torch_gtsp.data.tables.times import read_times


def read_table(source: Any, /, **options: Any) -> FlowTable:
    """Read a wide, long or static table of flows.

    Args:
        source: A DataFrame, which is never changed, or the path of a text, TNTP, .xlsx or
            Parquet file, which may be compressed.
        **options: Needed only where a message asks for one.

            - ``encoding``, ``delimiter``, ``sheet``: how to open the file.
            - ``decimal``: ``point`` or ``comma``.
            - ``missing``: more words or numbers that mark a gap.
            - ``dates``: ``dmy``, ``mdy``, ``ymd``, ``number``, ``unix``, ``excel`` or a format.
            - ``timezone``: the zone of times that have none.
            - ``duplicates``: ``mean``, ``sum``, ``first``, ``last`` or ``parallel``.
            - ``time_column``, ``source_column``, ``target_column``, ``flow_column``: their names.

    Raises:
        InputError: The table is broken, ambiguous or too large.

    Example:
        >>> import torch
        >>> table = read_table(pd.DataFrame({"From": "A", "To": ["B", "C"], "Volume": [4, None]}))
        >>> table.flows.edge_names
        ['A->B', 'A->C']
        >>> table.filled(torch.full((2,), 6.8), counts=True).frame["Volume"].tolist()
        [4, 7]
    """
    settings = Options.parse(options)
    if isinstance(source, pd.DataFrame):
        return _understand(Sheet.from_frame(source), settings, None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a DataFrame or a path, but got {type(source).__name__}.")
    try:
        path = as_path(source).absolute()
        return _understand(_tidy(read_file(path, settings)), settings, path)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def _understand(sheet: Sheet, options: Options, path: Path | None) -> FlowTable:
    header = read_header(sheet, options)
    if not len(sheet):
        raise InputError("The table has a header, but no rows.")
    given, digits = read_flows(sheet, header.flows, options)
    network = read_edges(sheet, header, options)
    clock = np.zeros(len(sheet), np.int64) if header.kind == "wide" else network[2]
    times = None if header.kind == "static" else read_times(sheet, header.time, clock, options)
    flows, cell = list_cells(sheet, header, network, times, given, options.duplicates)
    return FlowTable(flows, sheet, header, times, cell, given, digits, path)


def _tidy(sheet: Sheet) -> Sheet:
    """A file's sheet without empty rows and columns, comments, footers and repeated headers."""
    if sheet.lines is None or not len(sheet):
        return sheet
    used = np.array([(column.notna() & (column != "")).to_numpy(bool) for column in sheet.columns])
    kept = [place for place, name in enumerate(sheet.names) if name or used[place].any()]
    labels, columns = [sheet.labels[i] for i in kept], [sheet.columns[i] for i in kept]
    lines, sheet, used = sheet.lines, replace(sheet, labels=labels, columns=columns), used[kept]
    if all(map(split_edge, sheet.names)):  # with no time column, an empty row is a step
        return sheet
    empty = ~used.any(axis=0)
    skipped = (columns[0] == labels[0]).to_numpy(bool)
    for column, label in list(zip(columns, labels, strict=True))[1:3]:
        skipped = skipped & (column == label).to_numpy(bool)
    last = np.flatnonzero(used[1:].any(axis=0)).max(initial=-1)
    for row in np.flatnonzero(used[0] & ~used[1:].any(axis=0)):
        text = as_text(columns[0].iloc[row])
        footer = row > last and " " in text and not text[0].isdigit() and not is_date(text)
        skipped[row] |= footer or text.startswith(("#", "~"))
    if skipped.any():
        sheet.notes.append(
            "Left out as a comment, a footer or the header again: "
            f"row {listed(map(str, lines[skipped]))}."
        )
    return sheet.without(empty | skipped)
