"""The unit at the end of a name, as in ``Tower (m3/h)``."""

from __future__ import annotations

import re

# A short word in brackets is as likely to be a region, so only these count with no time below them.
_ALONE = r"(?:[kMGT]W|KW|kw|mw)[hH]?|Wh|[kM]VA[rR]?|[kM]var|[kMGT]J|[kMGT]bps|[NS]?m\^?[3³]|kg|%"
_RATES = "cfs|cms|cfm|gpm|mgd|mld|lps|lpm|cmh|vph|vpd|cumecs?|bbl|mmbtu|tonnes|litres|liters"
_TIME = r"(?:\d+ ?)?(?:s|sec|second|min|minute|h|hr|hour|d|day|tag|week|month|a|y|yr|year)"
_UNIT = rf"{_ALONE}|(?i:{_RATES}|(?:1000 ?)?[^\W\d_]{{1,10}}\^?[3³]?(?: ?/ ?| per ){_TIME})"
_AT_THE_END = re.compile(rf"\s*[(\[](?:in )?({_UNIT})[)\]]$|(?:,? in |[\s_,]+)({_UNIT})$")


def split_unit(name: str) -> tuple[str, str | None]:
    """The name without its unit, and that unit if there is one.

    Examples:
        >>> split_unit("Tower (m3/h)"), split_unit("Frankfurt (Oder)")
        (('Tower', 'm3/h'), ('Frankfurt (Oder)', None))
    """
    found = _AT_THE_END.search(name, max(len(name) - 40, 1))
    return (name[: found.start()], found[1] or found[2]) if found else (name, None)
