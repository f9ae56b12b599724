"""From the entries of a sheet to cells that each stand once."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from torch_gtsp.data.flows import Flows
from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.network.edges import Network
from torch_gtsp.data.tables.options import Options, spelt
from torch_gtsp.data.tables.sheet import (
    Booleans,
    Floats,
    Integers,
    Sheet,
    as_text,
    first,
    listed,
)
from torch_gtsp.data.tables.times.entries import Times, entry_times
from torch_gtsp.data.tables.times.zones import SUMMER_TIME_ZONES
from torch_gtsp.errors import InputError


def list_cells(
    sheet: Sheet,
    layout: Layout,
    network: Network,
    times: Times | None,
    given: Floats,
    options: Options,
) -> tuple[Flows, Integers]:
    """The flows, sorted by time and edge, and the cell of each entry of ``given``, or -1."""
    edges = network.edge_index.shape[1]
    when = np.zeros((1, 1)) if times is None else times.values
    steps, step = np.unique(when, return_inverse=True)
    steps = steps[~np.isnan(steps)]
    slot = np.broadcast_to(step.reshape(when.shape) * edges + network.edge, given.shape)
    used = np.broadcast_to(~np.isnan(when) & (network.edge >= 0), given.shape)
    if not used.any():
        raise InputError("The table has no row that could hold a flow.")
    taken = slot.ravel() if used.all() else slot[used]
    unread = _unread_slots(len(steps), int(network.edge.max()) + 1, edges, len(taken))
    slots, own = _distinct(np.concatenate([taken, unread]), len(steps) * edges)
    cell = np.full(given.shape, -1)
    cell[used] = own[: len(taken)]

    value = np.full(len(slots) + 1, np.nan)  # the last is that of cell -1
    if len(slots) == len(own):
        value[cell] = given
    else:
        known = (~np.isnan(given) & used).T
        _merge(value, cell.T[known], given.T[known], options.duplicates)
        # Entries of one cell that differ: in their values, or in having one.
        differ = ~np.isnan(value[cell]) & (value[cell] != given)
        if options.duplicates in (None, "parallel") and differ.any():
            clash = differ & ~np.isnan(given)
            at = cell.T[(clash if clash.any() else differ).T][0]
            _explain_repeat(sheet, layout, network, given, cell == at, times, options)
    flows = Flows(
        network.nodes,
        torch.from_numpy(np.ascontiguousarray(network.edge_index)),
        torch.from_numpy(slots % edges),
        torch.from_numpy(value[:-1]),
        None if times is None else torch.from_numpy(steps[slots // edges]),
        dated=times is not None and times.dated,
    )
    return flows, cell


def _unread_slots(steps: int, read: int, edges: int, entries: int) -> Integers:
    """Empty cells for the links that have no entries, about as many as another edge has."""
    chosen = np.arange(0, steps, max(steps * read // entries, 1))
    limits.check_shape(len(chosen) * (edges - read), 1)
    return (chosen[:, None] * edges + np.arange(read, edges)).ravel()


def _distinct(slots: Integers, count: int) -> tuple[Integers, Integers]:
    """As ``np.unique`` with its inverse, but with no sorting where most slots are taken."""
    if count > 4 * len(slots):
        return np.unique(slots, return_inverse=True)
    taken = np.zeros(count, bool)
    taken[slots] = True
    return np.flatnonzero(taken), slots if taken.all() else (taken.cumsum() - 1)[slots]


def _merge(value: Floats, cells: Integers, readings: Floats, how: str | None) -> None:
    if how == "last":
        cells, readings = cells[::-1], readings[::-1]
    filled, leaders, group, counts = np.unique(cells, True, True, True)
    value[filled] = readings[leaders]
    if how == "sum":
        value[filled] = np.bincount(group, readings)
    elif how == "mean":
        value[filled] = np.bincount(group, readings / counts[group])


def _explain_repeat(
    sheet: Sheet,
    layout: Layout,
    network: Network,
    given: Floats,
    entries: Booleans,
    times: Times | None,
    options: Options,
) -> None:
    """Refuse entries of one cell that may not be one reading, and note those that are merged."""
    rows, columns = np.nonzero(entries.T)
    values = given[columns, rows]
    one = first(~np.isnan(values))
    clash = ~np.isnan(values) & (values != values[one])
    other = first(clash if clash.any() else np.isnan(values))
    a, b = (
        f"{'nothing' if np.isnan(values[i]) else format(values[i], '.15g')} in "
        + sheet.place(rows[i], layout.flows[columns[i]])
        for i in (one, other)
    )
    name = network.name(np.broadcast_to(network.edge, given.shape)[entries][0])
    rows, columns = rows[[one, other]], columns[[one, other]]
    used = {*layout.time, *layout.ends, *layout.flows}
    unused = (i for i in range(len(sheet.columns)) if i not in used)
    apart = [i for i in unused if len(set(map(as_text, sheet.columns[i].iloc[rows]))) > 1]

    def parts_them(layout: Layout, options: Options) -> bool:
        """Whether the two entries would have different times, so that a hint will work."""
        with suppress(InputError):
            found = entry_times(replace(sheet, notes=[]), layout, network.edge, given, options)
            return bool(np.ptp(np.broadcast_to(found.values, given.shape)[columns, rows]) > 0)
        return False

    hints = ""
    if times is not None and times.dated and times.zone is None:
        zones = (z for z in SUMMER_TIME_ZONES if parts_them(layout, replace(options, timezone=z)))
        if zone := next(zones, None):
            hints = f" If the clocks went back, name the zone, as in timezone={zone}."
    if apart:
        hints += f" The rows differ in {listed(map(sheet.column, apart))}."
        for time in ((*layout.time, apart[0]), (apart[0],)):
            if layout.header != "time" and parts_them(replace(layout, time=time), options):
                option = spelt("time_column", ",".join(sheet.names[place] for place in time))
                hints += f" If that tells their times, pass {option}."
                break
        hints += " If they are different flows, give each its own table."
    elif columns[0] != columns[1] and layout.kind == "wide":
        hints = " If they are two edges, pass duplicates=parallel."
    if apart or clash.any():
        raise InputError(
            f"{name} has two entries at one time: {a} and {b}.{hints} To merge them, pass "
            "duplicates=mean, sum, first or last."
        )
    sheet.notes.append(f"{name} has {a} and {b}, at one time. Such gaps get that value.{hints}")
