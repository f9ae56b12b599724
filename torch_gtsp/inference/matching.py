"""The network that a model was trained on, and how another table is matched to it."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.scaling import never_negative
from torch_gtsp.data.units import split_unit
from torch_gtsp.errors import listed
from torch_gtsp.topology.complex import CellComplex, cell_name
from torch_gtsp.topology.convert import as_data, from_data

_CLOCKS = {"none": "no times", "dates": "dates", "numbers": "times that are plain numbers"}


@dataclass(frozen=True)
class Match:
    """A table in a model's terms.

    Attributes:
        flows: The table's cells in their order, then empty ones for the edges that it lacks.
        sign: For each of the table's cells, -1 if its edge was turned round, else 1.
        notes: What had to be assumed.
    """

    flows: Flows
    sign: Tensor
    notes: list[str]

    @classmethod
    def unchanged(cls, flows: Flows) -> Match:
        return cls(flows, torch.ones_like(flows.value), [])


@dataclass(frozen=True, eq=False)
class Schema:
    """Named nodes and edges, the kind of ``clock``, and whether any flow was negative.

    If the flows had a ``complex`` of their own, it is here as plain data.
    """

    nodes: tuple[str, ...]
    edge_index: Tensor
    clock: str
    signed: bool
    complex: dict[str, Any] | None = None
    k: int = 1

    @classmethod
    def of(cls, flows: Flows) -> Schema:
        clock = "none" if flows.time is None else "dates" if flows.dated else "numbers"
        signed = not never_negative(flows.value)
        X = None if flows.complex is None else as_data(flows.complex)
        return cls(flows.nodes, flows.edge_index.clone(), clock, signed, X, flows.k)

    @cached_property
    def _complex(self) -> CellComplex | None:
        return None if self.complex is None else from_data(self.complex)

    def match(self, flows: Flows, counts: bool) -> Match:
        """Find each edge of ``flows`` by the names of its ends. Parallel edges pair up in order."""
        other = Schema.of(flows)
        if other.clock != self.clock:
            raise InputError(
                f"The model was trained on a table with {_CLOCKS[self.clock]}, "
                f"but this one has {_CLOCKS[other.clock]}."
            )
        same = other.nodes == self.nodes and torch.equal(other.edge_index, self.edge_index)
        if same and self.k == flows.k:
            lacks = flows.complex is None and self.complex is not None
            return Match.unchanged(replace(flows, complex=self._complex) if lacks else flows)
        if (self.k, flows.k) != (1, 1):
            raise InputError(
                f"The model was trained on {self.edge_index.shape[1]} {cell_name(self.k)}, and "
                f"these {flows.num_edges} {cell_name(flows.k)} are others."
            )
        given, named = other._ends(), set(other._ends())
        # Before release 0.3.0, the unit in a column's name could be part of its target's.
        known = [(a, b if (a, b) in named else split_unit(b)[0]) for a, b in self._ends()]
        free: dict[tuple[str, str], deque[int]] = defaultdict(deque)
        for index, ends in enumerate(known):
            free[ends].append(index)
        two_way = any(a != b and (b, a) in free for a, b in known)
        place = [free[ends].popleft() if free[ends] else -1 for ends in given]
        # A flow from B to A is minus that from A to B, unless each direction has its own traffic.
        positive = set(flows.edge[flows.value > 0].unique().tolist())
        turned = []
        for index, (a, b) in enumerate(given):
            can_turn = not (counts or two_way) and (self.signed or index not in positive)
            if place[index] < 0 and can_turn and free[b, a]:
                place[index] = free[b, a].popleft()
                turned.append(index)
        absent = sorted(index for indices in free.values() for index in indices)
        unknown = [ends for ends, index in zip(given, place, strict=True) if index < 0]
        lacking = [known[index] for index in absent]
        if unknown:
            raise InputError(_mismatch(unknown, lacking))
        notes = []
        if turned:
            names = _listed([given[index] for index in turned])
            notes.append(f"Turned round, with the sign changed, to match the model: {names}.")
        if absent:
            notes.append(f"Known to the model, but not in the table: {_listed(lacking)}.")
        sign = torch.ones(len(given), dtype=torch.float64)
        sign[turned] = -1
        return Match(self._moved(flows, torch.tensor(place), sign, absent), sign[flows.edge], notes)

    def _ends(self) -> list[tuple[str, str]]:
        return [(self.nodes[a], self.nodes[b]) for a, b in self.edge_index.T.tolist()]

    def _moved(self, flows: Flows, place: Tensor, sign: Tensor, absent: list[int]) -> Flows:
        times = flows.grid.times
        empty = torch.tensor(absent, dtype=torch.long).repeat(len(times))
        extra_times = times.repeat_interleave(len(absent))
        edge_rows = torch.full((self.edge_index.shape[1],), -1)
        edge_rows[place] = torch.arange(len(place))
        row_of = {name: row for row, name in enumerate(flows.nodes)}
        node_rows = torch.tensor([row_of.get(name, -1) for name in self.nodes])
        return replace(
            flows,
            nodes=self.nodes,
            edge_index=self.edge_index,
            edge=torch.cat([place[flows.edge], empty]),
            value=torch.cat([flows.value * sign[flows.edge], torch.full(empty.shape, torch.nan)]),
            time=None if flows.time is None else torch.cat([flows.time, extra_times]),
            positions=None,
            complex=self._complex,
            edge_features=flows.edge_features and flows.edge_features.take(edge_rows),
            node_features=flows.node_features and flows.node_features.take(node_rows),
        )


def _mismatch(unknown: list[tuple[str, str]], lacking: list[tuple[str, str]]) -> str:
    message = f"The table has edges that the model was not trained on: {_listed(unknown)}."
    if lacking:
        message += f" It lacks the model's {_listed(lacking)}."
    if set(unknown) & {(b, a) for a, b in lacking}:
        message += " An edge can't be turned round where each direction has its own flow."
    return (
        f"{message} Edges are matched by name and direction. Rename them, or train on this table."
    )


def _listed(edges: list[tuple[str, str]]) -> str:
    return listed([f"{a}->{b}" for a, b in edges])
