"""Mistakes that the user can put right, and the checks that every package shares."""

from __future__ import annotations

import difflib
import operator
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LEAST_SIMILARITY = 0.85  # of a misspelt key to the right one: about one letter in seven is wrong


class InputError(ValueError):
    """A file, table or option can't be used. The message says why, and what to do."""


class InputTypeError(InputError, TypeError):
    """An argument or a setting is of the wrong type."""


class NotFiniteError(InputError, FloatingPointError):
    """A layer was given NaN or infinity, as happens when the network before it has diverged."""


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """``value`` as an int in this range, or an error that names it. NumPy's integers count."""
    number = None
    if not isinstance(value, bool):
        with suppress(TypeError):
            number = operator.index(value)
    if number is None:
        raise InputTypeError(f"{name} must be a whole number, but is {value!r}.")
    if number < least or (most is not None and number > most):
        if most is not None:
            wanted = f"a whole number from {least} to {most:,}"
        else:
            wanted = f"a whole number of at least {least}" if least else "at least 0"
        raise InputError(f"{name} must be {wanted}, but is {number}.")
    return number


def counted(number: int, noun: str) -> str:
    """``1 cell``, or ``1,200 cells``, for a message."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def closest(key: str, known: Iterable[str]) -> str | None:
    """The known key of which ``key`` looks like a misspelling."""
    return next(iter(difflib.get_close_matches(key, list(known), 1, _LEAST_SIMILARITY)), None)


def listed(names: Sequence[str], most: int = 5) -> str:
    """``A, B and 3 more``, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def printable(text: str) -> str:
    """``text`` with whatever would steer a terminal spelt out. Line breaks stay."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
