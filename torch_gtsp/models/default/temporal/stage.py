"""Fills the gaps of edges that are observed at other times, and checks itself as it does."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_gtsp.data.flows import Flows, slot_means
from torch_gtsp.errors import counted
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.models._legacy.temporal import migrate_temporal
from torch_gtsp.models.base import Report
from torch_gtsp.models.baselines import CurlFree, simple_methods
from torch_gtsp.models.default.intervals import calibrated_interval
from torch_gtsp.models.default.temporal.chain import ROUNDS
from torch_gtsp.models.default.temporal.clock import Series
from torch_gtsp.models.default.temporal.process import GaussianProcess
from torch_gtsp.models.default.temporal.ridge import regress_on_neighbours
from torch_gtsp.models.default.temporal.trial import Trial
from torch_gtsp.models.schedule import minimize
from torch_gtsp.models.stacking import Stacking
from torch_gtsp.topology import CellComplex

# Our methods, with their weights before any check.
_ON_THE_PROCESS = {
    "Gaussian process": 0.25,
    "light ridge": 0.075,
    "medium ridge": 0.1,
    "heavy ridge": 0.075,
}
_GRADIENT, _CHAINED = "nearest gradient", "chained regressions"
_FEWEST = 3  # held-out cells, below which a verdict could be luck
# One method gets an edge alone if it errs less than the blend by the factor 10^(_LUCK / gaps),
# counted over this range of held-out gaps. Among many edges, some method wins a few by luck.
_LUCK, _EVIDENCE = 24, (4, 12)
_IDLE = 0.1  # of an edge's mean change between readings
_FEWEST_STEPS, _STEPS = 100, 650  # of the optimiser, with one more for each edge up to a limit
_MOST_EDGE_STEPS = 3000
_GRADIENT_SHARE = 0.6  # of the flow, below which the nearest gradient is not worth its solves


class TemporalStage(nn.Module):
    """Chained regressions, a Gaussian process and the simple methods, stacked.

    The largest edges decide the blend. So an edge on which one method is far better than the
    blend, as on a constant or a ramp, gets that method ``alone``.

    Args:
        X: The network.
        flows: The readings.
        rank: How many patterns are common to the whole network in the Gaussian process.
        report: Told of progress.
        process: Whether to fit the Gaussian process even where the regressions suffice.
        rounds: The most rounds of chained regressions.
    """

    alone: Tensor

    def __init__(
        self,
        X: CellComplex,
        flows: Flows,
        rank: int,
        report: Report,
        process: bool = True,
        rounds: int = ROUNDS,
    ) -> None:
        super().__init__()
        self.X, self.flows, self.report, self.rounds = X, flows, report, rounds
        self.trial = trial = Trial(flows, rounds, report)
        self.prior = GaussianProcess(X, trial.series, flows.dated, rank)
        self.blend = Stacking({**_ON_THE_PROCESS, _GRADIENT: 0.0, _CHAINED: 0.5})
        self.register_buffer("alone", torch.full((flows.num_edges,), -1))
        self.has_process = process or not trial.regressions_suffice
        self._held_out_estimate: Tensor | None = None

    @property
    def steps(self) -> int:
        """Enough optimiser steps to visit each edge a few hundred times."""
        if self.prior.cells == 0 or not self.has_process or self.trial.held_out.sum() < _FEWEST:
            return 0
        most = _STEPS + min(self.X.shape[1], _MOST_EDGE_STEPS)
        return min(max(self.prior.cells // 3, _FEWEST_STEPS), most)

    @property
    def uses_process(self) -> bool:
        """A process that the blend was checked without stands in only for the regressions."""
        suffice = self._spare and self._chains(self.trial) and self.trial.regressions_suffice
        return self.has_process and not suffice

    @property
    def _spare(self) -> bool:
        return bool(self.blend.checked) and bool(self.blend.errors[0].isnan())

    def add_process(self, steps: int | None, learning_rate: float) -> None:
        """Fit the Gaussian process, if it was left out, for tables that have too few readings."""
        if not self.has_process:
            self.has_process = True
            steps = self.steps and (self.steps if steps is None else steps)
            minimize(self.prior, self.prior.loss, steps, learning_rate, self.report)

    def check(self) -> None:
        """Set the blend from how each method does on the held-out cells."""
        flows, held_out = self.flows, self._trial_of(self.flows).held_out
        if held_out.sum() < _FEWEST:
            self.blend.settle_on("linear interpolation")
            return
        answers = self._answers(self.trial, held_out, final=False, every=True)
        truth, edge = flows.value[held_out], flows.edge[held_out]
        # The cells of one gap err together, so it is the separate gaps that count as evidence.
        slot = edge * (len(flows.grid.times) + 1) + flows.grid.step[held_out]
        starts = slot[~torch.isin(slot - 1, slot)].unique()
        gap = torch.searchsorted(starts, slot, right=True) - 1
        self.blend.fit(answers, truth, gap)
        # While a pump stands idle, interpolation is exact. That says nothing of when it runs.
        active = starts[gap[~_idle(flows)[held_out]].unique()]
        gaps = (active // (len(flows.grid.times) + 1)).bincount(minlength=flows.num_edges)
        self._choose_alone(answers, truth, edge, gaps)
        self._held_out_estimate = self._mix(answers, edge)

    def fill(self, flows: Flows, cells: Tensor) -> Tensor:
        """An estimate of the chosen cells, NaN on edges whose level was never seen."""
        return self._mix(self._answers(self._trial_of(flows), cells), flows.edge[cells])

    def interval(self, flows: Flows, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of a 90% interval about each cell's ``mean``, as on the held-out cells."""
        trial = self._trial_of(flows)
        held_out, found = trial.held_out, self._held_out_estimate
        if found is None:
            answers = self._answers(trial, held_out, final=False)
            found = self._mix(answers, flows.edge[held_out])
        if self._chains(trial) and not trial.blackouts:
            unchained = (self.prior.mixing.scale * (flows.readings_per_edge < 2))[flows.edge]
            checked, final = (trial.regressions(final)[1] for final in (False, True))
            checked, final = (x.where(x.isfinite(), unchained) for x in (checked, final))
        else:
            table = self.prior.deviation(trial.series, partial(self.report, "Finding intervals"))
            checked = final = trial.series.read(table, flows.edge)
        return calibrated_interval(flows, mean, final, held_out, found, checked[held_out])

    def describe(self) -> list[str]:
        lines = self.blend.describe("cell")
        for index, count in zip(
            *self.alone[self.alone >= 0].unique(return_counts=True), strict=True
        ):
            name = self.blend.names[index]
            lines.append(f"On {counted(int(count), 'edge')}, {name} alone is far better.")
        return lines

    def _trial_of(self, flows: Flows) -> Trial:
        if not same_cells(flows, self.trial.flows):
            self.trial, self._held_out_estimate = Trial(flows, self.rounds, self.report), None
        return self.trial

    def _chains(self, trial: Trial) -> bool:
        """The regressions learn from the table itself, so on a far shorter one they earn less."""
        return trial.chained and bool(2 * trial.held_out.sum() >= self.blend.checked)

    def _choose_alone(
        self, answers: dict[str, Tensor], truth: Tensor, edge: Tensor, gaps: Tensor
    ) -> None:
        energy, mixed, *each = (
            edge.bincount((answer - truth).square(), len(gaps))
            for answer in (torch.zeros_like(truth), self.blend.mix(answers), *answers.values())
        )
        least, best = torch.stack(each).min(0)
        index = torch.tensor([self.blend.names.index(name) for name in answers])
        margin = 10 ** (_LUCK / gaps.clamp(*_EVIDENCE))
        inexact = mixed > 1e-16 * energy
        clear = (gaps >= _EVIDENCE[0]) & (margin * least < mixed) & inexact
        self.alone.copy_(index[best].where(clear, -1))

    def _uses(self, name: str) -> bool:
        return bool(self.blend.weight(name) or self.blend.names.index(name) in self.alone)

    def _mix(self, answers: dict[str, Tensor], edge: Tensor) -> Tensor:
        mixed, alone = self.blend.mix(answers), self.alone[edge]
        for name, answer in answers.items():
            mixed = answer.where(alone == self.blend.names.index(name), mixed)
        return mixed

    def _answers(
        self, trial: Trial, cells: Tensor, final: bool = True, every: bool = False
    ) -> dict[str, Tensor]:
        """The estimate of ``cells`` by ``every`` method, or else by those in use."""
        flows = trial.flows if final else trial.rest
        methods = simple_methods(flows)
        estimates: dict[str, Tensor] = {}
        if self.uses_process:
            told = partial(self.report, "Filling the gaps" if final else "Checking itself")
            series = Series.of(flows)
            mean = self.prior.mean(series, lambda done: told(0.8 * done))
            amplitude = self.prior.kernels.amplitude(series.times)
            ridges = regress_on_neighbours(
                self.X, series.values, mean, amplitude, lambda done: told(0.8 + 0.2 * done)
            )
            told(1.0)
            for name, table in zip(_ON_THE_PROCESS, [mean, *ridges], strict=True):
                estimates[name] = series.read(table, flows.edge)
        ours = next(iter(estimates.values()), None)
        ours = methods["edge mean"].predict(flows).mean if ours is None else ours
        if self._chains(trial) and (every or self._uses(_CHAINED) or not self.uses_process):
            found = trial.regressions(final)[0]
            estimates[_CHAINED] = found.where(found.isfinite(), ours)
        elif not every:
            estimates[_CHAINED] = ours
        if self.uses_process and not every and self._spare:
            estimates[_CHAINED] = sum(
                (share * estimates[name] for name, share in _ON_THE_PROCESS.items()),
                (1 - sum(_ON_THE_PROCESS.values())) * estimates[_CHAINED],
            )
        ours = next(iter(estimates.values()))
        if self._near_a_gradient(flows.with_values(ours)) if every else self._uses(_GRADIENT):
            estimates[_GRADIENT] = _gradient_near(flows, ours)
        answers = {name: estimate[cells] for name, estimate in estimates.items()}
        for name, method in methods.items():
            if every or self._uses(name):
                answers[name] = method.predict(flows).mean[cells]
        return answers

    def _near_a_gradient(self, flows: Flows) -> bool:
        if self.X.shape[1] < self.X.shape[0]:  # on a tree, every flow is one
            return False
        return gradient_share(self.X, flows.matrix().T.nan_to_num()) > _GRADIENT_SHARE

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        migrate_temporal(state, prefix, self.blend.names.index(_CHAINED), len(self.blend.names))
        super()._load_from_state_dict(state, prefix, *rest)


def gradient_share(X: CellComplex, flows: Tensor) -> float:
    """How much of the energy of ``[edges, steps]`` is in the gradient part, on some steps."""
    sample = flows[:, :: 1 + flows.shape[1] // 64]
    return float(hodge_decompose(sample, X).gradient.square().sum() / sample.square().sum())


def same_cells(a: Flows, b: Flows) -> bool:
    """Whether two series on one network list the same cells, with the same values."""
    pairs = (a.edge, b.edge), (a.time, b.time), (a.observed, b.observed)
    values = a.value.nan_to_num(), b.value.nan_to_num()
    return all(x is not None and y is not None and x.equal(y) for x, y in (*pairs, values))


def _idle(flows: Flows) -> Tensor:
    """The readings that hardly differ from the one before, on an edge that does change."""
    cells = flows.observed.nonzero()[:, 0]
    cells = cells[(flows.edge * len(flows.grid.times) + flows.grid.step)[cells].argsort()]
    edge, value = flows.edge[cells], flows.value[cells]
    change = value.diff(prepend=value[:1]).abs() * (edge.diff(prepend=edge[:1]) == 0)
    usual = slot_means(change, edge, flows.num_edges)[edge]
    return torch.zeros_like(flows.observed).index_put_((cells,), change < _IDLE * usual)


def _gradient_near(flows: Flows, estimate: Tensor) -> Tensor:
    """The curl-free fit, which follows ``estimate`` wherever a step's own edges leave it open."""
    start = CurlFree().predict(flows.with_values(estimate)).mean
    return start + CurlFree().predict(flows.with_values(flows.value - start)).mean
