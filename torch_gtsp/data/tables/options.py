"""The options that settle what a table leaves open."""

from __future__ import annotations

import difflib
import re
import shlex
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo

from torch_gtsp.errors import InputError

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_DECIMALS = {",": "comma", ".": "point", "dot": "point"}
_CHOICES = {
    "decimal": ("point", "comma"),
    "dates": ("dmy", "mdy", "ymd", "number", "unix", "excel"),
    "duplicates": ("mean", "sum", "first", "last", "parallel"),
    "matrix_rows": ("sources", "targets"),
}


@dataclass(frozen=True)
class Options:
    """The reader's options, checked. ``read_table`` explains them."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    dates: str | None = None
    timezone: str | None = None
    duplicates: str | None = None
    time_column: str | None = None
    source_column: str | None = None
    target_column: str | None = None
    flow_column: str | None = None
    features: tuple[str, ...] | None = None
    edges: Any = None
    edge_pattern: str | None = None
    matrix_rows: str | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        for name in given:
            if name not in READ_OPTIONS:
                near = difflib.get_close_matches(name, READ_OPTIONS, 1) or READ_OPTIONS
                raise InputError(f"The reader has no option {name}. Try {', '.join(near)}.")
        return cls(**{k: _parse(k, value) for k, value in given.items() if value is not None})


READ_OPTIONS = tuple(field.name for field in fields(Options))


def spelt(name: str, value: str) -> str:
    """An option as it is typed in a shell."""
    return f"{name}={shlex.quote(value)}"


def _parse(name: str, value: Any) -> Any:
    if name == "edges":
        return value
    if name == "missing":
        if isinstance(value, str):
            value = value.removeprefix("[").removesuffix("]").split(",")
        words = value if isinstance(value, Iterable) else [value]
        return tuple(str(word).strip().lower() for word in words)
    is_list = name in ("time_column", "features") and _is_list(value)
    text = ",".join(map(str, value)) if is_list else str(value)
    if name == "features":
        names = text.removeprefix("[").removesuffix("]") if text.startswith("[") else text
        fixed = {"auto": None, "true": None, "none": (), "false": (), "": ()}
        return fixed.get(names.lower(), tuple(names.split(",")))
    if name == "delimiter":
        text = _DELIMITERS.get(text.lower(), text)
        if len(text) != 1 or text in '"\r\n':
            raise InputError(
                "delimiter must be comma, semicolon, tab, pipe, space or one character, "
                f"but is {value!r}."
            )
    elif name == "edge_pattern":
        if sorted(re.findall(r"\{\w*\}", text)) not in (["{source}", "{target}"], ["{id}"]):
            raise InputError(
                "edge_pattern must hold {source} and {target} once each, as in "
                f"{{source}}-{{target}}, or else {{id}}, but is {value!r}."
            )
        text = unicodedata.normalize("NFC", text)
    elif name == "encoding":
        try:
            "a".encode(text)
        except (LookupError, ValueError):
            raise InputError(
                f"encoding must be a name such as utf-8 or cp1252, but is {value!r}."
            ) from None
    elif name == "timezone":
        try:
            ZoneInfo(text)
        except (KeyError, OSError, ValueError):
            raise InputError(
                f"timezone must be a name such as UTC or Europe/Berlin, but is {value!r}."
            ) from None
    elif name in _CHOICES and not (name == "dates" and "%" in text):
        text = _DECIMALS.get(text.lower(), text.lower())
        if text not in _CHOICES[name]:
            other = ", or a format such as %d.%m.%Y" if name == "dates" else ""
            raise InputError(
                f"{name} must be one of {', '.join(_CHOICES[name])}{other}, but is {value!r}."
            )
    return text


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
