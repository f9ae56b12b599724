"""From the entries of a sheet to cells that each stand once."""

from __future__ import annotations

import numpy as np
import torch

from torch_gtsp.data.flows import Flows
from torch_gtsp.data.tables.edges import edge_name
from torch_gtsp.data.tables.header import Header
from torch_gtsp.data.tables.sheet import (
    Booleans,
    Floats,
    Integers,
    Sheet,
    as_text,
    first,
    listed,
)
from torch_gtsp.data.tables.times import Times
from torch_gtsp.errors import InputError


def list_cells(
    sheet: Sheet,
    header: Header,
    network: tuple[tuple[str, ...], Integers, Integers],
    times: Times | None,
    given: Floats,
    duplicates: str | None,
) -> tuple[Flows, Integers]:
    """The flows, sorted by time and edge, and the cell of each entry of ``given``."""
    nodes, edge_index, edge = network
    edges = edge_index.shape[1]
    when = np.zeros(len(sheet)) if times is None else times.values
    steps, step = np.unique(when, return_inverse=True)
    if header.kind == "wide":
        slots, cell = np.arange(len(steps) * edges), step * edges + edge[:, None]
    else:
        slots, cell = np.unique(step * edges + edge, return_inverse=True)
        cell = cell[None]
    value = np.full(len(slots), np.nan)
    if len(slots) == cell.size:
        value[cell] = given
    else:
        known = ~np.isnan(given.T)
        _merge(value, cell.T[known], given.T[known], duplicates)
        # Entries of one cell that differ: in their values, or in having one.
        differ = ~np.isnan(value[cell]) & (value[cell] != given)
        if duplicates in (None, "parallel") and differ.any():
            clash = differ & ~np.isnan(given)
            at = cell.T[(clash if clash.any() else differ).T][0]
            name = edge_name(nodes, edge_index[:, slots[at] % edges])
            _explain_repeat(sheet, header, name, given, cell == at, times)
    flows = Flows(
        nodes,
        torch.from_numpy(np.ascontiguousarray(edge_index)),
        torch.from_numpy(slots % edges),
        torch.from_numpy(value),
        None if times is None else torch.from_numpy(steps[slots // edges]),
        dated=times is not None and times.dated,
    )
    return flows, cell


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
    sheet: Sheet, header: Header, name: str, given: Floats, entries: Booleans, times: Times | None
) -> None:
    """Refuse entries of one cell that may not be one reading, and note those that are merged."""
    rows, columns = np.nonzero(entries.T)
    values = given[columns, rows]
    one = first(~np.isnan(values))
    clash = ~np.isnan(values) & (values != values[one])
    other = first(clash if clash.any() else np.isnan(values))
    a, b = (
        f"{'nothing' if np.isnan(values[i]) else format(values[i], '.15g')} in "
        + sheet.place(rows[i], header.flows[columns[i]])
        for i in (one, other)
    )
    used, hints = {*header.time, *header.ends, *header.flows}, ""
    unused = (i for i in range(len(sheet.columns)) if i not in used)
    apart = [
        i for i in unused if len(set(map(as_text, sheet.columns[i].iloc[rows[[one, other]]]))) > 1
    ]
    if apart:
        hints = (
            f" The rows differ in {listed(map(sheet.column, apart))}. If the time is in several "
            "columns, list them, as in time_column=Date,Time. If the rows are different flows, "
            "give each its own table."
        )
    elif columns[one] != columns[other]:
        hints = " If they are two edges, pass duplicates=parallel."
    elif times is not None and times.dated and times.zone is None:
        hints = " If the clocks went back, name the zone, as in timezone=Europe/Berlin."
    if apart or clash.any():
        raise InputError(
            f"{name} has two entries at one time: {a} and {b}.{hints} To merge them, pass "
            "duplicates=mean, sum, first or last."
        )
    sheet.notes.append(f"{name} has {a} and {b}, at one time. Such gaps get that value.{hints}")
