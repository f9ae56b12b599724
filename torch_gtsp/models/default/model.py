"""The default imputer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.errors import whole_number
from torch_gtsp.models._legacy.components import migrate_components
from torch_gtsp.models.balances import find_balances
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.default.component import Component
from torch_gtsp.models.default.temporal.chain import ROUNDS
from torch_gtsp.models.rules import Rules, find_rules
from torch_gtsp.screening import FALSE_ALARM_RATE, Screening, check_rate, is_screened, screen
from torch_gtsp.topology.connectivity import components

# The largest so many components get a model each, if they have these edges in a series or in a
# static table. The others share one, since they have too little to learn from.
_COMPONENTS, _EDGES_IN_TIME, _EDGES_IN_SPACE = 8, 3, 30
_BACKWARDS = 0.1  # with a smaller share of its edges running backwards, a network is one-way
_CONTEXT, _CONTEXT_PERIODS = 300, 2  # steps, and periods, that a gap needs on each side
_PROCESS_RATE, _NETWORK_RATE = 0.05, 0.02  # peak learning rates; with both parts, the first


class HodgePrior(Imputer):
    """The default imputer: regressions and a Gaussian process in time, and a solve in space.

    Doubtful readings are screened out first. Gaps in time are filled by chained Gaussian process
    regressions, and by a Gaussian process of the whole network where readings are few. Edges that
    are never observed are then filled by kriging and by ``FlowNet``. Each stage is tried on
    held-out readings, and is stacked with the simple methods as far as they do better there.
    Steps after the last reading are forecast. Each component of the network has its own model.

    Args:
        rank: How many patterns over time the whole network may share.
        trust: ``"screened"`` leaves out the readings that ``screen`` doubts. ``"all"`` doesn't.
        rounds: The most rounds of chained regressions. With 0 there are none.
        process: Whether to fit the Gaussian process always. Otherwise it is left out where the
            model fills only its own table, and the regressions have enough to go on.
        false_alarm_rate: That of ``screen``.
    """

    rescales = True
    turned: Tensor

    def __init__(
        self,
        rank: int = 12,
        *,
        trust: str = "screened",
        rounds: int = ROUNDS,
        process: bool = False,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> None:
        super().__init__()
        rank, rounds = whole_number(rank, "rank", 1), whole_number(rounds, "rounds", 0)
        self.rank, self.rounds, self.process = rank, rounds, bool(process)
        self.arguments = {"rank": rank, "trust": trust, "rounds": rounds, "process": bool(process)}
        check_rate(false_alarm_rate)
        self.arguments["false_alarm_rate"] = float(false_alarm_rate)
        self.screens = is_screened(trust)

    def context_steps(self) -> int | None:
        stages = [part.gaps for part in self._parts]
        if self.checkpoint_format < 3 or not all(s and s.get_extra_state() for s in stages):
            return None
        periods = [float(s.prior.kernels.periods[0]) / s.prior.series.spacing for s in stages if s]
        return max(_CONTEXT, round(_CONTEXT_PERIODS * max(periods)))

    def prepare(self, flows: Flows) -> None:
        flows.check_on_edges("The default model")
        self._screening = self._screen(flows)
        flows, current = self._screening.trusted, self.checkpoint_format > 2
        if not flows.observed.any():
            raise ValueError("There is no observed value to learn from.")
        # Where nearly all edges point the way that they flow, so should the few that don't.
        backwards, known = _runs_backwards(flows), int(flows.readings_per_edge.count_nonzero())
        one_way = current and bool(backwards.sum() <= max(_BACKWARDS * known, known > 3))
        self.register_buffer("turned", backwards & one_way)
        self._groups = _groups(flows) if current else [torch.ones_like(backwards)]
        self._training = flows
        self._build()
        self.prepared = True
        in_time = any(part.gaps is not None and part.gaps.steps for part in self._parts)
        self.learning_rate = _PROCESS_RATE if in_time else _NETWORK_RATE
        self.steps = max(part.steps for part in self._parts)

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        return torch.stack([part.loss(step, self.steps, generator) for part in self._parts]).sum()

    @torch.no_grad()
    def finish(self) -> None:
        for part in self._parts:
            part.finish()

    def generalize(self, steps: int | None = None) -> None:
        self.transductive = False
        for part in self._parts:
            if part.gaps is not None:
                part.gaps.add_process(steps, _PROCESS_RATE)

    @torch.no_grad()
    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        self.check_prepared()
        if not (self.screens and self._screening.covers(flows)):
            self._screening = self._screen(flows)
        trusted = self._screening.trusted.turned(self.turned)
        found = trusted.value.repeat(3, 1)
        for part, edges in zip(self._parts, self._groups, strict=True):
            if edges[flows.edge].any():
                found[:, edges[flows.edge]] = part.estimate(_only(trusted, edges), std)
        mean, lower, upper = found
        deviation = (upper - lower) / (2 * NINETY_PERCENT)
        estimate: Estimate = self.rules(
            trusted, Estimate(mean, deviation, lower, upper) if std else Estimate(mean)
        )
        if self.signal == "real" and self.checkpoint_format > 2:
            estimate = find_balances(trusted).kept(trusted, estimate, *self.rules.bounds(trusted))
        return estimate.turned(self.turned[flows.edge]).with_readings(flows)

    def held_out_errors(self, flows: Flows) -> Tensor | None:
        along, errors = flows.turned(self.turned), torch.full_like(flows.value, torch.nan)
        for part, edges in zip(self._parts, self._groups, strict=True):
            if (found := part.held_out_errors(_only(along, edges))) is None:
                return None
            errors[edges[flows.edge]] = found
        return errors.where(~self.turned[flows.edge], -errors)

    def describe(self) -> list[str]:
        lines, count = self._parts[0].describe(), len(self._parts)
        if count > 1:
            lines.insert(0, f"The network is filled in {count} separate parts. In the largest:")
        return lines + self.rules.describe() + self._screening.describe()

    def _screen(self, flows: Flows) -> Screening:
        rate = self.arguments["false_alarm_rate"]
        return screen(flows, false_alarm_rate=rate) if self.screens else Screening.trusting(flows)

    def _build(self, turned: Sequence[Tensor] | None = None) -> None:
        flows = self._training.turned(self.turned)
        self.rules = find_rules(flows) if self.checkpoint_format > 1 else Rules(flows.num_edges)
        parts = [_only(flows, edges) for edges in self._groups]
        if turned is None:
            turned = [_runs_backwards(part) & (self.checkpoint_format > 2) for part in parts]
        self._parts = [Component(*each, self) for each in zip(parts, turned, strict=True)]
        self.components = torch.nn.ModuleList(self._parts)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        migrate_components(state, prefix, len(self.turned))
        # The stages were built for the way that this table's edges flow, which may be another.
        keys = [
            f"{prefix}turned",
            *(f"{prefix}components.{at}.turned" for at in range(len(self._parts))),
        ]
        ours = [self.turned, *(part.turned for part in self._parts)]
        stored = [state.get(key, own) for key, own in zip(keys, ours, strict=True)]
        if [t.shape for t in stored] == [t.shape for t in ours] and not all(
            map(torch.equal, stored, ours)
        ):
            self.turned.copy_(stored[0])
            self._build(stored[1:])
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Stay on the CPU, in the precision chosen here: the sparse solves need both."""
        return self


def _groups(flows: Flows) -> list[Tensor]:
    """The edges of each model, as masks. They depend on the network alone."""
    label = components(flows.to_graph(), 0)[flows.edge_index[0]]
    sizes, order = label.bincount().sort(descending=True, stable=True)
    fewest = _EDGES_IN_SPACE if flows.time is None else _EDGES_IN_TIME
    groups = [label == own for own in order[sizes >= fewest][:_COMPONENTS]]
    rest = ~torch.stack([label < 0, *groups]).any(0)
    return [*groups, rest] if rest.any() else groups


def _only(flows: Flows, edges: Tensor) -> Flows:
    return flows if edges.all() else flows.subnetwork(edges)


def _runs_backwards(flows: Flows) -> Tensor:
    """True for each edge whose readings add up to less than zero."""
    return flows.edge.bincount(flows.value.nan_to_num(), flows.num_edges) < 0
