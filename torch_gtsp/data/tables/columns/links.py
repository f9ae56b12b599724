"""The table that ``edges=`` names: the two ends of each link, perhaps its id, and its features."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Sheet, bare_label, listed, quoted
from torch_gtsp.data.tables.values.edge_names import Pair, link_id
from torch_gtsp.data.tables.values.numbers import holds_numbers
from torch_gtsp.errors import InputError

ID_NAME = re.compile(r"\w*id|(link|edge|arc|line|pipe|branch)?(name|no|number|index|key|code)?")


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
            named = ID_NAME.fullmatch(bare_label(label)) or self.has_key(label)
            # Small numbers could be ids by chance.
            likely = named or place == 0 or not holds_numbers(sheet, place)
            if likely and 2 * len(names & known.keys()) >= len(names) > 0:
                return place
        return None

    def unspent(self, options: Options, sheet: Sheet) -> Options:
        """The options for a table of flows, less those that name only these links' columns."""
        spent = with_ends_in(options, self.sheet)
        return (
            with_ends_in(options, sheet) if spent.source_column or spent.target_column else options
        )

    def examples(self) -> str:
        ids = next(iter(self._ids.values()), [])
        return listed(map(quoted, ids[:3])) or "none, since their table has no column of ids"


def with_ends_in(options: Options, sheet: Sheet) -> Options:
    names = {name.casefold() for name in sheet.names}
    source, target = (
        name if name is not None and name.strip().casefold() in names else None
        for name in (options.source_column, options.target_column)
    )
    return replace(options, source_column=source, target_column=target)
