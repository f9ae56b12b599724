"""What was understood of a table, and what in it looks unlike a table of flows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torch_gtsp.data.flows import DAY, Flows
from torch_gtsp.data.registers import Registers
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.sheet import Floats, Sheet, as_text, bare_label, listed, quoted
from torch_gtsp.data.tables.times.entries import Times
from torch_gtsp.data.tables.values.edge_names import unlike_units
from torch_gtsp.data.tables.values.sums import sums_of_the_rest
from torch_gtsp.data.units import split_unit
from torch_gtsp.errors import counted
from torch_gtsp.topology.connectivity import components

_LENGTHS = {"year": 365.25 * DAY, "month": 30.44 * DAY, "day": DAY, "hour": 3600, "minute": 60}
_SAMPLE = 200  # rows or columns, on which sums are tried


def summary(flows: Flows, sheet: Sheet, layout: Layout, times: Times | None) -> str:
    """The layout, the network, the times, the units, and how much is no flow, in a line."""
    size = f"{counted(len(flows.nodes), 'node')}, {counted(flows.num_edges, 'edge')}"
    said = f"Read a {'matrix' if layout.kind == 'matrix' else f'{layout.kind} table'}: {size}"
    if times is not None and len(steps := _steps(times)):
        first, last = (as_text(x).removesuffix(" 00:00:00") for x in times.show(steps[[0, -1]]))
        said += f", {counted(len(steps), 'time')} from {first} to {last}"
        if len(steps) > 1:
            gaps = np.diff(steps)
            usual = "" if np.ptp(gaps) <= 0.11 * gaps.max() else "mostly "
            said += f", {usual}{_length(float(np.median(gaps)), times)} apart"
    said += f", in {listed(units)}." if (units := _units(sheet, layout)) else "."
    if others := [sheet.column(place) for place in layout.others(sheet)]:
        said += f" Not read as flows: {listed(others, 3)}."
    if sheet.lines is not None and (rows := int(np.ptp(sheet.lines)) + 1 - len(sheet)) > 0:
        said += (
            ""
            if sheet.preamble is not None
            else f" Left out between its rows: {counted(rows, 'line')}."
        )
    return said


def oddities(flows: Flows, sheet: Sheet, layout: Layout, times: Times | None) -> Iterator[str]:
    """Notes on what a wrong reading would look like. Nothing is changed."""
    pieces = len(components(flows.to_graph(), 0)[flows.edge_index[0]].unique())
    if pieces > 2 and (pieces > 9 or 2 * pieces > flows.num_edges):
        yield (
            f"The network is in {pieces:,} separate pieces, among nodes such as "
            f"{listed(map(quoted, flows.nodes[:4]))}. If it should be in one, check their names."
        )
    if layout.header is None and len(units := _units(sheet, layout)) > 1:
        yield unlike_units(units)
    if names := Registers.find(flows).names:
        yield f"Only rises, as a running total does: {listed(map(quoted, names))}."
    yield from _sums(flows, times)
    if times is not None and len(steps := _steps(times)) > 5:
        gaps = np.diff(steps)
        usual = float(np.median(gaps))
        jumps = np.flatnonzero(gaps > 3 * usual)
        # Outages come at any time. A unit that is misread jumps each time that it starts again.
        is_regular = len(jumps) > 1 and np.ptp(np.diff(jumps)) <= 0.1 * np.diff(jumps).max()
        if (is_regular or len(jumps) == 1) and 2 * gaps[jumps].sum() > gaps.sum():
            since, until = map(as_text, times.show(steps[jumps[0] : jumps[0] + 2]))
            yield (
                f"The times are oddly spaced: mostly {_length(usual, times)} apart, but with "
                f"{counted(len(jumps), 'jump')}, as from {since} to {until}. If they are misread, "
                "pass dates=FORMAT, or write them as 2031-01-31."
            )


def _sums(flows: Flows, times: Times | None) -> Iterator[str]:
    steps = len(flows.grid.times)
    if max(steps, flows.num_edges) < 4:
        return
    early = flows.select(flows.grid.step < _SAMPLE).matrix().numpy()
    if steps > 2 or flows.num_edges > 4:
        for edge in np.flatnonzero(sums_of_the_rest(early, min(steps, 3), 0))[:1]:
            yield (
                f"{quoted(flows.edge_names[edge])} is the sum of all other edges. "
                "It is kept as an edge."
            )
    if times is not None and steps > 4:
        part = flows.select(flows.edge < _SAMPLE // 10)
        matrix = part.matrix().numpy()[:, : _SAMPLE // 10]
        for step in np.flatnonzero(sums_of_the_rest(matrix.T, min(flows.num_edges, 2), 0))[:1]:
            when = as_text(times.show(part.grid.times.numpy()[[step]])[0])
            yield (
                f"The flows at {when} are the sums of those at all other times. "
                "If that is a total, delete it."
            )


def _steps(times: Times) -> Floats:
    return np.unique(times.values[~np.isnan(times.values)])


def _length(step: float, times: Times) -> str:
    for name, seconds in _LENGTHS.items() if times.dated else ():
        count = round(step / seconds)
        if count and abs(step / seconds - count) < (0.1 if seconds > DAY else 1e-6):
            return counted(count, name)
    return f"{step:.6g}{' seconds' * times.dated}"


def _units(sheet: Sheet, layout: Layout) -> list[str]:
    """Those in the names of the flows' columns, and in a column of units."""
    units = [split_unit(sheet.names[place])[1] for place in layout.flows]
    for place in layout.others(sheet):
        if bare_label(sheet.names[place]) in ("unit", "units", "uom", "einheit"):
            units += sheet.distinct(place)[1]
    return list(dict.fromkeys(filter(None, units)))
