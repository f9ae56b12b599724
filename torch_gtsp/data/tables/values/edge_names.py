"""Edges that are named by their ends, as in ``A->B``, ``A > B [MW]`` or a user's pattern."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from torch_gtsp.data.tables.options import Options, spelt
from torch_gtsp.data.tables.sheet import SPACES, listed, quoted
from torch_gtsp.data.units import split_unit
from torch_gtsp.errors import InputError

Pair = tuple[str, str]

ARROW = re.compile(r"-?->|=>|[→⟶➔➜]|[\u2013\u2014]>")
# It also compares, so it is an arrow only in a name that has no other.
_GREATER = re.compile(r">(?!=)")
_MEASURE = re.compile(
    r"(?i)\b(plan(ned)?|final|actual|forecast|scheduled?|measured|physical|ahead|total|net|gross)\b"
)
_SEPARATORS = (" to ", "_to_", "-", "/", "__", "_", ":")


def splits(name: str, pattern: str | None) -> list[Pair]:
    """Each way to read a name as a source and a target."""
    if pattern is None:
        parts = (ARROW if ARROW.search(name) else _GREATER).split(name)
        found = [(parts[0], parts[1])] if len(parts) == 2 else []
    elif "{id}" in pattern or not (whole := _around(pattern).fullmatch(name)):
        return []
    else:
        both, between = whole[1], _literal(re.split(r"\{\w+\}", pattern)[1])
        cuts = re.finditer(f"(?=({between}))", both)
        found = [(both[: cut.start(1)], both[cut.end(1) :]) for cut in cuts]
        if pattern.index("{target}") < pattern.index("{source}"):
            found = [(b, a) for a, b in found]
    pairs = ((a.strip(SPACES), b.strip(SPACES)) for a, b in found)
    return list(dict.fromkeys(pair for pair in pairs if all(pair)))


def link_id(name: str, pattern: str | None) -> str:
    """The id in a name, which is all of it unless the pattern has an ``{id}``."""
    if pattern is None or "{id}" not in pattern:
        return name
    found = _around(pattern).fullmatch(name)
    return found[1].strip(SPACES) if found else ""


def split_edges(names: Sequence[str], options: Options, notes: list[str]) -> list[Pair | None]:
    """The ends of each name. Where ``DE-LU-FR`` leaves a choice, the other names settle it."""
    choices = [splits(name, options.edge_pattern) for name in names]
    seen: dict[str, float] = defaultdict(float)
    for pairs in choices:
        for node in (node for pair in pairs for node in pair):
            seen[node] += 1 / len(pairs)

    def likelihood(pair: Pair) -> tuple[float, int]:
        return round(seen[pair[0]] + seen[pair[1]], 9), -abs(len(pair[0]) - len(pair[1]))

    best = [max(pairs, key=likelihood, default=None) for pairs in choices]
    doubtful = [
        f"{quoted(name)} as from {quoted(pair[0])} to {quoted(pair[1])}"
        for name, pairs, pair in zip(names, choices, best, strict=True)
        if pair and len(pairs) > 1
    ]
    if doubtful:
        notes.append(f"The pattern fits in several ways. Read {listed(doubtful, 3)}.")
    return best


def header_edges(names: Sequence[str], options: Options, notes: list[str]) -> list[Pair]:
    """The ends of a wide table's columns, without a label that is no part of any node."""
    pairs = [pair for pair in split_edges(names, options, notes) if pair]
    if options.edge_pattern is not None:
        return pairs
    _check_measures(names, pairs, notes)
    return without_units(_without_labels(pairs, not ARROW.search(names[0]), notes), notes)


def without_units(pairs: list[Pair], notes: list[str]) -> list[Pair]:
    """Without the unit after each target, unless sources show that such words name nodes."""
    sources = {source for source, _ in pairs}
    coded = any(re.search(r"\([A-Z]{2,3}\)$", source) for source in sources)  # as in Lilongwe (MW)
    bare, example = [], dict[str, str]()
    for source, target in pairs:
        name, unit = split_unit(target)
        if unit is None or target in sources or (coded and unit.isupper() and ")" not in name):
            name = target
        else:
            example.setdefault(unit, f"{source}->{name}")
        bare.append((source, name))
    if len(example) > 1:
        notes.append(unlike_units([f"{unit} on {quoted(edge)}" for unit, edge in example.items()]))
    return bare


def unlike_units(units: Sequence[str]) -> str:
    return (
        f"The flows are in unlike units: {listed(units)}. None is converted, so they can't balance."
    )


def guess_pattern(names: Sequence[str]) -> str | None:
    """A pattern that reads several of these names as edges, of which some meet."""
    for between in _SEPARATORS:
        chosen = [name for name in names if between in name.strip(between)]
        before = re.sub(r"[^\W_]*$", "", os.path.commonprefix(chosen))  # noqa: RUF071
        after = os.path.commonprefix([name[::-1] for name in chosen])[::-1]  # noqa: RUF071
        pattern = f"{before}{{source}}{between}{{target}}" + re.sub(r"^[^\W_]*", "", after)
        if pattern.count("{") + pattern.count("}") != 4:
            continue
        pairs = [found[0] for name in chosen if (found := splits(name, pattern))]
        if len({node for pair in pairs for node in pair}) < 2 * len(pairs):
            return pattern
    return None


def _literal(text: str) -> str:
    """Part of a pattern as a regular expression: ``*`` is anything, and a space any spaces."""
    return ".*?".join(
        r"\s+".join(map(re.escape, re.split(r"\s+", part))) for part in text.split("*")
    )


@lru_cache(8)
def _around(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"\{\w+\}", pattern.strip())
    return re.compile(f"{_literal(parts[0])}(.+){_literal(parts[-1])}", re.DOTALL)


def _check_measures(names: Sequence[str], pairs: list[Pair], notes: list[str]) -> None:
    """Ask which is meant, if each edge has columns such as ``A->B planned`` and ``A->B final``."""
    for side in (1, 0):
        labels, meet = _measures(pairs, side)
        if not labels:
            continue
        arrow = (ARROW.search(names[0]) or [">"])[0]
        edge = f"{{source}}{arrow}{{target}}"
        patterns = [edge + label if side else label + edge for label in labels if label]
        choices = " or ".join(spelt("edge_pattern", pattern) for pattern in patterns[:4])
        if "" not in labels and (meet or _MEASURE.search(" ".join(labels).replace("_", " "))):
            marks = listed(quoted(label.strip()) for label in labels)
            raise InputError(
                f"Each edge has several columns, marked {marks}. "
                f"Which is the flow? Pass {choices}. If the marks are part of the nodes' names, "
                f"pass {spelt('edge_pattern', edge)}."
            )
        node = next(pair[side] for pair in pairs if labels[-1] in pair[side])
        notes.append(
            f"{quoted(node)} is taken for a node, and its column for an edge. If it is one of "
            f"several measures of an edge, choose one with {choices}."
        )
        return
    given = set(pairs)
    for source, target in pairs:
        if (source, target.rpartition(" ")[0]) in given:  # as with A->B and A->B status
            notes.append(f"{quoted(target)} is taken for a node, and its column for an edge.")
            return


def _measures(pairs: list[Pair], side: int) -> tuple[list[str], bool]:
    """The labels after the targets, or before the sources, that most edges have several of.

    Also whether any two edges meet once those are left out.
    """
    step, facing = 1 if side else -1, {pair[1 - side] for pair in pairs}
    groups: dict[Pair, list[str]] = defaultdict(list)
    for pair in dict.fromkeys(pairs):
        name = pair[side][::step]
        # A name that stands at both ends is a node's, whole.
        cuts = [] if pair[side] in facing else re.finditer(r"[\s_(\[]+", name)
        for end in (len(name), *(cut.start() for cut in cuts)):
            groups[pair[1 - side], name[:end][::step]].append(name[end:][::step])
    nodes: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for (_, node), labels in groups.items():
        if len(labels) > 1 and all(re.search(r"[^\W\d_]{2}", x) for x in labels if x):
            nodes[tuple(sorted(labels))].append(node)
    ranks = {
        labels: (len(labels) * len(found), not facing.isdisjoint(found), -len("".join(labels)))
        for labels, found in nodes.items()
    }
    best = max(ranks, key=ranks.__getitem__, default=())
    return (list(best), ranks[best][1]) if best and 2 * ranks[best][0] > len(pairs) else ([], False)


def _without_labels(pairs: list[Pair], has_units: bool, notes: list[str]) -> list[Pair]:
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
        if not (unit := has_units and re.search(r"\s\[[^\[]*\]$", after)):
            return pairs
        before, after = "", unit[0]
        bare = [(a, b.removesuffix(after).strip()) for a, b in pairs]
    shared = listed(quoted(part.strip()) for part in (before, after) if part)
    notes.append(f"Every edge's column has {shared}, which is left out of the nodes' names.")
    return bare
