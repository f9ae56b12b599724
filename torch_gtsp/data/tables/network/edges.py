"""From the names in a sheet to nodes and edges."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from torch_gtsp.data.tables.columns.advice import ask_for_ends
from torch_gtsp.data.tables.columns.links import Links
from torch_gtsp.data.tables.layout import Coordinate, Layout
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Booleans, Integers, Sheet, first, listed, quoted
from torch_gtsp.data.tables.values.edge_names import (
    Pair,
    header_edges,
    link_id,
    split_edges,
    without_units,
)
from torch_gtsp.errors import InputError, counted

_LOOKALIKES = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019\u02bc", "------'''")


@dataclass(frozen=True)
class Network:
    """A table's nodes and edges.

    Attributes:
        edge: The edge of each entry, in a shape that broadcasts. It is -1 for one that is no flow.
        link: The row of each edge in the table of links, or -1.
    """

    nodes: tuple[str, ...]
    edge_index: Integers
    edge: Integers
    link: Integers

    def name(self, edge: int) -> str:
        """An edge as it stands in a message."""
        return quoted("->".join(self.nodes[end] for end in self.edge_index[:, edge]))


def read_edges(
    sheet: Sheet, layout: Layout, gaps: Booleans, options: Options, links: Links | None
) -> Network:
    """A wide table's edges are in the order of its columns, and the others' are sorted by name.

    So the order of the rows changes no result. Links that the table lacks come last.
    """
    sides, link = _ends(sheet, layout, options, links)
    nodes, source, target = _number_nodes(sides, sort=layout.kind != "wide")
    used = (source >= 0) & (target >= 0)
    if layout.kind == "matrix":
        used &= ~_idle_diagonal(source == target, gaps, sheet.notes)
    ends = np.stack([source[used], target[used]])
    _, leaders, own = np.unique(ends[0] * len(nodes) + ends[1], True, True)

    default = None if layout.time or layout.kind == "wide" or layout.linked else "parallel"
    may_repeat = layout.kind == "wide" or not layout.time
    parallel = (options.duplicates or default) == "parallel" and may_repeat
    again = leaders[own] != np.arange(len(own))
    if parallel or layout.linked:
        copy = np.arange(len(own)) if parallel else link[used]
        _, leaders, own = np.unique(own * (copy.max() + 1) + copy, True, True)
    if layout.kind == "wide":
        leaders, own = np.sort(leaders), leaders.argsort().argsort()[own]
    edge = np.full(used.shape, -1)
    edge[used] = own
    rows = link[used][leaders] if layout.linked else np.full(len(leaders), -1)
    network = Network(nodes, ends[:, leaders], edge, rows)

    if parallel and options.duplicates is None and again.any():
        pair = ends[:, first(again)]
        one, other = np.nonzero(used)[1][(pair == ends.T).all(axis=1)][:2]
        timed = " time_column=NAME or" if layout.header is None and layout.others(sheet) else ""
        sheet.notes.append(
            f"{network.name(own[first(again)])} stands in {sheet.row(one)} and "
            f"{sheet.row(other)}. Such rows are taken for parallel edges. If they are readings "
            f"of one edge, pass{timed} duplicates=mean."
        )
    elif layout.kind == "long" and len(leaders) == len(own) > 1:
        sheet.notes.append(
            f"Each edge has one row. If {sheet.column(layout.time[0])} is not when it was read, "
            "pass time_column=none."
        )
    network = network if links is None else _with_links(network, links, layout, sheet.notes)
    _note_near_names(network.nodes, sheet, layout)
    return network


def _ends(
    sheet: Sheet, layout: Layout, options: Options, links: Links | None
) -> tuple[list[Coordinate], Integers]:
    """The source and the target of each entry, which are empty if it is no flow, and its link."""
    sides, link = layout.names(sheet), np.zeros(0, np.int64)
    for column in layout.ends:
        sheet.check_named(column)
    if len(sides) == 2:
        if sheet.totals is not None:
            side = layout.header == "source"
            codes, names = sides[side]
            idle = set(codes[0, sheet.totals].tolist())
            sides[side] = codes, ["" if code in idle else name for code, name in enumerate(names)]
        return sides, link
    ((codes, names),) = sides
    pairs: list[Pair | None]
    if layout.header == "series":
        pairs = [(f"{name} (start)".strip(), f"{name} (end)".strip()) for name in names]
    elif layout.linked and links is not None:
        ids = [link_id(name, options.edge_pattern) for name in names]
        rows = links.rows_by_id(ids)
        pairs = [links.pairs[rows[name]] if name in rows else None for name in ids]
        link = np.array([rows.get(name, -1) for name in ids])[codes]
        if unknown := [name for name, pair in zip(names, pairs, strict=True) if pair is None]:
            sheet.notes.append(
                f"Kept but not used, as no link has the id: {listed(map(quoted, unknown))}."
            )
    elif layout.header == "edge":
        pairs = list(header_edges(names, options, sheet.notes))
    else:
        pairs = split_edges(names, options, sheet.notes)
        if None in pairs:
            at, fix = pairs.index(None), "Correct it, or delete the row."
            if not any(pairs):
                fix = ask_for_ends(names[:1000], "its cells")
                fix = fix if links is None else f"Nor is it an id such as {links.examples()}."
            place = sheet.place(first(codes == at), layout.ends[0])
            raise InputError(
                f"Expected an edge such as A->B in {place}, but found {quoted(names[at])}. {fix}"
            )
        if options.edge_pattern is None:
            pairs = list(without_units([pair for pair in pairs if pair], sheet.notes))
    return [(codes, [pair[side] if pair else "" for pair in pairs]) for side in (0, 1)], link


def _number_nodes(
    sides: list[Coordinate], sort: bool
) -> tuple[tuple[str, ...], Integers, Integers]:
    (_, sources), (_, targets) = sides
    if sort:
        nodes = sorted({*sources, *targets} - {""}, key=_numbers_first)
    else:
        met = (name for pair in zip(sources, targets, strict=True) for name in pair)
        nodes = list(dict.fromkeys(filter(None, met)))
    numbers = {name: number for number, name in enumerate(nodes)}
    source, target = np.broadcast_arrays(
        *(np.array([numbers.get(name, -1) for name in names])[codes] for codes, names in sides)
    )
    return tuple(nodes), source, target


def _numbers_first(name: str) -> tuple[bool, int, str]:
    return not name.isdigit(), len(name) if name.isdigit() else 0, name


def _idle_diagonal(loops: Booleans, gaps: Booleans, notes: list[str]) -> Booleans:
    """A matrix's diagonal, if all of it is empty: that says that it has no meaning."""
    if loops.sum() < 2 or not gaps[loops].all() or gaps.all():
        return np.zeros_like(loops)
    notes.append("The whole diagonal is empty, so it stays empty.")
    return loops


def _with_links(network: Network, links: Links, layout: Layout, notes: list[str]) -> Network:
    """With each edge's row in the table of links, and an edge for each row that is left."""
    nodes, link = network.nodes, network.link
    pairs = [(nodes[a], nodes[b]) for a, b in network.edge_index.T.tolist()]
    if not layout.linked:
        rows: dict[Pair, deque[int]] = defaultdict(deque)
        for row, pair in enumerate(links.pairs):
            rows[pair].append(row)
        # Parallel edges pair up in order. A link that is listed one way serves both.
        either = {pair[::-1]: found[0] for pair, found in rows.items() if pair[::-1] not in rows}
        link = np.array([rows[p].popleft() if rows[p] else either.get(p, -1) for p in pairs])
        unknown = [network.name(edge) for edge in np.flatnonzero(link < 0)[:7].tolist()]
        if (link < 0).all():
            raise InputError(
                f"The table of links has none of the edges, such as {unknown[0]}. "
                f"Its first link is {quoted('->'.join(next(iter(links.pairs), ())))}."
            )
        if unknown:
            notes.append(
                f"The table of links lacks {counted(int((link < 0).sum()), 'edge')}, "
                f"such as {unknown[0]}."
            )
    left = np.setdiff1d(np.arange(len(links.pairs)), link)
    numbers = {name: number for number, name in enumerate(nodes)}
    more = [numbers.setdefault(end, len(numbers)) for row in left for end in links.pairs[row]]
    if more:
        notes.append(
            f"The network also has {counted(len(left), 'link')} with no readings, such as that in "
            f"{links.sheet.row(left[0])}. To get a link's flows, add it to the table, with gaps."
        )
    edge_index = np.hstack([network.edge_index, np.array(more, np.int64).reshape(-1, 2).T])
    return Network(tuple(numbers), edge_index, network.edge, np.concatenate([link, left]))


def _note_near_names(nodes: tuple[str, ...], sheet: Sheet, layout: Layout) -> None:
    seen: dict[str, str] = {}
    for name in nodes:
        plain = unicodedata.normalize("NFKC", name).casefold().translate(_LOOKALIKES)
        key = re.sub(r"(?<!\d)[.\s]|[.\s](?!\d)", "", plain)  # 1.1 is not like 11
        if (other := seen.setdefault(key, name)) != name:
            sheet.notes.append(f"{quoted(other)} and {quoted(name)} are taken for different nodes.")
            break
    if accented := [name for name in nodes if not unicodedata.is_normalized("NFD", name)]:
        cells = [cell for place in layout.ends for cell in sheet.columns[place].unique()]
        raw = "\n".join(map(str, [*sheet.labels, *cells]))
        for name in accented[: 0 if unicodedata.is_normalized("NFC", raw) else 1000]:
            if name in raw and unicodedata.normalize("NFD", name) in raw:
                sheet.notes.append(
                    f"{quoted(name)} is spelt in two Unicode forms, which are taken for one node."
                )
                break
