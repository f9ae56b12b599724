"""The limit on complexes whose cells multiply: rings, cliques and subdivisions."""

from __future__ import annotations

import os

_VARIABLE = "GTSP_MAX_ENTRIES"
_MAX_ENTRIES = 25_000_000  # above the barycentric subdivision of a mesh with a million edges
RAISE_THE_LIMIT = f"set the environment variable {_VARIABLE} higher"


def max_entries() -> int:
    """How many entries the boundary matrices of the new cells may have in all."""
    given = os.environ.get(_VARIABLE) or _MAX_ENTRIES
    try:
        return int(float(given))
    except (ValueError, OverflowError):
        raise ValueError(f"{_VARIABLE} must be a number such as 1e8, but is {given!r}.") from None


def check_entries(entries: int, count: int, cells: str, advice: str) -> None:
    """Raise if ``count`` new ``cells`` bring the boundary matrices to too many ``entries``."""
    if entries > (limit := max_entries()):
        raise ValueError(
            f"Too many {cells}: there are at least {count:,}, and the boundary matrices would pass "
            f"the limit of {limit:,} entries. {advice}, or {RAISE_THE_LIMIT} if memory allows."
        )
