"""Reading the table that ``edges=`` names."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables.columns.links import ID_NAME, Links, with_ends_in
from torch_gtsp.data.tables.columns.roles import Roles
from torch_gtsp.data.tables.columns.tidy import drop_empty_columns, drop_stray_rows
from torch_gtsp.data.tables.files.opening import open_sheet, read_bytes
from torch_gtsp.data.tables.join import Part, stack
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Sheet, bare_label, listed, quoted
from torch_gtsp.data.tables.values.numbers import holds_numbers
from torch_gtsp.errors import InputError


def read_links(options: Options) -> Links:
    """Read a DataFrame, a file, or several files. ``FILE#SHEET`` is a sheet of a workbook."""
    given = options.edges
    if isinstance(given, str) and not as_path(given).exists():
        given = given.removeprefix("[").removesuffix("]").split(",")
    sources = [given] if isinstance(given, str | os.PathLike | pd.DataFrame) else given
    if not isinstance(sources, Iterable) or not (sources := list(sources)):
        raise InputError(f"edges must be a path or a DataFrame, but is {given!r}.")
    tables = []
    for source in sources:
        name = "the links" if isinstance(source, pd.DataFrame) else str(source)
        try:
            tables.append((name, _read(source, options)))
        except InputError as error:
            message = str(error).replace("sheet=NAME", f"edges={name}#NAME")
            raise InputError(f"In {name}: {message}") from error.__cause__
    parts = [Part(name, one.sheet, (*one.ends, *one.keys[:1])) for name, one in tables]
    sheet, places = stack(parts)
    keys = (moved[key] for moved, (_, one) in zip(places, tables, strict=True) for key in one.keys)
    ends = tuple(places[0][end] for end in tables[0][1].ends)
    paths = tuple(path for _, one in tables for path in one.paths)
    return Links(sheet, ends, tuple(dict.fromkeys(keys)), paths)


def _read(source: Any, options: Options) -> Links:
    paths: tuple[Path, ...] = ()
    if isinstance(source, pd.DataFrame):
        plain = isinstance(source.index, pd.RangeIndex)  # it still holds the ids, in pandapower
        sheet = Sheet.from_frame(
            source.rename_axis(source.index.name or "index") if plain else source
        )
    elif isinstance(source, str | os.PathLike):
        path, page = as_path(source), None
        if not path.exists() and "#" in path.name:
            name, _, page = path.name.rpartition("#")
            path = path.with_name(name)
        sheet, paths = _open(read_bytes(path), options, page), (path.absolute(),)
    else:
        raise InputError(f"Expected a path or a DataFrame, but got {type(source).__name__}.")
    roles = Roles(sheet, with_ends_in(replace(options, time_column=None, flow_column=None), sheet))
    if len(ends := roles.ends()) < 2:
        raise InputError(
            f"Expected columns such as link,source,target, but found "
            f"{listed(map(quoted, sheet.names), 12)}. Name those of the two ends with "
            "source_column=NAME and target_column=NAME."
        )
    sheet = drop_stray_rows(sheet, Layout((), ends=ends))
    for end in ends:
        sheet.check_named(end)
    ranks = {}
    for place in set(range(len(sheet.columns))) - set(ends):
        label, is_edge = bare_label(sheet.names[place]), roles.of[place][0] == "edge"
        named = is_edge or bool(ID_NAME.fullmatch(label))
        if named or place == 0 or not holds_numbers(sheet, place):
            ids = list(filter(None, sheet.texts(place)))
            # Where ids are sure to be meant, one that repeats is a mistake to report.
            if is_edge or label == "id" or (place == 0 and named) or len(set(ids)) == len(ids):
                ranks[place] = not is_edge, not named, place
    return Links(sheet, ends, tuple(sorted(ranks, key=ranks.__getitem__)), paths)


def _open(data: bytes, options: Options, page: str | None) -> Sheet:
    """The options say how the flows were saved, so here they serve only where they are needed."""
    with suppress(UnicodeDecodeError):
        data.decode()
        options = replace(options, encoding=None)
    options = replace(options, sheet=page, edges=None, edge_pattern=None)
    sheet = open_sheet(data, replace(options, delimiter=None))
    return drop_empty_columns(sheet if len(sheet.columns) > 1 else open_sheet(data, options))[0]
