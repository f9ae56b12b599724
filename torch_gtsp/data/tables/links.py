"""The table that ``edges=`` names: the two ends of each link, perhaps its id, and its features."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables.edge_names import Pair, link_id
from torch_gtsp.data.tables.files import open_sheet, read_bytes
from torch_gtsp.data.tables.join import Part, stack
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.numbers import holds_numbers
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.roles import Roles
from torch_gtsp.data.tables.sheet import Sheet, bare_label, listed, quoted
from torch_gtsp.data.tables.tidy import drop_empty_columns, drop_stray_rows
from torch_gtsp.errors import InputError

_ID = re.compile(r"\w*id|(link|edge|arc|line|pipe|branch)?(name|no|number|index|key|code)?")


@dataclass(frozen=True, eq=False)
class Links:
    """Links, one a row.

    Attributes:
        ends: The columns of the source and the target.
        keys: The columns that could hold ids. The one that has most of a table's names does.
        paths: The files that they were read from.
    """

    sheet: Sheet
    ends: tuple[int, ...]
    keys: tuple[int, ...]
    paths: tuple[Path, ...] = ()

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(zip(*map(self.sheet.texts, self.ends), strict=True))

    @cached_property
    def _ids(self) -> dict[int, list[str]]:
        return {key: self.sheet.texts(key) for key in self.keys}

    def key_for(self, names: Iterable[str]) -> int | None:
        wanted = set(names) - {""}
        counts = {key: len(wanted.intersection(ids)) for key, ids in self._ids.items()}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else None

    def rows_by_id(self, names: Iterable[str], *, check: bool = True) -> dict[str, int]:
        """The row of each link, by the kind of id that ``names`` are."""
        rows: dict[str, int] = {}
        key = self.key_for(names)
        for row, name in enumerate([] if key is None else self._ids[key]):
            if name and (other := rows.setdefault(name, row)) != row and check:
                raise InputError(
                    f"The id {quoted(name)} stands in both {self.sheet.row(other)} and "
                    f"{self.sheet.row(row)}. Give each link its own."
                )
        return rows

    def has_key(self, name: str) -> bool:
        return bool(name) and any(self.sheet.names[key] == name for key in self.keys)

    def column_of_ids(self, sheet: Sheet, among: Sequence[int], options: Options) -> int | None:
        """The first of another sheet's columns that mostly holds these links' ids."""
        for place in among[:10]:
            names = {link_id(text, options.edge_pattern) for text in sheet.head(place, 1000)}
            known = self.rows_by_id(names, check=False)
            label = sheet.names[place]
            named = _ID.fullmatch(bare_label(label)) or self.has_key(label)
            # Small numbers could be ids by chance.
            likely = named or place == 0 or not holds_numbers(sheet, place)
            if likely and 2 * len(names & known.keys()) >= len(names) > 0:
                return place
        return None

    def unspent(self, options: Options, sheet: Sheet) -> Options:
        """The options for a table of flows, less those that name only these links' columns."""
        spent = _having(options, self.sheet)
        return _having(options, sheet) if spent.source_column or spent.target_column else options

    def examples(self) -> str:
        ids = next(iter(self._ids.values()), [])
        return listed(map(quoted, ids[:3])) or "none, since their table has no column of ids"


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
    roles = Roles(sheet, _having(replace(options, time_column=None, flow_column=None), sheet))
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
        named = is_edge or bool(_ID.fullmatch(label))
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


def _having(options: Options, sheet: Sheet) -> Options:
    names = {name.casefold() for name in sheet.names}
    source, target = (
        name if name is not None and name.strip().casefold() in names else None
        for name in (options.source_column, options.target_column)
    )
    return replace(options, source_column=source, target_column=target)
