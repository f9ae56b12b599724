"""Numbers as people write them, and the words for a missing one."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_gtsp.data.tables.limits import MAX_FLOW
from torch_gtsp.data.tables.options import Options, spelt
from torch_gtsp.data.tables.sheet import (
    SPACES,
    Booleans,
    Floats,
    Sheet,
    arrow_text,
    as_text,
    blanked,
    first,
    matches,
    quoted,
)
from torch_gtsp.errors import InputError

MISSING = (
    *("", "-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "...", "\\n", "<na>", "(null)"),
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing", "unknown"),
    *("nd", "n/d", "n.d.", "n/e", "k.a.", "no data", "nodata", "not available", "(blank)"),
    *("#n/a", "#na", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!"),
)
# Loggers write these for a missing reading, but they are numbers too, so they only earn a note.
_STAND_INS = (-999, -9999, -99999)
_GAPS = " '\xa0\u2009\u202f\u2019"


def _pattern(decimal: str, thousands: str) -> str:
    group = f"[{thousands}{_GAPS}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({thousands}\d\d)+{thousands}\d{{3}}"
    return rf"^[-+\x{{2212}}]?(({whole})({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?$"


_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_PATTERNS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}
_ACCOUNTING = rf"^\(([\d.,{_GAPS}]+)\)$|^([\d.,{_GAPS}]*\d)-$"
_NUMBER = re.compile(rf"[-+\u2212(]?[.,]?\d[\d.,{_GAPS}]*([eE][-+]?\d+)?[-)]?")
# More words than this among the flows are no marks for gaps.
_MOST_WORDS = 8
_INFINITY = r"(?i)^[-+]?(inf|infinity|∞)$"


def read_flows(sheet: Sheet, columns: Sequence[int], options: Options) -> tuple[Floats, Any]:
    """The values as ``[columns, rows]``, and the digits of each one that was given as text."""
    rows = len(sheet)
    typed, texts = zip(*(_split(sheet.columns[column]) for column in columns), strict=True)

    def place(at: int) -> str:
        return sheet.place(at % rows, columns[at // rows])

    values, digits = np.concatenate(typed), pa.concat_arrays(texts)
    if digits.null_count < len(digits):
        empty = pc.is_in(pc.utf8_lower(digits), pa.array([*MISSING, *options.missing], digits.type))
        digits = plain_digits(blanked(digits, empty), place, sheet, options)
        parsed = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
        values = np.where(np.isnan(parsed), values, parsed)
    for word in options.missing:
        with suppress(ValueError):
            values[(np.abs(values) if word == "inf" else values) == float(word)] = np.nan
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"The flow in {place(first(infinite))} is infinite. Correct it, or pass "
            f"{_also_missing(options, 'inf')} to fill such cells."
        )
    if (huge := np.abs(values) > MAX_FLOW).any():
        value = values[first(huge)]
        raise InputError(
            f"The flow in {place(first(huge))} is past the limit of {MAX_FLOW:g}. "
            f"Use a larger unit, or pass {_also_missing(options, str(value))} if it marks a gap."
        )
    least = np.fmin.reduce(values)
    if least in _STAND_INS and not (values[values > least] < least / 2).any():
        sheet.notes.append(
            f"The {least:.0f} in {place(first(values == least))} is read as a flow. "
            f"If it marks a gap, pass {_also_missing(options, f'{least:.0f}')}."
        )
    return values.reshape(-1, rows), digits


def are_numbers(texts: Any) -> Booleans:
    return matches(texts, _PATTERNS["point"]) | matches(texts, _PATTERNS["comma"])


def is_number(text: str) -> bool:
    """Whether ``text`` looks like a number in some locale. A date with dots doesn't."""
    return bool(_NUMBER.fullmatch(text)) and not re.search(r"\.\d\d?\.", text)


def holds_numbers(sheet: Sheet, place: int, missing: Sequence[str] = ()) -> bool:
    """Whether a column could hold flows: a good share of its first cells are numbers or gaps."""
    if sheet.columns[place].dtype.kind in "iuf":
        return True
    texts = [text for text in sheet.head(place) if text.lower() not in (*MISSING, *missing)]
    return 4 * sum(map(is_number, texts)) >= len(texts)


def plain_digits(texts: Any, place: Callable[[int], str], sheet: Sheet, options: Options) -> Any:
    """Numbers in the form ``-1234.5``. Nulls stay null."""
    decimal = options.decimal
    given = texts.is_valid().to_numpy(zero_copy_only=False)
    plain = matches(texts, _PLAIN)
    if (plain == given).all() and (decimal == "point" or (not decimal and sheet.delimiter == ",")):
        return texts

    def cell(flags: Booleans) -> str:
        return f"{quoted(texts[first(flags)].as_py())} in {place(first(flags))}"

    if (plain != given).any():
        if (negative := matches(texts, _ACCOUNTING)).any():
            sheet.notes.append(f"Numbers such as {cell(negative)} are read as negative.")
            texts = pc.replace_substring_regex(texts, _ACCOUNTING, r"-\1\2")
        if matches(texts, r"[\x{ff0b}-\x{ff19}]").any():
            for letter in "+,-.0123456789":  # the wide forms of East Asian keyboards
                texts = pc.replace_substring(texts, chr(ord(letter) + 0xFEE0), letter)
    infinite = matches(texts, _INFINITY)
    fits = {mark: matches(texts, pattern) | infinite for mark, pattern in _PATTERNS.items()}
    if (words := given & ~fits["point"] & ~fits["comma"]).any():
        found = texts.filter(pa.array(words)).unique()[: _MOST_WORDS + 1].to_pylist()
        marks = len(found) <= _MOST_WORDS and not any(
            "," in word or len(word) > 40 for word in found
        )
        fix = f", or pass {_also_missing(options, *found)} if that marks a gap" if marks else ""
        raise InputError(f"Expected a number, but found {cell(words)}. Correct it{fix}.")
    if decimal is None:
        decimal = _find_decimal(texts, given, fits, cell, sheet)
    elif (wrong := given & ~fits[decimal]).any():
        raise InputError(f"With decimal={decimal}, {cell(wrong)} is not a number.")
    if decimal == "comma":
        texts = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    elif (plain == given).all():
        return texts
    texts = pc.replace_substring_regex(texts, rf"^\+|[,{_GAPS}]", "")
    return pc.replace_substring(pc.replace_substring(texts, "\u2212", "-"), "∞", "inf")


def _find_decimal(
    texts: Any,
    given: Booleans,
    fits: dict[str, Booleans],
    cell: Callable[[Booleans], str],
    sheet: Sheet,
) -> str:
    """The decimal mark, from the numbers that can be read one way only, or else the delimiter."""
    points, commas = fits["point"] & ~fits["comma"], fits["comma"] & ~fits["point"]
    if points.any() and commas.any():
        raise InputError(
            f"Expected one decimal mark, but found {cell(points)} and {cell(commas)}. "
            "Correct one of them."
        )
    both = fits["point"] & fits["comma"]
    dotted, with_comma = both & matches(texts, r"\."), both & matches(texts, ",")
    doubtful = dotted | with_comma
    if points.any() or not (commas.any() or doubtful.any()):
        decimal, told = "point", with_comma
    elif commas.any():
        decimal, told = "comma", dotted
    else:
        # Every number is like 1.234 or 1,234, or is whole. Among whole ones, it may be thousands.
        whole = bool((given & ~doubtful).any())
        if sheet.delimiter == ";":
            decimal, told, settled = "comma", doubtful, bool(with_comma.any())
        elif with_comma.any():
            decimal, told, settled = "point", with_comma, sheet.delimiter == "," and whole
        else:
            exported = sheet.delimiter in ("\t", "|")
            decimal, told, settled = "point", dotted & exported, not (exported and whole)
        if not settled:
            raise InputError(
                f"The mark of {cell(doubtful)} could part thousands or decimals. "
                "Pass decimal=point or decimal=comma."
            )
    if told.any():
        other = "point" if decimal == "comma" else "comma"
        role = (
            "thousands"
            if (dotted if decimal == "comma" else with_comma)[first(told)]
            else "decimals"
        )
        fix = f" If that is wrong, pass decimal={other}." if fits[other][given].all() else ""
        sheet.notes.append(f"The mark of {cell(told)} is taken to part {role}.{fix}")
    return decimal


def _also_missing(options: Options, *words: str) -> str:
    return spelt("missing", ",".join([*words, *options.missing]))


def _split(column: Any) -> tuple[Floats, Any]:
    """A column's numbers, and its texts. Each is null where the other has the cell."""
    kind = pa.large_string()
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan), pa.nulls(len(column), kind)
    numbers = np.full(len(column), np.nan)
    if isinstance(column.dtype, pd.StringDtype):
        texts = arrow_text(column)
        return numbers, pc.utf8_trim(texts, SPACES)
    words: list[str | None] = [None] * len(column)
    for row, value in enumerate(column.tolist()):
        if isinstance(value, float):
            numbers[row] = value
        elif isinstance(value, Real | Decimal) and not isinstance(value, bool):
            numbers[row] = float(Decimal(value)) if isinstance(value, int) else float(value)
        elif value is not None:
            words[row] = as_text(value)
    return numbers, pa.array(words, kind)
