"""What to tell of a sheet that fits no layout: what it holds, and the options that could help."""

from __future__ import annotations

import re
from collections import Counter

import pandas as pd

from torch_gtsp.data.tables.columns.links import Links
from torch_gtsp.data.tables.columns.time import repeats
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.options import Options, spelt
from torch_gtsp.data.tables.sheet import Sheet, listed, quoted
from torch_gtsp.data.tables.times.dates import is_date, is_period
from torch_gtsp.data.tables.times.parts import holds_dates
from torch_gtsp.data.tables.values.edge_names import guess_pattern
from torch_gtsp.data.tables.values.numbers import holds_numbers, is_number
from torch_gtsp.errors import InputError


def no_layout(sheet: Sheet, layout: Layout, options: Options, links: Links | None) -> InputError:
    names = sheet.names[sheet.levels :] or sheet.names
    return InputError(
        "Expected a header such as time,A->B,B->C or time,source,target,flow or "
        f"source,target,flow, but found {listed(map(quoted, names), 12)}. "
        + _advice(sheet, layout, options, links)
    )


def no_flows(sheet: Sheet, layout: Layout, numeric: list[int]) -> InputError:
    found = f"Its columns are {listed(map(quoted, sheet.names), 12)}."
    beside = "Give it as edges=FILE beside the file that has their flows."
    is_network = any("<NUMBER OF LINKS>" in str(row) for row in sheet.above)  # TNTP's
    is_list = not layout.time and len(layout.ends) == 2
    if is_list and (is_network or not numeric):
        return InputError(f"This file lists links, and no flows. {found} {beside}")
    choose = " Choose one with flow_column=NAME." if numeric else ""
    other = f" If none holds flows, the table only lists links. {beside}" if is_list else ""
    return InputError(f"Expected a column named flow. {found}{choose}{other}")


def ask_for_ends(texts: list[str], what: str) -> str:
    """How to say which nodes some names join."""
    pattern = guess_pattern(texts)
    by_pattern = (
        f"pass {spelt('edge_pattern', pattern)}"
        if pattern
        else "pass edge_pattern=PATTERN, with {source} and {target} where those stand"
    )
    return (
        f"If {what} are ids of links, pass edges=FILE, a table with each id and its two ends. "
        f"If they hold the ends' names, {by_pattern}."
    )


def _advice(sheet: Sheet, layout: Layout, options: Options, links: Links | None) -> str:
    names, places = sheet.names, range(len(sheet.columns))
    dates = [place for place in places if holds_dates(sheet, place)]
    numeric = [place for place in places if place not in dates and holds_numbers(sheet, place)]
    words = [place for place in places if place not in (*dates, *numeric)]
    if not len(sheet):
        return "There are no rows below it."
    if len(names) == 1 and (mark := _delimiter([names[0], *sheet.head(0, 5)])):
        return f"If {mark!r} parts its cells, pass {spelt('delimiter', mark)}."
    unlabelled = numeric and names[0] and all(is_number(names[place]) for place in numeric)
    if sheet.lines is not None and unlabelled and _heads_itself(sheet, dates, words):
        return "That looks like a row of data, so add a header above it."
    if not numeric:
        return "No column holds numbers."
    if links is not None:
        return f"Neither those nor any column's cells are links' ids, such as {links.examples()}."

    labels = [names[place] for place in numeric if place not in layout.time]
    across = sum(is_date(label) or is_period(label) or is_number(label) for label in labels) > 1
    flow = "" if layout.flows or len(labels) == 1 or across else ", flow_column=NAME"
    # With a row for each step, the edges are in the header. Otherwise they are in the rows.
    timed = bool(layout.time) and (layout.time[0] in dates or _ascends(sheet, layout.time[0]))
    by_step = timed and len(labels) > len(words) and repeats(sheet, layout.time) <= len(sheet) / 10
    if len(words) > 1 or (len(names) > 2 and not (words or by_step)):
        ends = f"source_column=NAME{flow} and target_column=NAME"
        advice = f"If two columns hold the ends, pass {ends}."
    elif words and not by_step:
        texts = sheet.distinct(words[0])[1][:1000]
        advice = ask_for_ends(texts, f"the cells of {sheet.column(words[0])}")
    else:
        misfit = "edge_pattern fits no column. " if options.edge_pattern else ""
        advice = misfit + ask_for_ends(labels, "those")
    mirrored = 2 * len(set(sheet.head(0)) & set(labels)) > min(len(labels), len(sheet.head(0)))
    if len(labels) > 1 and (mirrored or (words == [0] and not across)):
        advice += " If it is a matrix of sources by targets, pass matrix_rows=sources."
    return advice


def _heads_itself(sheet: Sheet, dates: list[int], words: list[int]) -> bool:
    """Whether a header of numbers is a row like the others, and not ids or times."""
    if dates:
        return is_date(sheet.names[dates[0]])
    return len(sheet.names) - len(words) == 1 or is_number(sheet.names[0])


def _ascends(sheet: Sheet, place: int) -> bool:
    steps = pd.to_numeric(pd.Series(sheet.head(place)), errors="coerce")
    return bool(steps.notna().all() and steps.is_monotonic_increasing)


def _delimiter(lines: list[str]) -> str | None:
    """A mark that every line has equally often."""
    marks = Counter(re.findall(r'[^\w\s."-]', lines[0])).most_common()
    return next((mark for mark, n in marks if all(line.count(mark) == n for line in lines)), None)
