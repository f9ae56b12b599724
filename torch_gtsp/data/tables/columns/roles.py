"""What a column's name says that it holds."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import SPACES, Sheet, bare_label, listed, quoted
from torch_gtsp.data.tables.values.edge_names import ARROW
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
    "target": ("target", "to dst dest destination head term sink receiver", "end v j nach node2"),
    "edge": ("edge", "link arc"),
    "flow": (
        "flow",
        "flows volume vol value values count counts flux flowrate traffic",
        "amount quantity qty weight load reading rate",
    ),
}
# The words of one field or one publisher, which come after all of those.
_JARGON = {
    "source": "base bus0 fbus hvbus anode ozone upstream outarea outmap exporter "
    "balancingauthority",
    "target": "quote bus1 tbus lvbus bnode dzone downstream inarea inmap importer "
    "directlyinterconnectedbalancingauthority",
    "edge": "pipe branch roadlink",
    "flow": "trips riders ridership passengers interchange physicalflow flowvalue exchangerate "
    "p0 pfrommw",
}
VAGUE_TIME, JARGON = 3, 5
_TIERS = {
    word: (role, tier)
    for role, tiers in _SYNONYMS.items()
    for tier, words in enumerate(tiers)
    for word in words.split()
}
_JARGON_ROLES = {word: role for role, words in _JARGON.items() for word in words.split()}
_PLACE = re.compile(r"(area|country|region|currency|ccy|ba|stop|junction|taz|node|station|zone)$")


def role_of(name: str, options: Options) -> tuple[str, int]:
    """What a column of this name may hold, and its tier. A column chosen by an option is first."""
    name = name.strip(SPACES)
    for role in ("time", "source", "target", "flow"):
        chosen = getattr(options, f"{role}_column")
        if chosen is not None and chosen.strip().casefold() == name.casefold():
            return role, -1 - (chosen == name)
    if len(name) > 100 or ARROW.search(name):
        return "", 0
    key = bare_label(name)
    bare = re.sub(r"^node|(node|vertex|station|zone|site|bus)?(id|name)?$", "", key)
    if found := key != "timezone" and _TIERS.get(key, _TIERS.get(bare)):
        return found
    if re.match(r"(?i)(flow|volume)[\W_]", name):  # a unit follows, as in flow_mw
        return "flow", 2
    stem = re.sub(r"(id|name|code|no|number)$", "", key)
    for word in (key, stem, _PLACE.sub("", stem)):
        role = _JARGON_ROLES.get(word) or _TIERS.get(word, ("", 0))[0]
        if (role in ("source", "target") and len(word) > 1) or (word == key and role in _JARGON):
            return role, JARGON + (stem != key)
        if role == "edge" and word == stem:
            return role, JARGON
    return "", 0


@dataclass(frozen=True)
class Roles:
    """The role and the tier of each column of a sheet."""

    sheet: Sheet
    options: Options

    @cached_property
    def of(self) -> list[tuple[str, int]]:
        return [role_of(name, self.options) for name in self.sheet.names]

    def tier(self, role: str) -> int | None:
        """The best tier of any column in this role."""
        return min((tier for other, tier in self.of if other == role), default=None)

    def has(self, *roles: str) -> bool:
        return all(self.tier(role) is not None for role in roles)

    def ends(self) -> tuple[int, ...]:
        """The columns of the source and the target, as far as there are any."""
        return tuple(end for end in map(self.find, ("source", "target")) if end is not None)

    def find(self, role: str) -> int | None:
        """The one column that is likeliest in this role."""
        sheet, best = self.sheet, self.tier(role)
        chosen = getattr(self.options, f"{role}_column", None)
        if chosen is not None and (best is None or best >= 0):
            raise InputError(
                f"{role}_column is {quoted(chosen)}, but there is no such column to use. "
                f"The columns are {listed(map(quoted, sheet.names), 12)}."
            )
        places = [place for place, found in enumerate(self.of) if found == (role, best)]
        places = [place for place in places if place >= sheet.levels] or places
        if len(places) > 1:
            same = len({sheet.names[place] for place in places}) == 1 or role == "edge"
            fix = "Rename all but one." if same else f"Choose one with {role}_column=NAME."
            raise InputError(
                f"Each of {listed(map(sheet.column, places))} could be the {role}. {fix}"
            )
        return places[0] if places else None
