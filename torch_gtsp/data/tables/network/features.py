"""Which of a table's other columns describe its edges, and their values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import (
    Booleans,
    Floats,
    Integers,
    Sheet,
    bare_label,
    blanked,
    listed,
    quoted,
)
from torch_gtsp.data.tables.values.edge_names import ARROW
from torch_gtsp.data.tables.values.numbers import MISSING, are_numbers, plain_digits
from torch_gtsp.errors import InputError

# What traffic, power and water models, and `gtsp decompose`, compute from a flow.
_RESULT = re.compile(
    r"cost|(congested|loaded)\w*|traveltime|delay|voc|vc(ratio)?|v[mhk]t|utili[sz]ation"
    r"|loading\w*|\w*loss(es)?|[pq][01]|[pq](from|to|l)(mw|mvar)|i(from|to)?ka|velocity"
    r"|totals?|sum|mean|average"
    r"|(new)*(gradient|curl|harmonic|(source|target)potential)"
)
_ID = re.compile(
    r"(?i:(^|[\W_])(osm|[ofu]|uu|object)?id|^(index|name|no|nr|key|row|unnamed\W*\d*)|^)$|[a-z]I[Dd]$"
)
# A column of numbers may hold a few words, as a speed limit may be "signals".
_SHARE_OF_NUMBERS = 0.6
# With fewer edges, values that all differ may do so by chance.
_FEW_EDGES = 10


@dataclass(frozen=True)
class Extras:
    """The columns of a sheet that hold no times, ends or flows.

    Attributes:
        rows: The rows that describe an edge, or ``None`` if the rows are not edges.
        edge: The edge of each of those.
        observed: Whether each row has a flow, if the sheet holds flows.
    """

    sheet: Sheet
    columns: Sequence[int]
    rows: Integers | None
    edge: Integers | None
    observed: Booleans | None = None


def read_features(
    tables: Sequence[Extras], edges: int, options: Options, notes: list[str]
) -> dict[str, Any]:
    """One value an edge, by name: an array of numbers, or a list of labels."""
    chosen = None if options.features is None else _chosen(tables, options.features)
    features: dict[str, Any] = {}
    unused, results = [], []
    for table in tables:
        for place in table.columns:
            name, values = table.sheet.names[place], None
            if table.sheet.is_nested(place) and name not in (chosen or ()):
                unused.append(table.sheet.column(place))
                continue
            if chosen is None and table.edge is not None and _is_result(table, place):
                results.append(table.sheet.column(place))
                continue
            if table.edge is not None and name not in features and name in (chosen or [name]):
                values = None if chosen == [] else _values(table, place, edges, options)
            if values is None and name in (chosen or ()) and name not in features:
                raise InputError(
                    f"features lists {quoted(name)}, but that column doesn't have one value for "
                    "each edge. Leave it out."
                )
            if values is not None and (chosen or _tells_edges_apart(name, values)):
                features[name] = values
            elif table.observed is not None and (name or table.sheet.used(place).any()):
                unused.append(table.sheet.column(place))
    if unused:
        arrows = tables[0].edge is None and any(map(ARROW.search, tables[0].sheet.names[1:]))
        hint = " An edge's column is named like A->B." if arrows else ""
        notes.append(f"Kept but not used: {listed(unused)}.{hint}")
    if results:
        notes.append(
            f"Kept but not used, as it seems to be computed from the flow: {listed(results)}. "
            "If it is not, list it in features=NAMES."
        )
    if features:
        choice = "" if chosen else " To choose, pass features=NAMES or features=none."
        notes.append(f"Features of the edges: {listed(map(quoted, features), 30)}.{choice}")
    return features


def _chosen(tables: Sequence[Extras], wanted: Sequence[str]) -> list[str]:
    names = [table.sheet.names[place] for table in tables for place in table.columns]
    spelt = {name.casefold(): name for name in names} | {name: name for name in names}
    if (whole := ",".join(wanted)) in spelt and wanted:  # a name may hold a comma
        return [spelt[whole]]
    chosen = []
    for name in map(str.strip, wanted):
        if (found := spelt.get(name, spelt.get(name.casefold()))) is None:
            others = f"only {listed(map(quoted, names), 12)}" if names else "no other"
            raise InputError(
                f"features lists {quoted(name)}, but besides its flows, times and ends the table "
                f"has {others} columns."
            )
        chosen.append(found)
    return chosen


def _is_result(table: Extras, place: int) -> bool:
    """Whether a column is named as a result of the flows, or is empty just where they are."""
    if table.observed is None:
        return False
    if _RESULT.fullmatch(bare_label(table.sheet.names[place])):
        return True
    given = table.sheet.used(place)
    return bool(given.any() and not given.all() and (given == table.observed).all())


def _values(table: Extras, place: int, edges: int, options: Options) -> Any:
    """The value of each edge, or ``None`` if some edge has several."""
    sheet, column = table.sheet, table.sheet.columns[place]
    labels = None
    if column.dtype.kind in "biuf":
        rows = column.to_numpy(np.float64, na_value=np.nan)
    else:
        try:
            codes, texts = sheet.distinct(place)
        except InputError:  # lists in the cells
            return None
        gaps = np.array([text.lower() in (*MISSING, *options.missing) for text in texts])
        numbers = None if column.dtype == "category" else _numbers(texts, gaps, sheet, options)
        if numbers is None:
            labels, same = np.unique(texts, return_inverse=True)
            numbers = np.where(gaps, np.nan, same)
        rows = numbers[codes]
    assert table.edge is not None
    known = np.isfinite(rows := rows[table.rows])
    values = np.full(edges, np.nan)
    values[table.edge[known]] = rows[known]
    if (values[table.edge[known]] != rows[known]).any():
        return None
    if labels is None:
        return values
    return [None if np.isnan(code) else str(labels[int(code)]) for code in values]


def _numbers(texts: list[str], gaps: Booleans, sheet: Sheet, options: Options) -> Floats | None:
    array = pa.array(texts, pa.large_string())
    numeric = are_numbers(array) & ~gaps
    if numeric.sum() < _SHARE_OF_NUMBERS * (~gaps).sum():
        return None
    # A feature is never worth a question, since models use only its order and its spread.
    for decimal in (options.decimal, None, "comma" if sheet.delimiter == ";" else "point"):
        with suppress(InputError):
            digits = plain_digits(
                blanked(array, ~numeric), str, replace(sheet, notes=[]), Options(decimal=decimal)
            )
            return np.asarray(digits.cast(pa.float64()).to_numpy(zero_copy_only=False))
    return None


def _tells_edges_apart(name: str, values: Any) -> bool:
    """Whether a column is neither constant nor a mere name or number for each edge."""
    known = pd.Series(values).dropna()
    distinct, is_text = known.nunique(), isinstance(values, list)
    if distinct < 2:  # a mark such as "bridge" is often left empty for the rest
        return is_text and 0 < len(known) < len(values)
    if _ID.search(name) and (not is_text or distinct == len(known)):
        return False
    if is_text:
        return bool(distinct <= max(len(known) / 2, _FEW_EDGES) and distinct < len(known))
    counts_rows = len(known) == distinct == np.ptp(known) + 1 and not (known % 1).any()
    return not (counts_rows and distinct >= _FEW_EDGES)
