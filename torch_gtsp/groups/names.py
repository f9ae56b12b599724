"""Groups from their usual names."""

from __future__ import annotations

import re

from torch_gtsp.groups.base import Group, whole_number
from torch_gtsp.groups.integers import Integers, IntegersMod
from torch_gtsp.groups.sums import DirectSum
from torch_gtsp.groups.vectors import ComplexNumbers, Phases, Reals


def as_group(group: Group | str) -> Group:
    """The group itself, or the one that a string names.

    The names are ``R``, ``C``, ``Z``, ``Z/n`` and ``R/Z``, their powers such as ``R^3`` and
    ``(Z/2)^3``, and sums such as ``Z^2 + Z/2``.

    Examples:
        >>> as_group("Z^2 + Z/2").shape
        (3,)
    """
    if isinstance(group, Group):
        return group
    if not isinstance(group, str):
        raise TypeError(f"Expected a Group or a name such as 'R' or 'Z/2', but got {group!r}.")
    terms = [term.strip() for term in group.split("+")]
    parts = [part for term in terms for part in _parts(term, group)]
    if len(parts) == 1 and (parts[0].shape or "^" not in group):
        return parts[0]
    return DirectSum(*parts)


def _parts(term: str, whole: str) -> list[Group]:
    if power := re.fullmatch(r"(?:([RCZ])|\(([^()]+)\))\s*\^\s*([0-9]+)", term):
        base, count = power[1] or power[2], whole_number(int(power[3]), "A power", 1)
        if base in ("R", "C"):
            return [Reals(count) if base == "R" else ComplexNumbers(count)]
        return _parts(base, whole) * count
    if residues := re.fullmatch(r"Z\s*/\s*(-?[0-9]+)Z?", term):
        return [IntegersMod(int(residues[1]))]
    plain = {"R": Reals(), "C": ComplexNumbers(), "Z": Integers(), "R/Z": Phases()}
    if term not in plain:
        raise ValueError(
            f"Expected a group such as 'R', 'C', 'R^3', 'Z', 'Z/2', 'R/Z' or 'Z^2 + Z/2', "
            f"but got {whole!r}."
        )
    return [plain[term]]
