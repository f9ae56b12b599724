"""Fills the gaps of edges that are observed at other times, and checks itself as it does."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_gtsp.data.flows import Flows
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.models._legacy.temporal import migrate_temporal
from torch_gtsp.models.base import Report
from torch_gtsp.models.baselines import CurlFree, simple_methods
from torch_gtsp.models.default.intervals import calibrate, interval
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
# The other simple methods earn a share only where the regressions have too little to go on.
_IN_TIME = "linear interpolation", "time of day"
_FEWEST = 3  # held-out cells, below which a verdict could be luck
_FEWEST_STEPS, _STEPS = 100, 650  # of the optimiser, with one more for each edge up to a limit
_MOST_EDGE_STEPS = 3000
_GRADIENT_SHARE = 0.6  # of the flow, below which the nearest gradient is not worth its solves


class TemporalStage(nn.Module):
    """Chained regressions, a Gaussian process and the simple methods, stacked.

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
        # The one method of an edge that needs no blend, or -1.
        self.register_buffer("alone", torch.full((flows.num_edges,), -1))
        self.has_process = process or not trial.regressions_suffice
        self._held_out_estimate: Tensor | None = None
        self._stored: dict[str, Any] | None = None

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
        if self.trial.stored or not same_cells(self.flows, self.trial.flows):
            self.trial = Trial(self.flows, self.rounds, self.report)
        flows, held_out = self.flows, self.trial.held_out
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
        self.alone[_straight(flows)] = self.blend.names.index("linear interpolation")
        self._held_out_estimate = found = self._mix(answers, edge)
        if self.trial.chained:
            deviation = self.trial.regressions(False)[1].nan_to_num()[held_out]
            fitted = calibrate(flows, held_out, found, deviation)
            self._stored = {**self.trial.state(), "calibration": fitted}

    def fill(self, flows: Flows, cells: Tensor) -> Tensor:
        """An estimate of the chosen cells, NaN on edges whose level was never seen."""
        return self._mix(self._answers(self._trial_of(flows), cells), flows.edge[cells])

    def interval(self, flows: Flows, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of a 90% interval about each cell's ``mean``, as on the held-out cells."""
        trial = self._trial_of(flows)
        if chained := self._chains(trial) and not trial.blackouts:
            unchained = (self.prior.mixing.scale * (flows.readings_per_edge < 2))[flows.edge]
            final = trial.regressions(True)[1]
            final = final.where(final.isfinite(), unchained)
            if trial.stored:
                return interval(flows, mean, final, *trial.stored["calibration"])
        else:
            table = self.prior.deviation(trial.series, partial(self.report, "Finding intervals"))
            final = trial.series.read(table, flows.edge)
        checked = trial.regressions(False)[1].nan_to_num() if chained else final
        fitted = calibrate(flows, trial.held_out, self._checked_estimate(), checked[trial.held_out])
        return interval(flows, mean, final, *fitted)

    def held_out_errors(self, flows: Flows) -> Tensor | None:
        """The error in each cell that the self-check held out, and NaN in others; if it was run."""
        if self._held_out_estimate is None or not same_cells(flows, self.trial.flows):
            return None
        found = torch.full_like(flows.value, torch.nan)
        return flows.value - found.masked_scatter(self.trial.held_out, self._held_out_estimate)

    def describe(self) -> list[str]:
        return self.blend.describe("cell")

    def get_extra_state(self) -> dict[str, Any] | None:
        return self._stored

    def set_extra_state(self, state: dict[str, Any] | None) -> None:
        self._stored, self._held_out_estimate = state, None
        self.trial = Trial(self.flows, self.rounds, self.report, state)

    def _checked_estimate(self) -> Tensor:
        if self._held_out_estimate is None:
            trial, cells = self.trial, self.trial.held_out
            rest = (
                Trial(trial.rest, self.rounds, self.report, trial.stored) if trial.stored else trial
            )
            answers = self._answers(rest, cells, final=bool(trial.stored))
            self._held_out_estimate = self._mix(answers, trial.flows.edge[cells])
        return self._held_out_estimate

    def _trial_of(self, flows: Flows) -> Trial:
        if not same_cells(flows, self.trial.flows):
            self.trial = Trial(flows, self.rounds, self.report, self._stored)
            self._held_out_estimate = None
        return self.trial

    def _chains(self, trial: Trial) -> bool:
        """Regressions that have to learn from the table itself earn less on a far shorter one."""
        return trial.chained and bool(
            trial.stored or 2 * trial.held_out.sum() >= self.blend.checked
        )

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
            if (name in _IN_TIME or self.uses_process) if every else self._uses(name):
                answers[name] = method.predict(flows).mean[cells]
        return answers

    def _near_a_gradient(self, flows: Flows) -> bool:
        if self.X.shape[1] < self.X.shape[0]:  # on a tree, every flow is one
            return False
        return gradient_share(self.X, flows.matrix().T.nan_to_num()) > _GRADIENT_SHARE

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(f"{prefix}_extra_state", None)  # before format 3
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


def _straight(flows: Flows) -> Tensor:
    """The edges whose readings lie on one line in time, such as a constant."""
    values = Series.of(flows).values
    bends = values.diff(2).abs()
    bent = bends > 1e-9 * values.abs().nanmean(1, True)
    return (
        ~bent.any(1)
        & (bends.isfinite().sum(1) >= _FEWEST)
        & (2 * bends.isfinite().sum(1) > values.isfinite().sum(1))
    )


def _gradient_near(flows: Flows, estimate: Tensor) -> Tensor:
    """The curl-free fit, which follows ``estimate`` wherever a step's own edges leave it open."""
    start = CurlFree().predict(flows.with_values(estimate)).mean
    return start + CurlFree().predict(flows.with_values(flows.value - start)).mean
