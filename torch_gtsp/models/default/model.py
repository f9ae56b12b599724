"""The default imputer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.data.scaling import never_negative, typical_size
from torch_gtsp.errors import whole_number
from torch_gtsp.models._legacy.spatial import Format1Stage
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.baselines import LinearInterpolation
from torch_gtsp.models.default.spatial.stage import SpatialStage
from torch_gtsp.models.default.summary import describe_series, describe_structure
from torch_gtsp.models.default.temporal.chain import ROUNDS
from torch_gtsp.models.default.temporal.stage import TemporalStage, same_cells
from torch_gtsp.models.rules import Rules, find_rules
from torch_gtsp.screening import Screening, is_screened, screen

_PROCESS_RATE, _NETWORK_RATE = 0.05, 0.02  # peak learning rates; with both parts, the first


class HodgePrior(Imputer):
    """The default imputer: regressions and a Gaussian process in time, and a solve in space.

    Doubtful readings are screened out first. Gaps in time are filled by chained Gaussian process
    regressions, and by a Gaussian process of the whole network where readings are few. Edges that
    are never observed are then filled by kriging and by ``FlowNet``. Each stage is tried on
    held-out readings, and is stacked with the simple methods as far as they do better there.

    Args:
        rank: How many patterns over time the whole network may share.
        trust: ``"screened"`` leaves out the readings that ``screen`` doubts. ``"all"`` doesn't.
        rounds: The most rounds of chained regressions. With 0 there are none.
        process: Whether to fit the Gaussian process always. Otherwise it is left out where the
            model fills only its own table, and the regressions have enough to go on.
    """

    rescales = True
    unit: Tensor
    floor: Tensor

    def __init__(
        self,
        rank: int = 12,
        *,
        trust: str = "screened",
        rounds: int = ROUNDS,
        process: bool = False,
    ) -> None:
        super().__init__()
        rank, rounds = whole_number(rank, "rank", 1), whole_number(rounds, "rounds", 0)
        self.rank, self.rounds, self.process = rank, rounds, bool(process)
        self.arguments = {"rank": rank, "trust": trust, "rounds": rounds, "process": bool(process)}
        self.screens = is_screened(trust)
        self._sample: Tensor | None = None  # some steps of the last answer, to describe

    def prepare(self, flows: Flows) -> None:
        self._screening = screen(flows) if self.screens else Screening.trusting(flows)
        flows = self._screening.trusted
        self.rules = find_rules(flows) if self.checkpoint_format > 1 else Rules(flows.num_edges)
        known = flows.value[flows.observed]
        if len(known) == 0:
            raise ValueError("There is no observed value to learn from.")
        unit = known.new_tensor(typical_size(known))
        self.register_buffer("unit", unit)
        self.register_buffer("floor", known.new_tensor(0 if never_negative(known) else -torch.inf))
        self._flows = flows = flows.with_values(flows.value / unit)
        self._X = X = flows.to_complex()
        self._filled: Flows | None = None
        self.prepared = True
        process = self.process or not self.transductive
        self.gaps = (
            None
            if flows.time is None
            else TemporalStage(X, flows, self.rank, self.report, process, self.rounds)
        )
        self.edges: SpatialStage | Format1Stage = (
            SpatialStage(flows, self._roughly_filled(flows), self.signal)
            if self.checkpoint_format > 1
            else Format1Stage(flows)
        )
        self.learning_rate = (
            _PROCESS_RATE if self.gaps is not None and self.gaps.steps else _NETWORK_RATE
        )
        self.steps = max(self.edges.steps, 0 if self.gaps is None else self.gaps.steps)

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        loss = torch.zeros((), dtype=torch.float64, requires_grad=True)
        if self.gaps is not None and self.gaps.steps:
            loss = loss + self.gaps.prior.loss(generator)
        due = self.edges.steps and step % max(self.steps // self.edges.steps, 1) == 0
        if due and isinstance(self.edges, SpatialStage):
            loss = loss + self.edges.loss(generator)
        return loss

    @torch.no_grad()
    def finish(self) -> None:
        if self.gaps is not None:
            self.gaps.check()
        if isinstance(self.edges, SpatialStage) and self.edges.checks:
            self._filled = self._fill_gaps(self._flows)
            self.edges.check(_snapshots(self._filled))

    def generalize(self, steps: int | None = None) -> None:
        self.transductive = False
        if self.gaps is not None:
            self.gaps.add_process(steps, _PROCESS_RATE)

    @torch.no_grad()
    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        self.check_prepared()
        if not self.screens:
            self._screening = Screening.trusting(flows)
        elif not self._screening.covers(flows):
            self._screening = screen(flows)
        trusted = self._screening.trusted
        return self._screening.restore(self.rules(trusted, self._estimate(trusted, std)))

    def _estimate(self, flows: Flows, std: bool) -> Estimate:
        scaled = flows.with_values(flows.value / self.unit)
        filled = self._filled
        if filled is None or not same_cells(scaled, self._flows):
            filled = self._fill_gaps(scaled)
        mean = filled.value
        ends = torch.stack([mean, mean])
        if std and self.gaps is not None and (filled.observed & ~flows.observed).any():
            ends = torch.stack(self.gaps.interval(scaled, mean))
        if not filled.observed.all():
            whole = self.edges.fill(_snapshots(filled), flows)
            assert whole.lower is not None
            assert whole.upper is not None
            mean = mean.where(filled.observed, flows.pick(whole.mean.T))
            around = torch.stack([flows.pick(end.T) for end in (whole.lower, whole.upper)])
            ends = ends.where(filled.observed, around)
        snapshots = _snapshots(flows.with_values(mean))
        self._sample = snapshots[:, :: 1 + snapshots.shape[1] // 64].clone()
        deviation = (ends[1] - ends[0]) * self.unit / (2 * NINETY_PERCENT)
        floor = float(self.floor) if never_negative(flows.value) else -torch.inf
        mean, lower, upper = (x.clamp_min(floor) * self.unit for x in (mean, *ends))
        return Estimate(mean, deviation, lower, upper) if std else Estimate(mean)

    def describe(self) -> list[str]:
        lines = [] if self._sample is None else describe_structure(self._X, self._sample)
        if self.gaps is not None:
            if not self.gaps.blend.checked:
                lines.append(
                    "There are too few values to check a model on, so gaps are interpolated."
                )
            elif self.gaps.uses_process:
                lines += describe_series(self.gaps.prior, self._flows.dated)
            lines += self.gaps.describe()
        return lines + self.edges.describe() + self.rules.describe() + self._screening.describe()

    def _fill_gaps(self, flows: Flows) -> Flows:
        """Fill all but the edges that have no values, here or in training."""
        if self.gaps is None:
            return flows
        seen = self.gaps.prior.center.isfinite() | (flows.readings_per_edge > 0)
        cells = ~flows.observed & seen[flows.edge]
        if not cells.any():
            return flows
        found = self.gaps.fill(flows, cells)
        return flows.with_values(flows.value.masked_scatter(cells, found))

    @staticmethod
    def _roughly_filled(flows: Flows) -> Tensor:
        """Snapshots to train on before the gaps can be filled properly."""
        if flows.time is None:
            return _snapshots(flows)
        seen = flows.readings_per_edge > 0
        if seen.all():  # no edge will ever have to be filled from the others alone
            return torch.full((flows.num_edges, 1), torch.nan)
        rough = flows.value.where(flows.observed, LinearInterpolation().predict(flows).mean)
        return _snapshots(flows.with_values(rough).hide(~seen[flows.edge]))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Stay on the CPU, in the precision chosen here: the sparse solves need both."""
        return self


def _snapshots(flows: Flows) -> Tensor:
    """``[edges, steps]``, in which a row is all numbers or, for an edge with none, all NaN."""
    matrix = flows.matrix()
    if (matrix.isnan() & matrix.isfinite().any(0)).any():  # edges keep their own clocks
        between = LinearInterpolation().predict(flows.on_grid()).mean.view_as(matrix)
        matrix = matrix.where(matrix.isfinite() | matrix.isnan().all(0), between)
    return matrix.T
