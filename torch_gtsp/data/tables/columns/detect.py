"""Telling a sheet's layout from its header and its first rows."""

from __future__ import annotations

import re
from dataclasses import replace

from torch_gtsp.data.tables.columns.advice import no_flows, no_layout
from torch_gtsp.data.tables.columns.links import Links
from torch_gtsp.data.tables.columns.matrix import find_matrix
from torch_gtsp.data.tables.columns.roles import JARGON, Roles
from torch_gtsp.data.tables.columns.time import find_time, repeats
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Sheet, listed, quoted
from torch_gtsp.data.tables.times.dates import are_periods, is_date, is_period
from torch_gtsp.data.tables.times.parts import has_clock, holds_dates
from torch_gtsp.data.tables.values.edge_names import ARROW, link_id, splits
from torch_gtsp.data.tables.values.numbers import holds_numbers, is_number
from torch_gtsp.errors import InputError


def find_layout(sheet: Sheet, options: Options, links: Links | None) -> Layout:
    roles = Roles(sheet, options if links is None else links.unspent(options, sheet))
    for role in ("source", "target", "flow"):
        if getattr(roles.options, f"{role}_column") is not None:
            roles.find(role)
    layout = _find_edges(roles, links)
    others = [i for i in range(len(sheet.columns)) if i not in (*layout.ends, *layout.flows)]
    if not layout.flows and layout.ends and (across := _times_across(roles, others)):
        return replace(across, ends=layout.ends, linked=layout.linked)
    if not layout.flows and (flow := roles.find("flow")) in others:
        layout = replace(layout, flows=(others.pop(others.index(flow)),))
    if layout.kind == "matrix":
        others = [place for place in others if place < layout.flows[0]]
    layout = replace(layout, time=find_time(roles, others, layout.ends))
    if not layout.ends and layout.header is None:
        layout = _lone_series(roles, layout, links)
    elif not layout.flows:
        layout = replace(layout, flows=(_only_flow_column(sheet, layout, options),))
    if layout.flows[0] < sheet.levels:
        raise InputError("The flows are in the DataFrame's index. Call reset_index() first.")
    return layout


def _find_edges(roles: Roles, links: Links | None) -> Layout:
    """Where the edges are named, and the flow columns if that is in the header."""
    sheet, options = roles.sheet, roles.options
    paired = roles.has("source", "target") and not (_are_times(roles) or _has_arrows(roles))
    in_rows = (paired or roles.has("edge")) and roles.has("flow")
    free = [place for place, (role, _) in enumerate(roles.of) if not role]
    if links and not options.matrix_rows and (layout := _by_ids(roles, links, paired, in_rows)):
        return layout
    if options.matrix_rows is not None or not in_rows:
        by_corner = not paired and not holds_dates(sheet, 0) and not holds_numbers(sheet, 0)
        if matrix := find_matrix(sheet, options, by_corner=by_corner):
            return matrix
        if flows := _edge_columns(sheet, free, options):
            return Layout(tuple(flows), header="edge")
    if paired:
        return Layout((), ends=roles.ends())
    if roles.has("edge") and (place := roles.find("edge")) is not None:
        return Layout((), ends=(place,))
    for place in free[:10]:
        named = all(splits(text, options.edge_pattern) for text in sheet.head(place, 5))
        if named and not (holds_dates(sheet, place) or holds_numbers(sheet, place)):
            return Layout((), ends=(place,))
    return Layout(())


def _by_ids(roles: Roles, links: Links, paired: bool, in_rows: bool) -> Layout | None:
    """Where the ids of links stand, if the table needs them to tell its edges."""
    sheet, options = roles.sheet, roles.options
    if paired and len(set(links.pairs)) == len(links.pairs):
        return None
    ids = [link_id(name, options.edge_pattern) for name in sheet.names]
    known = links.rows_by_id(ids, check=False)
    places = range(sheet.levels, len(ids))
    flows = tuple(i for i in places if ids[i] in known and roles.of[i][0] != "time")
    # Steps and ids may both count from 0, and then only a column's name tells which are which.
    named = [place for place, (role, _) in enumerate(roles.of) if role == "edge"]
    if len(flows) < len(ids) - 1:
        named += [place for place, name in enumerate(sheet.names) if links.has_key(name)]
    place = links.column_of_ids(sheet, named, options)
    if place is None and flows and not (in_rows or paired):
        return Layout(flows, header="edge", linked=True)
    if place is None and not paired:
        free = [place for place, (role, _) in enumerate(roles.of) if not role]
        place = links.column_of_ids(sheet, free, options)
    return None if place is None else Layout((), ends=(place,), linked=True)


def _has_arrows(roles: Roles) -> bool:
    """Whether a column of edges says more than vague ends, such as ``from_area``, could."""
    vague = max(roles.tier("source") or 0, roles.tier("target") or 0) >= JARGON
    places = (place for place, (role, _) in enumerate(roles.of) if role == "edge")
    return vague and any(ARROW.search("".join(roles.sheet.head(place, 1))) for place in places)


def _are_times(roles: Roles) -> bool:
    """Whether columns such as ``From`` and ``To`` are the ends of an interval."""
    sheet = roles.sheet
    ends = [place for place, (role, _) in enumerate(roles.of) if role in ("source", "target")]
    chosen = roles.options.source_column is not None
    return not chosen and all(holds_dates(sheet, i) and has_clock(sheet, i) for i in ends)


def _edge_columns(sheet: Sheet, free: list[int], options: Options) -> list[int]:
    pattern = options.edge_pattern
    arrows = [place for place in free if pattern is None and ARROW.search(sheet.names[place])]
    for place in arrows:
        if not splits(sheet.names[place], None):
            raise InputError(
                f"Expected one node on each side of the arrow in {sheet.column(place)}. "
                "Rename it, or use a long table, where a name may hold an arrow."
            )
    named = (place for place in free if splits(sheet.names[place], pattern))
    return arrows or [place for place in named if holds_numbers(sheet, place, options.missing)]


def _times_across(roles: Roles, others: list[int]) -> Layout | None:
    """The columns that are labelled with times. Times of day may belong to a date in each row."""
    sheet = roles.sheet
    named = [i for i in others if roles.of[i][0] == "flow" and roles.of[i][1] < JARGON]
    if any(holds_numbers(sheet, place) for place in named):
        return None
    flows = [i for i in others if is_date(sheet.names[i]) or is_period(sheet.names[i])]
    counting = [place for place in others if re.search(r"\d", sheet.names[place])]
    flows = flows or (counting if are_periods([sheet.names[place] for place in counting]) else [])
    flows = flows or [place for place in others if is_number(sheet.names[place])]
    if len(flows) < 2:
        return None
    time: tuple[int, ...] = ()
    if all(
        re.fullmatch(r"\d\d?(:\d\d.*|\s*[apAP]\.?[mM]\.?|\s*-\s*\d\d?)?", sheet.names[i])
        for i in flows
    ):
        days = [place for place in others if place not in flows and holds_dates(sheet, place)]
        time = tuple(days[:1]) if roles.options.time_column != "none" else ()
    sheet.notes.append(
        f"The columns from {quoted(sheet.names[flows[0]])} to {quoted(sheet.names[flows[-1]])} "
        "are taken for times."
    )
    return Layout(tuple(flows), time, header="time")


def _numeric(sheet: Sheet, among: list[int], options: Options) -> list[int]:
    """The columns that hold numbers, or else those that are empty."""
    found = [place for place in among if holds_numbers(sheet, place, options.missing)]
    return [place for place in found if sheet.used(place).any()] or found


def _only_flow_column(sheet: Sheet, layout: Layout, options: Options) -> int:
    others = layout.others(sheet)
    numeric = _numeric(sheet, others, options)
    if len(numeric) != 1 or (len(others) > 1 and not (layout.time or layout.linked)):
        raise no_flows(sheet, layout, numeric)
    sheet.notes.append(f"No column is named flow, so {sheet.column(numeric[0])} is taken for it.")
    return numeric[0]


def _lone_series(roles: Roles, layout: Layout, links: Links | None) -> Layout:
    """One column of numbers beside the time is an edge, whatever its name."""
    sheet, options = roles.sheet, roles.options
    if not layout.flows and layout.time == (0,) and len(sheet.columns) == 1:
        sheet.notes.clear()
        return _lone_series(roles, Layout((0,), find_time(roles, [], ())), links)
    others = [place for place in layout.others(sheet) if not holds_dates(sheet, place)]
    flows = layout.flows or tuple(_numeric(sheet, others, options))
    others = [place for place in others if place not in flows]
    # A column beside it may be a flag. If times repeat, it tells edges apart.
    crowded = len(others) > 1 and options.flow_column is None
    mixed = bool(others and layout.time) and repeats(sheet, layout.time) > len(sheet) / 10
    timed = all(holds_dates(sheet, i) or holds_numbers(sheet, i) for i in layout.time[:1])
    headed = not all(is_date(name) or is_number(name) for name in sheet.names[:1])
    asked = links or options.edge_pattern or options.source_column or options.target_column
    if len(flows) != 1 or crowded or mixed or asked or not (timed and headed and len(sheet)):
        raise no_layout(sheet, layout, options, links)
    sheet.notes.append(f"The table is read as one series, in {listed(map(sheet.column, flows))}.")
    return replace(layout, flows=flows, header="series")
