"""Text files that come in sections and not in rows: TNTP's trips, and EPANET's networks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.sheet import Sheet, quoted
from torch_gtsp.errors import InputError

_ORIGIN = re.compile(r"(?i)\s*origin\s+([^\s:;,]+)\s*")
_TRIPS = re.compile(
    rb"(?im)\A(\s*[<~].*\n)*+\s*origin[ \t]+[^\s:;,]+\s*(origin\b|[^\s:;,]+[ \t]*:)"
)
_TRIP = re.compile(r"\s*([^\s:;]+)\s*:\s*([^\s:;]*)\s*(?:;|$)")
_TRIPS_A_LINE = 5
_METADATA_BYTES = 20_000
_EPANET = re.compile(rb"(?is)\A(\s*;[^\n]*\n)*+\s*\[[a-z]+\].*\n\s*\[(pipes|pumps|valves)\]")
_EPANET_COLUMNS = {
    "[PIPES]": ("length", "diameter", "roughness"),
    "[PUMPS]": (),
    "[VALVES]": ("diameter",),
}


def read_sections(data: bytes, notes: list[str]) -> Sheet | None:
    """The sheet of a UTF-8 file, if it is of either kind."""
    if _TRIPS.match(data[:_METADATA_BYTES].replace(b"\r", b"\n")):
        return _read_trips(data.decode().splitlines(), notes)
    return _read_epanet(data.decode().splitlines(), notes) if _EPANET.match(data) else None


def _read_trips(lines: list[str], notes: list[str]) -> Sheet:
    rows: list[tuple[str, str, str]] = []
    numbers, above, origin = [], [], None
    for number, line in enumerate(lines, 1):
        if found := _ORIGIN.match(line):
            origin, line = found[1], line[found.end() :]
        if origin is None:
            above.append(line)
        elif not line.lstrip().startswith("~"):
            if rest := _TRIP.sub("", line).strip():
                raise InputError(
                    f"Expected trips such as 2 : 40.0; in row {number}, but found {quoted(rest)}."
                )
            trips = _TRIP.findall(line)
            rows += [(origin, target, flow) for target, flow in trips]
            numbers += [number] * len(trips)
    limits.check_shape(len(rows), 3)
    labels = ["origin", "destination", "flow"]
    return Sheet(labels, _columns(rows, 3), np.array(numbers), notes=notes, preamble=above)


def write_trips(preamble: Sequence[str], columns: Sequence[list[Any]], file: IO[bytes]) -> None:
    """Write origins, destinations and flows, which are texts, under the file's own metadata."""
    total = sum(float(flow) for flow in columns[2] if flow)
    lines = [re.sub(r"(<TOTAL OD FLOW>).*", rf"\1 {total:.15g}", line) for line in preamble]
    previous, count = None, 0
    for origin, destination, flow in zip(*columns, strict=True):
        if origin != previous:
            lines += [*[""] * (previous is not None), f"Origin {origin}"]
            previous, count = origin, 0
        lines += [""] * (count % _TRIPS_A_LINE == 0)
        lines[-1] += f"    {destination} : {flow or ''};"
        count += 1
    file.write(("\n".join(lines) + "\n").encode())


def _read_epanet(lines: list[str], notes: list[str]) -> Sheet:
    labels = ["id", "node1", "node2", "kind", *_EPANET_COLUMNS["[PIPES]"]]
    rows, numbers, section = [], [], ""
    for number, line in enumerate(lines, 1):
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line.partition(";")[0])]
        if cells and cells[0].startswith("["):
            section = cells[0].upper()
        elif cells and section in _EPANET_COLUMNS:
            given = dict(zip([*labels[:3], *_EPANET_COLUMNS[section]], cells, strict=False))
            given["kind"] = section[1:-2].lower()
            rows.append([given.get(label, "") for label in labels])
            numbers.append(number)
    return Sheet(labels, _columns(rows, len(labels)), np.array(numbers), notes=notes)


def _columns(rows: Sequence[Sequence[str]], width: int) -> list[Any]:
    return [pd.Series([row[i] for row in rows], dtype="string[pyarrow]") for i in range(width)]
