"""Reading files or DataFrames into a table of flows."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables.cells import list_cells
from torch_gtsp.data.tables.detect import find_layout
from torch_gtsp.data.tables.edges import Network, read_edges
from torch_gtsp.data.tables.features import Extras, read_features
from torch_gtsp.data.tables.files import open_sheet, read_bytes
from torch_gtsp.data.tables.join import Part, stack
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.links import Links, read_links
from torch_gtsp.data.tables.matrix import tidy_matrix
from torch_gtsp.data.tables.numbers import read_flows
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.regular import absent_steps
from torch_gtsp.data.tables.sheet import Floats, Sheet, listed, quoted
from torch_gtsp.data.tables.table import FlowTable
from torch_gtsp.data.tables.tidy import (
    drop_empty_columns,
    drop_idle_index,
    drop_stray_rows,
    drop_title,
)
from torch_gtsp.data.tables.times import entry_times, stated_times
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
        sheet, layout = _joined(sources, settings, links)
        return _understand(sheet, layout, replace(settings, decimal="point"), links, paths)
    with _named(None if isinstance(sources[0], pd.DataFrame) else sources[0]):
        return _understand(
            *_laid_out(_open(sources[0], settings), settings, links), settings, links, paths
        )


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
    extras = [Extras(sheet, layout.others(sheet), rows, edges, ~np.isnan(given).all(axis=0))]
    if links is not None:
        key = links.key_for(layout.names(sheet)[0][1]) if layout.linked else None
        others = [i for i in range(len(links.sheet.columns)) if i not in (*links.ends, key)]
        edges = np.flatnonzero(network.link >= 0)
        extras.append(Extras(links.sheet, others, network.link[edges], edges))
    return extras


def _joined(sources: list[Any], options: Options, links: Links | None) -> tuple[Sheet, Layout]:
    """Tables of one layout as one sheet. Each may write its numbers in its own way."""
    parts, layouts = [], []
    for number, source in enumerate(sources, 1):
        name = f"table {number}" if isinstance(source, pd.DataFrame) else str(source)
        with _named(name):
            sheet = _open(source, options)
            stem = Path(name).name.partition(".")[0]
            if links and len(sheet.names) == 2 and links.key_for([stem]) is not None:
                sheet = replace(sheet, labels=[sheet.labels[0], stem])  # a file for each link
            sheet, layout = _laid_out(sheet, options, links)
            parts.append(_part(name, sheet, layout, options))
        layouts.append(layout)
        if len({(x.header, x.linked, len(x.time), len(x.ends)) for x in layouts}) > 1:
            raise InputError(
                f"{parts[0].name} and {name} name their edges or their times in different ways, so "
                "they can't be joined. Give both one layout."
            )
    sheet, places = stack(parts)
    moved = [layout.moved(place) for layout, place in zip(layouts, places, strict=True)]
    flows = tuple(dict.fromkeys(place for layout in moved for place in layout.flows))
    sheet.notes.append(f"Joined {listed(part.name for part in parts)} into one table.")
    if (
        len(
            clocks := {
                p.sheet.names[i] for p, x in zip(parts, layouts, strict=True) for i in x.time[:1]
            }
        )
        > 1
    ):
        sheet.notes.append(f"{listed(map(quoted, sorted(clocks)))} are taken for one clock.")
    told = {note: part.name for part in parts[::-1] for note in part.sheet.notes}
    sheet.notes.extend(f"{name}: {note}" for note, name in told.items())
    return sheet, replace(moved[0], flows=flows)


def _part(name: str, sheet: Sheet, layout: Layout, options: Options) -> Part:
    sheet = sheet if sheet.totals is None else sheet.take(~sheet.totals)
    given, digits = read_flows(sheet, layout.flows, options)
    columns, rows = list(sheet.columns), len(sheet)
    for i, place in enumerate(layout.flows):
        if isinstance(columns[place].dtype, pd.StringDtype):
            columns[place] = pd.Series(
                pd.arrays.ArrowStringArray(digits[i * rows : (i + 1) * rows])
            )
        elif columns[place].dtype.kind not in "iuf":
            columns[place] = pd.Series(given[i])
    keys: Sequence[Hashable] | None = None
    if layout.kind == "wide":
        keys = stated_times(replace(sheet, notes=[]), layout.time, options).tolist()
    elif layout.header is not None:
        keys = list(zip(*map(sheet.texts, (*layout.time, *layout.ends)), strict=True))
    shared = (*layout.time, *layout.ends, *(() if layout.header else layout.flows))
    return Part(name, replace(sheet, columns=columns), shared, layout.flows, keys)
