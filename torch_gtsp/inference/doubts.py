"""Screening a user's table, and saying what was found in that table's own words."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_gtsp import screening
from torch_gtsp.data import Flows
from torch_gtsp.errors import counted
from torch_gtsp.inference.signals import check_flows
from torch_gtsp.screening import FALSE_ALARM_RATE, Imbalance, Screening

if TYPE_CHECKING:
    from torch_gtsp.data.tables import FilledTable, FlowTable

_NAMED = 3  # findings of each sort that a note spells out
_MARK = -999_999.0  # stands for a mark whose logarithm doesn't exist
_FAULTS = {
    "spike": "has a spike of {value}",
    "zero": "reads 0",
    "stuck": "is stuck at {value}",
    "unit": "seems to be in another unit, with {value}",
    "sign": "seems to have the wrong sign, with {value}",
    "shift": "is off, with {value}",
    "law": "breaks a law that holds elsewhere, with {value}",
}


def screen_signal(flows: Flows, signal: str, rate: float | None = None) -> Screening:
    """``screen``, for flows that may be counts or ratios. Only a mark may be neither."""
    screen = partial(screening.screen, false_alarm_rate=FALSE_ALARM_RATE if rate is None else rate)
    marks = torch.zeros_like(flows.observed)
    if signal != "real" and (flows.value <= 0 if signal == "ratio" else flows.value < 0).any():
        found = screen(flows)
        marks[found.cells[torch.tensor([kind == "mark" for kind in found.kinds]).bool()]] = True
    check_flows(flows.hide(marks), signal)
    if signal != "ratio":
        return screen(flows)
    found = screen(flows.with_values(flows.value.log().masked_fill(marks, _MARK)))
    return replace(found, flows=flows, expected=found.expected.exp())


@dataclass(frozen=True)
class Doubts:
    """A ``screening`` of the flows of a ``table``."""

    table: FlowTable
    screening: Screening

    def listing(self) -> FilledTable:
        """A row for each doubtful reading."""
        found = self.screening
        values = {"flow": found.flows.value[found.cells], "expected": found.expected}
        kinds = np.array(found.kinds, dtype=str)
        return self.table.listing(found.cells, {**values, "kind": kinds, "score": found.scores})

    def count(self) -> str:
        """Such as ``3 doubtful readings (2 spike, 1 mark)``."""
        kinds = self.screening.kinds
        return counted(len(kinds), "doubtful reading") + (f" ({_tally(kinds)})" if kinds else "")

    def by_edge(self) -> list[tuple[str, int, int, str]]:
        """Each edge that has any: its name, its doubtful and its other readings, and the kinds."""
        flows, kinds = self.screening.flows, defaultdict(list)
        edges = flows.edge[self.screening.cells].tolist()
        for edge, kind in zip(edges, self.screening.kinds, strict=True):
            kinds[edge].append(kind)
        names, readings = flows.edge_names, flows.readings_per_edge.tolist()
        rows = [(names[e], len(found), readings[e], _tally(found)) for e, found in kinds.items()]
        return sorted(rows, key=lambda row: -row[1])

    def worst(self) -> list[str]:
        """A line for each of the commonest marks, and for each of the faults that err the most."""
        found, flows = self.screening, self.screening.flows
        value, edge = flows.value[found.cells].tolist(), flows.edge[found.cells].tolist()
        errors = (flows.value[found.cells] - found.expected).abs().tolist()
        marks, faults = defaultdict(list), defaultdict(list)
        for place, kind in enumerate(found.kinds):
            if kind == "mark":
                marks[value[place]].append(place)
            else:
                faults[edge[place], kind, place if kind == "spike" else 0].append(place)
        names, lines = flows.edge_names, []
        for mark, places in sorted(marks.items(), key=lambda item: -len(item[1]))[:_NAMED]:
            lines.append(
                f"{mark:.12g} looks like a mark for a gap, in {counted(len(places), 'cell')}, "
                f"first on {names[edge[places[0]]]}{self._when(int(found.cells[places[0]]))}. "
                f"With missing={mark:.12g} it is read as one."
            )
        for places in sorted(faults.values(), key=lambda p: -sum(errors[i] for i in p))[:_NAMED]:
            middle = sorted(places, key=errors.__getitem__)[len(places) // 2]
            what = _FAULTS[found.kinds[middle]].format(value=f"{value[middle]:.6g}")
            first, last = found.cells[[places[0], places[-1]]].tolist()
            when = self._when(first, last, len(places))
            lines.append(
                f"{names[edge[middle]]} {what}{when}, "
                f"where about {float(found.expected[middle]):.4g} was expected."
            )
        return lines

    def imbalances(self, most: int = _NAMED) -> list[str]:
        """A line for each of the largest breaches of a law that no meter is blamed for."""
        found = self.screening.imbalances
        lines = [self._imbalance(imbalance) for imbalance in found[:most]]
        if len(found) > most:
            lines.append(f"There are smaller imbalances in {counted(len(found) - most, 'place')}.")
        return lines

    def _imbalance(self, found: Imbalance) -> str:
        names = ", ".join(found.nodes[:4]) + (", ..." if len(found.nodes) > 4 else "")
        size = f"{abs(found.size):.4g}"
        what = {
            "node": f"The flows at {names} don't balance: {size} more comes "
            + ("in than goes out" if found.size > 0 else "out than goes in"),
            "border": f"{' and '.join(found.nodes)} disagree by {size} on the flow between them",
            "cycle": f"The flows around {names} miss adding up to zero by {size}",
        }[found.law]
        when = self._when(found.first, found.last, found.steps)
        return f"{what}{when}. The imbalance singles out no meter."

    def _when(self, first: int, last: int = 0, steps: int = 1) -> str:
        if self.table.flows.time is None:
            return ""
        start, end = self.table.listing(torch.tensor([first, last]), {}).frame["time"]
        return f" at time {start}" if steps == 1 else f" for {steps:,} steps from {start} to {end}"


def _tally(kinds: list[str] | tuple[str, ...]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in Counter(kinds).most_common())
