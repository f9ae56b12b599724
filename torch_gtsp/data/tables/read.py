"""Reading a file or a DataFrame into a table of flows."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables.cells import list_cells
from torch_gtsp.data.tables.edges import read_edges
from torch_gtsp.data.tables.features import Extras, read_features
from torch_gtsp.data.tables.files import read_file
from torch_gtsp.data.tables.header import read_header
from torch_gtsp.data.tables.numbers import read_flows
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Sheet
from torch_gtsp.data.tables.table import FlowTable
from torch_gtsp.data.tables.tidy import drop_empty_columns, drop_idle_index, drop_stray_rows
from torch_gtsp.data.tables.times import read_times
from torch_gtsp.errors import InputError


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
              A time in several columns is a list.
            - ``features``: ``auto``, ``none``, or the columns that describe the edges.

    Raises:
        InputError: The table is broken, ambiguous or too large.

    Examples:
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
        return _understand(read_file(path, settings), settings, path)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def _understand(sheet: Sheet, options: Options, path: Path | None) -> FlowTable:
    sheet = sheet if sheet.lines is None else drop_empty_columns(sheet)
    header = read_header(sheet, options)
    sheet, header = drop_idle_index(drop_stray_rows(sheet, header), header)
    if not len(sheet):
        raise InputError("The table has a header, but no rows.")
    given, digits = read_flows(sheet, header.flows, options)
    network = read_edges(sheet, header, options)
    clock = np.zeros(len(sheet), np.int64) if header.kind == "wide" else network[2]
    times = None if header.kind == "static" else read_times(sheet, header.time, clock, options)
    flows, cell = list_cells(sheet, header, network, times, given, options.duplicates)
    used = {*header.time, *header.ends, *header.flows}
    others = [place for place in range(sheet.levels, len(sheet.columns)) if place not in used]
    extras = Extras(sheet, others, None if header.kind == "wide" else clock, ~np.isnan(given[0]))
    flows = flows.with_features(read_features([extras], flows.num_edges, options, sheet.notes))
    return FlowTable(flows, sheet, header, times, cell, given, digits, path)
