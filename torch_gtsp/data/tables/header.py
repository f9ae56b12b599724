"""What each column means."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import SPACES, Sheet, bare_label, listed, quoted
from torch_gtsp.data.tables.time_parts import find_parts, holds_dates, named_columns, with_zone
from torch_gtsp.errors import InputError

# A column of an earlier tier wins over one of a later tier. Two of one tier are ambiguous.
_SYNONYMS = {
    "time": (
        "time",
        "timestamp datetime timeutc datetimeutc timestamputc utc localtime zeitstempel",
        "date datum fecha zeit zeitpunkt",
        "period interval step timestep ts t ds starttime",
        "day hour week month quarter year",
    ),
    "source": ("source", "from src origin tail init sender", "start u i von de node1"),
    "target": (
        "target",
        "to dst dest destination head term sink receiver",
        "end v j nach node2",
    ),
    "edge": ("edge", "link arc"),
    "flow": (
        "flow",
        "flows volume vol value values count counts flux flowrate traffic",
        "amount quantity qty weight load reading rate",
    ),
}
_VAGUE_TIME = 3
_TIERS = {
    word: (role, tier)
    for role, tiers in _SYNONYMS.items()
    for tier, words in enumerate(tiers)
    for word in words.split()
}
_ARROW = re.compile(r"->|=>|[→⟶➔➜]|[\u2013\u2014]>")


@dataclass(frozen=True)
class Header:
    """The places of the columns that matter.

    Attributes:
        time: The columns that together give the time.
        ends: The source and target columns, or one column of edges, or none in a wide table.
        flows: The columns that hold flows.
    """

    time: tuple[int, ...]
    ends: tuple[int, ...]
    flows: tuple[int, ...]

    @property
    def kind(self) -> str:
        return "wide" if not self.ends else "long" if self.time else "static"


def split_edge(name: str) -> tuple[str, str] | None:
    """The two nodes of ``A->B``, or ``None`` if the name is not of that form."""
    ends = [end.strip(SPACES) for end in _ARROW.split(name.replace("-->", "->"))]
    return (ends[0], ends[1]) if len(ends) == 2 and all(ends) else None


def recognised(names: Sequence[str], options: Options) -> int:
    """How many of a row's cells would have a meaning in a header, or 0 if it can't be one."""
    edges = sum(split_edge(name) is not None for name in names)
    roles = {_role(name, options)[0] for name in names}
    if {"source", "target"} <= roles or {"edge", "flow"} <= roles:
        return len(roles - {""}) + edges
    return edges + ("time" in roles) if edges else 0


def no_header(names: Sequence[str]) -> InputError:
    if not "".join(names).strip(SPACES):
        return InputError("The table is empty.")
    return InputError(
        "Expected a header such as time,A->B,B->C or time,source,target,flow or "
        f"source,target,flow, but found {listed(map(quoted, names))}. If your columns have other "
        "names, pass source_column=NAME, target_column=NAME, flow_column=NAME and time_column=NAME."
    )


def read_header(sheet: Sheet, options: Options) -> Header:
    roles = [_role(name, options) for name in sheet.names]

    def find(role: str) -> int | None:
        return _find(role, roles, sheet, options)

    for role in ("source", "target", "flow"):
        if getattr(options, f"{role}_column") is not None:
            find(role)
    edges = [i for i, name in enumerate(sheet.names) if _ARROW.search(name) and not roles[i][0]]
    present = {role for role, _ in roles}
    paired, single = {"source", "target"} <= present, {"edge", "flow"} <= present
    if edges and not ((paired or single) and "flow" in present):
        for place in edges:
            if split_edge(sheet.names[place]) is None:
                raise InputError(
                    f"Expected one node on each side of the arrow in {sheet.column(place)}. "
                    "Rename it, or use a long table, where a name may hold an arrow."
                )
        ends, flows = tuple[int, ...](), tuple(edges)
    else:
        found = [find("source"), find("target")] if paired or not single else [find("edge")]
        if None in found:
            raise no_header(sheet.names[sheet.levels :] or sheet.names)
        ends = tuple(place for place in found if place is not None)
        flows = () if (flow := find("flow")) is None else (flow,)

    others = sorted(set(range(len(roles))) - {*ends, *flows})
    time = _time_columns(sheet, options, roles, others, ends)
    time = time if options.time_column else with_zone(sheet, time, others)
    others = [i for i in others if i not in time and i >= sheet.levels]
    if not flows:
        flows = (_only_flow_column(sheet, others),)
    if flows[0] < sheet.levels:
        raise InputError("The flows are in the DataFrame's index. Call reset_index() first.")
    return Header(time, ends, flows)


def _key(name: str) -> str:
    """A bare label without a word such as ``node``, unless that is all its meaning."""
    key = bare_label(name)
    if key == "timezone":
        return key
    bare = re.sub(r"^node|(node|vertex|station|zone|site|bus)?(id|name)?$", "", key)
    return key if key in _TIERS else bare


def _role(name: str, options: Options) -> tuple[str, int]:
    """What a column of this name may hold, and its tier. A column chosen by an option is first."""
    name = name.strip(SPACES)
    for role in ("time", "source", "target", "flow"):
        chosen = getattr(options, f"{role}_column")
        if chosen is not None and chosen.strip().casefold() == name.casefold():
            return role, -1 - (chosen == name)
    if len(name) > 100 or _ARROW.search(name):
        return "", 0
    if (key := _key(name)) in _TIERS:
        return _TIERS[key]
    if re.match(r"(?i)(flow|volume)[\W_]", name):  # a unit follows, as in flow_mw
        return "flow", 2
    return "", 0


def _find(role: str, roles: list[tuple[str, int]], sheet: Sheet, options: Options) -> int | None:
    tiers = {place: tier for place, (other, tier) in enumerate(roles) if other == role}
    best = min(tiers.values(), default=0)
    chosen = getattr(options, f"{role}_column", None)
    if chosen is not None and best >= 0:
        raise InputError(
            f"{role}_column is {quoted(chosen)}, but there is no such column to use. "
            f"The columns are {listed(map(quoted, sheet.names), 12)}."
        )
    places = [place for place, tier in tiers.items() if tier == best]
    places = [place for place in places if place >= sheet.levels] or places
    if len(places) > 1:
        same = len({sheet.names[place] for place in places}) == 1 or role == "edge"
        fix = "Rename all but one." if same else f"Choose one with {role}_column=NAME."
        raise InputError(f"Each of {listed(map(sheet.column, places))} could be the {role}. {fix}")
    return places[0] if places else None


def _only_flow_column(sheet: Sheet, others: list[int]) -> int:
    if len(others) != 1:
        raise InputError(
            f"Expected a column named flow, but there are only {listed(map(quoted, sheet.names))}. "
            "Add one, or choose one with flow_column=NAME."
        )
    sheet.notes.append(f"No column is named flow, so {sheet.column(others[0])} is taken for it.")
    return others[0]


def _time_columns(
    sheet: Sheet,
    options: Options,
    roles: list[tuple[str, int]],
    others: list[int],
    ends: tuple[int, ...],
) -> tuple[int, ...]:
    if options.time_column is not None:
        if options.time_column.lower() == "none":
            return ()
        if listed_columns := named_columns(sheet, options.time_column):
            return listed_columns
    elif len(split := find_parts(sheet, others)) > 1:
        return split
    found = [place for place in others if holds_dates(sheet, place)][:1]
    # Dates win over a vague name such as "hour", which is often derived from them.
    tiers = [tier for role, tier in roles if role == "time"]
    vague = found and options.time_column is None and min(tiers, default=0) >= _VAGUE_TIME
    if vague:
        return tuple(found)
    if (named := _find("time", roles, sheet, options)) is not None:
        return (named,)

    if ends:
        repeats = pd.concat([sheet.columns[end] for end in ends], axis=1, keys=ends).astype(str)
        found = found if repeats.duplicated().any() or found < [sheet.levels] else []
    elif not found:
        found = [0] if 0 in others else []
    # An index of numbers may be left over from sorting or filtering.
    if found and (found[0] >= sheet.levels or not holds_dates(sheet, found[0])):
        sheet.notes.append(
            f"No column is named time, so {sheet.column(found[0])} is taken for it. "
            "If that is wrong, pass time_column=NAME or time_column=none."
        )
    elif not found and not ends:
        sheet.notes.append("No column is named time, so the rows are taken for even steps.")
    return tuple(found)
