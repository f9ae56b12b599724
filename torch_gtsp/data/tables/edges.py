"""From the names in a sheet to nodes and edges."""

from __future__ import annotations

import re

import numpy as np

from torch_gtsp.data.tables.header import Header, split_edge
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import (
    Integers,
    Sheet,
    first,
    listed,
    quoted,
)
from torch_gtsp.errors import InputError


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
                f"{edge_name(nodes, ends[:, row])} stands in {sheet.row(leaders[edge[row]])} and "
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
    pairs = [split_edge(sheet.names[column]) or ("", "") for column in header.flows]
    given = set(pairs)
    for source, target in pairs:
        if (source, target.rpartition(" ")[0]) in given:  # as with A->B and A->B status
            sheet.notes.append(f"{quoted(target)} is taken for a node, and its column for an edge.")
            break
    numbers: dict[str, int] = {}
    names = (name for pair in _without_labels(pairs, sheet.notes) for name in pair)
    ends = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    return tuple(numbers), ends.reshape(-1, 2).T


def _without_labels(pairs: list[tuple[str, str]], notes: list[str]) -> list[tuple[str, str]]:
    """Drop what all columns share, as in ``Flow A->B (kW)``, if only that keeps edges apart."""
    sources, targets = ([pair[side] for pair in pairs] for side in (0, 1))
    if not set(sources).isdisjoint(targets):
        return pairs
    starts = (sources[0][: at.end()] for at in re.finditer(r"[\s_:]", sources[0]))
    ends = (targets[0][at.start() :] for at in re.finditer(r"[\s_(\[]", targets[0]))
    before = max((s for s in starts if all(a.startswith(s) for a in sources)), key=len, default="")
    after = max((e for e in ends if all(b.endswith(e) for b in targets)), key=len, default="")
    bare = [(a.removeprefix(before).strip(), b.removesuffix(after).strip()) for a, b in pairs]
    meet = {a for a, _ in bare} & {b for _, b in bare}
    if not meet or any(a == b or not (a and b) for a, b in bare):
        return pairs
    shared = listed(quoted(part.strip()) for part in (before, after) if part)
    notes.append(f"Every edge's column has {shared}, which is left out of the nodes' names.")
    return bare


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


def edge_name(nodes: tuple[str, ...], ends: Integers) -> str:
    """An edge as it stands in a message."""
    return quoted(f"{nodes[ends[0]]}->{nodes[ends[1]]}")
