"""Reading files or DataFrames into a table of flows."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables.columns.detect import find_layout
from torch_gtsp.data.tables.columns.links import Links
from torch_gtsp.data.tables.columns.matrix import tidy_matrix
from torch_gtsp.data.tables.columns.tidy import (
    drop_empty_columns,
    drop_idle_index,
    drop_stray_rows,
    drop_title,
)
from torch_gtsp.data.tables.files.opening import open_sheet, read_bytes
from torch_gtsp.data.tables.join import as_part, join_tables
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.network.cells import list_cells
from torch_gtsp.data.tables.network.edges import Network, read_edges
from torch_gtsp.data.tables.network.features import Extras, read_features
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.read_links import read_links
from torch_gtsp.data.tables.review import oddities
from torch_gtsp.data.tables.sheet import Floats, Sheet
from torch_gtsp.data.tables.table import FlowTable
from torch_gtsp.data.tables.times.entries import entry_times
from torch_gtsp.data.tables.times.regular import absent_steps
from torch_gtsp.data.tables.values.numbers import read_flows
from torch_gtsp.errors import InputError


def read_table(source: Any, /, **options: Any) -> FlowTable:
    """Read a table of flows, in any of the layouts of the manual's page on formats.

    Args:
        source: A DataFrame, which is never changed, or the path of a text, TNTP, spreadsheet or
            Parquet file, which may be compressed. A list of those is joined into one table.
        **options: Needed only where a message asks for one.

            - ``edges``: a table of links, with their ids, ends and features, or its path.
            - ``edge_pattern``: how names spell an edge, as in ``E_{source}-{target}_ID``.
            - ``matrix_rows``: ``sources`` or ``targets``.
            - ``features``: ``auto``, ``none``, or the columns that describe the edges.
            - ``encoding``, ``delimiter``, ``sheet``: how to open the file.
            - ``decimal``: ``point`` or ``comma``.
            - ``missing``: more words or numbers that mark a gap.
            - ``dates``: ``dmy``, ``mdy``, ``ymd``, ``number``, ``unix``, ``excel`` or a format.
            - ``timezone``: the zone of times that have none.
            - ``duplicates``: ``mean``, ``sum``, ``first``, ``last`` or ``parallel``.
            - ``time_column``, ``source_column``, ``target_column``, ``flow_column``: their names.
              A time in several columns is a list.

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
    is_list = isinstance(source, Sequence) and not isinstance(source, str | bytes) and len(source)
    sources = list(source) if is_list else [source]
    for one in sources:
        if not isinstance(one, str | os.PathLike | pd.DataFrame):
            raise InputError(f"Expected a DataFrame or a path, but got {type(one).__name__}.")
    links = None if settings.edges is None else read_links(settings)
    paths = [as_path(one).absolute() for one in sources if not isinstance(one, pd.DataFrame)]
    paths += links.paths if links else ()
    if len(sources) > 1:
        sheet, layout = _join(sources, settings, links)
        return _understand(sheet, layout, replace(settings, decimal="point"), links, paths)
    with _named(None if isinstance(sources[0], pd.DataFrame) else sources[0]):
        sheet, layout = _laid_out(_open(sources[0], settings), settings, links)
        return _understand(sheet, layout, settings, links, paths)


@contextmanager
def _named(name: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if name is None:
            raise
        raise InputError(f"{name}: {error}") from error.__cause__


def _open(source: Any, options: Options) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return Sheet.from_frame(source)
    return open_sheet(read_bytes(source), options)


def _laid_out(whole: Sheet, options: Options, links: Links | None) -> tuple[Sheet, Layout]:
    """A sheet's layout, and the sheet without what is no part of its table."""
    sheet, kept = drop_empty_columns(whole)
    if not sheet.columns:
        raise InputError("The table is empty.")
    start = len(sheet.notes)
    layout = find_layout(sheet, options, links)
    if layout.kind == "matrix":  # it goes back under its title, with every column in its place
        layout = layout.moved(dict(enumerate(kept)))
        sheet = tidy_matrix(whole, layout)
    else:
        sheet = drop_stray_rows(drop_title(sheet, start), layout)
    sheet, layout = drop_idle_index(sheet, layout)
    if not len(sheet):
        raise InputError("The table has a header, but no rows.")
    return sheet, layout


def _understand(
    sheet: Sheet, layout: Layout, options: Options, links: Links | None, paths: Iterable[Path]
) -> FlowTable:
    given, digits = read_flows(sheet, layout.flows, options)
    network = read_edges(sheet, layout, np.isnan(given), options, links)
    times = entry_times(sheet, layout, network.edge, given, options) if layout.has_times else None
    flows, cell = list_cells(sheet, layout, network, times, given, options)
    extras = _extras(sheet, layout, network, given, links, options)
    flows = flows.with_features(read_features(extras, flows.num_edges, options, sheet.notes))
    sheet.notes.extend(oddities(flows, sheet, layout, times))
    absent = None if times is None else absent_steps(times, flows, int(network.edge.max()) + 1)
    return FlowTable(flows, sheet, layout, times, cell, given, digits, tuple(paths), absent)


def _extras(
    sheet: Sheet,
    layout: Layout,
    network: Network,
    given: Floats,
    links: Links | None,
    options: Options,
) -> list[Extras]:
    """The columns that could be features: the table's own, and then those of the links."""
    rows = edges = None
    if layout.ends and layout.kind != "matrix":
        edges = network.edge[0, rows := np.flatnonzero(network.edge[0] >= 0)]
    observed = np.asarray(~np.isnan(given).all(axis=0))
    extras = [Extras(sheet, layout.others(sheet), rows, edges, observed)]
    if links is not None:
        key = links.key_for(layout.names(sheet)[0][1]) if layout.linked else None
        others = [i for i in range(len(links.sheet.columns)) if i not in (*links.ends, key)]
        edges = np.flatnonzero(network.link >= 0)
        extras.append(Extras(links.sheet, others, network.link[edges], edges))
    return extras


def _join(sources: list[Any], options: Options, links: Links | None) -> tuple[Sheet, Layout]:
    parts, layouts = [], []
    for number, source in enumerate(sources, 1):
        name = f"table {number}" if isinstance(source, pd.DataFrame) else str(source)
        with _named(name):
            sheet, stem = _open(source, options), Path(name).name.partition(".")[0]
            is_lone = links and len(sheet.names) == 2 and links.key_for(sheet.names[1:]) is None
            if links and is_lone and links.key_for([stem]) is not None:
                sheet = replace(sheet, labels=[sheet.labels[0], stem])  # a file for each link
            sheet, layout = _laid_out(sheet, options, links)
            parts.append(as_part(name, sheet, layout, options))
        layouts.append(layout)
    return join_tables(parts, layouts)
