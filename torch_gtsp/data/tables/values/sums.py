"""Telling a sum by its arithmetic. Published sums are rounded, and a few may be misprinted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_gtsp.data.tables.sheet import Booleans, Floats, Sheet, arrow_text, blanked, matches

_TOLERANCE = 0.005  # of a sum, besides the rounding of its terms
_RIGHT = 0.75  # of the sums must be right
_UNSEEN = 2  # times its share, up to which a sum may hold what the gaps do


def readings_of(sheet: Sheet, places: Sequence[int]) -> Iterator[Floats]:
    """Some columns as ``[rows, columns]``, with NaN for words, under each decimal mark in turn."""
    columns = (sheet.columns[place] for place in places)
    as_typed = pd.StringDtype, np.dtypes.Float64DType
    texts = pa.concat_arrays(
        [arrow_text(x if isinstance(x.dtype, as_typed) else x.astype(str)) for x in columns]
    )
    texts = pc.replace_substring_regex(texts, "[ '\xa0\u2009\u202f\u2019]", "")
    for decimal, thousands in ((".", ","), (",", "."))[: 1 + matches(texts, r",|\.\d{3}$").any()]:
        plain = pc.replace_substring(pc.replace_substring(texts, thousands, ""), decimal, ".")
        plain = blanked(plain, ~matches(plain, r"^-?\d{1,99}\.?\d*$")).cast(pa.float64())
        yield plain.to_numpy(zero_copy_only=False).reshape(len(places), -1).T


def rounding_of(values: Floats) -> float:
    """The largest power of ten, up to a thousand, of which all values are multiples."""
    sample = values.flat[:: 1 + values.size // 1000]
    sample = sample[np.abs(sample) < 1e12]
    units = (10.0**power for power in range(3, -4, -1))
    return next((u for u in units if np.allclose(sample / u, (sample / u).round(), 0, 1e-6)), 0.0)


def agrees(
    stated: Floats,
    added: Floats,
    terms: Floats | int,
    gaps: Floats | int,
    unit: float,
    fewest: int = 2,
) -> Booleans:
    """Whether each column of ``stated`` holds the sums ``added``, of so many terms with gaps.

    Args:
        stated: What may be sums, ``[sums, candidates]``.
        added: The sums of the terms that are known.
        terms: How many are known.
        gaps: How many are not.
        unit: What the terms are rounded to.
        fewest: How many sums must be right.
    """
    slack = unit * np.sqrt(np.add(terms, 1)) / 2 + _TOLERANCE * np.abs(stated)
    telling = (np.abs(stated) > 4 * slack) & (np.asarray(terms) > 0)
    right = telling & (np.abs(stated - added) <= slack)
    # With gaps, a sum is larger than its known terms, by about their share.
    open_ = telling & ~right & (np.asarray(gaps) > 0) & (stated > added) & (added > 0)
    excess = np.where(open_, stated - added, 0).sum(0)
    share = np.where(open_, added * gaps / np.maximum(terms, 1), 0).sum(0)
    fits = np.where((excess < _UNSEEN * share) & (_UNSEEN * excess > share), open_.sum(0), 0)
    judged = telling.sum(0) - open_.sum(0) + fits
    return np.asarray(
        (right.sum(0) + fits / 2 >= fewest) & (right.sum(0) + fits >= _RIGHT * judged)
    )


def sums_of_the_rest(values: Floats, fewest: int = 2, gaps: Floats | int | None = None) -> Booleans:
    """Which columns are the sum of all others, of which there are at least two."""
    known = np.isfinite(values)
    terms = known.sum(1, keepdims=True) - 1
    added = np.nansum(values, 1, keepdims=True) - values
    gaps = (~known).sum(1, keepdims=True) if gaps is None else gaps
    # Two columns that are equal, beside empty ones, are no sum of each other.
    several = np.count_nonzero(np.nan_to_num(values), axis=1, keepdims=True) > 2
    return agrees(
        np.where(several, values, np.nan), added, terms, gaps, rounding_of(values), fewest
    )


def margins(values: Floats, rows: Sequence[str], columns: Sequence[str]) -> Booleans:
    """Which columns of a matrix with these labels hold a node's total out, total in, or net."""
    down, across = np.array(rows, object), np.array(columns, object)
    diagonal, row_of = down[:, None] == across, {name: at for at, name in enumerate(rows)}
    shared = diagonal.any(0)
    core = shared.copy() if shared.sum() > 1 else np.ones_like(shared)
    found, unit = np.zeros(len(across), bool), rounding_of(values)
    gaps = np.isnan(values) & ~(diagonal & np.isnan(values[diagonal]).all())
    for terms in (np.ones_like(core), core):
        found[terms] |= sums_of_the_rest(values[:, terms], 2, gaps[:, terms].sum(1, keepdims=True))
    core &= ~found
    if core.all() or not (core & shared).any():
        return found
    nodes = np.array([row_of[name] for name in across[core & shared]])
    for part in (values, np.where(diagonal, 0, values)):
        out, missed = np.nansum(part[nodes][:, core], 1), gaps[nodes][:, core].sum(1)
        block = np.ix_(nodes, core & shared)
        into, lost, count = np.nansum(part[block], 0), gaps[block].sum(0), int(core.sum())
        for added, gap in (
            (out, missed),
            (into, lost),
            (into - out, 0 * lost),
            (out - into, 0 * lost),
        ):
            given = values[nodes][:, ~core], added[:, None], count - gap[:, None], gap[:, None]
            found[~core] |= agrees(*given, unit)
    return found
