"""From the entries of a sheet to edges, and to cells that each stand once."""

from __future__ import annotations

import numpy as np
import torch

from torch_gtsp.data.errors import InputError
from torch_gtsp.data.flows import Flows
from torch_gtsp.data.tables.header import Header, split_edge
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Floats, Integers, Sheet, first, quoted
from torch_gtsp.data.tables.times import Times


def read_edges(
    sheet: Sheet, header: Header, options: Options
) -> tuple[tuple[str, ...], Integers, Integers]:
    """The nodes, the edges ``[2, edges]``, and the edge of each flow column, or else each row.

    A wide table's edges are in the order of its columns. The others are sorted by name, so the
    order of the rows changes no result.
    """
    nodes, ends = _wide_ends(sheet, header) if header.kind == "wide" else _row_ends(sheet, header)
    _note_near_names(nodes, sheet.notes)
    keys = ends[0] * len(nodes) + ends[1]
    _, leaders, edge = np.unique(keys, return_index=True, return_inverse=True)
    default = "parallel" if header.kind == "static" else None
    if (options.duplicates or default) == "parallel" and header.kind != "long":
        again = leaders[edge] != np.arange(len(edge))
        if again.any() and options.duplicates is None:
            row = first(again)
            sheet.notes.append(
                f"{_name(nodes, ends[:, row])} stands in {sheet.row(leaders[edge[row]])} and "
                f"{sheet.row(row)}. Such rows are taken for parallel edges. If they are readings "
                "of one edge, pass time_column=NAME or duplicates=mean."
            )
        leaders = keys.argsort(kind="stable")
        edge = leaders.argsort()
    if header.kind == "wide":
        leaders, edge = np.sort(leaders), leaders.argsort().argsort()[edge]
    elif header.kind == "long" and len(leaders) == len(edge) > 1:
        sheet.notes.append(
            f"Each edge has one row. If {sheet.column(header.time[0])} is not when it was read, "
            "pass time_column=none."
        )
    return nodes, ends[:, leaders], edge


def _wide_ends(sheet: Sheet, header: Header) -> tuple[tuple[str, ...], Integers]:
    numbers: dict[str, int] = {}
    names = (name for column in header.flows for name in split_edge(sheet.names[column]) or ())
    ends = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    return tuple(numbers), ends.reshape(-1, 2).T


def _row_ends(sheet: Sheet, header: Header) -> tuple[tuple[str, ...], Integers]:
    sides = [sheet.distinct(column) for column in header.ends]
    for column, (codes, names) in zip(header.ends, sides, strict=True):
        for at, name in enumerate(names):
            if not name or (len(sides) == 1 and split_edge(name) is None):
                wanted = "an edge such as A->B" if len(sides) == 1 else "a node's name"
                found = quoted(name) if name else "nothing"
                fix = "Correct it, or delete the row."
                if not name and sheet.frame is not None:
                    fix += " pandas reads the name NA as nothing, unless keep_default_na=False."
                raise InputError(
                    f"Expected {wanted} in {sheet.place(first(codes == at), column)}, "
                    f"but found {found}. {fix}"
                )
    if len(sides) == 1:
        codes, names = sides[0]
        pairs = [split_edge(name) or ("", "") for name in names]
        sides = [(codes, [pair[side] for pair in pairs]) for side in (0, 1)]
    nodes = sorted({name for _, names in sides for name in names}, key=_numbers_first)
    numbers = {name: number for number, name in enumerate(nodes)}
    ends = [np.array([numbers[name] for name in names])[codes] for codes, names in sides]
    return tuple(nodes), np.stack(ends)


def _numbers_first(name: str) -> tuple[bool, int, str]:
    return not name.isdigit(), len(name) if name.isdigit() else 0, name


def _note_near_names(nodes: tuple[str, ...], notes: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in nodes:
        if (other := seen.setdefault(" ".join(name.casefold().split()), name)) != name:
            notes.append(f"{quoted(other)} and {quoted(name)} are taken for different nodes.")
            return


def _name(nodes: tuple[str, ...], ends: Integers) -> str:
    return quoted(f"{nodes[ends[0]]}->{nodes[ends[1]]}")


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
        clash = ~np.isnan(given) & (value[cell] != given)
        if duplicates in (None, "parallel") and clash.any():
            at = cell.T[clash.T][0]
            name = _name(nodes, edge_index[:, slots[at] % edges])
            raise _conflict(sheet, header, name, given, cell == at, times)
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


def _conflict(
    sheet: Sheet,
    header: Header,
    name: str,
    given: Floats,
    entries: np.typing.NDArray[np.bool_],
    times: Times | None,
) -> InputError:
    rows, columns = np.nonzero((entries & ~np.isnan(given)).T)
    values = given[columns, rows]
    a, b = (
        f"{values[i]:.15g} in {sheet.place(rows[i], header.flows[columns[i]])}"
        for i in (0, first(values != values[0]))
    )
    fix = "Delete one, or pass duplicates=mean, sum, first or last."
    if len(set(columns)) > 1:
        fix += " If they are two edges, pass duplicates=parallel."
    elif times is not None and times.dated and times.zone is None:
        fix += " If the clocks went back, name the zone, as in timezone=Europe/Berlin."
    return InputError(f"{name} has two values at one time: {a} and {b}. {fix}")
