"""Fills the gaps of edges that are observed at other times, and checks itself as it does."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn

from torch_gtsp.data.flows import Flows
from torch_gtsp.errors import counted
from torch_gtsp.models.base import Report
from torch_gtsp.models.baselines import CurlFree, simple_methods
from torch_gtsp.models.holdout import cells_like_the_gaps
from torch_gtsp.models.prior.stacking import Stacking, calibration
from torch_gtsp.models.prior.temporal.clock import Series
from torch_gtsp.models.prior.temporal.process import GaussianProcess, Progress
from torch_gtsp.models.prior.temporal.regression import regress_on_neighbours
from torch_gtsp.topology import CellComplex

_OURS = {"prior": 0.5, "close regression": 0.15, "damped regression": 0.2, "stiff regression": 0.15}
_GRADIENT = "nearest gradient"
_FEWEST = 3  # held-out cells, below which a verdict could be luck


class TemporalStage(nn.Module):
    """The series prior, regressions on its answer, and the simple methods, blended.

    The largest edges decide the blend. So an edge on which one answer is far better than the
    blend, as on a constant or a ramp, gets that answer ``alone``.
    """

    alone: Tensor

    def __init__(self, X: CellComplex, flows: Flows, rank: int) -> None:
        super().__init__()
        self.X, self.flows = X, flows
        self.held_out = cells_like_the_gaps(flows)
        self.prior = GaussianProcess(X, Series.of(flows.hide(self.held_out)), flows.dated, rank)
        self.blend = Stacking({**_OURS, _GRADIENT: 0.0})
        self.register_buffer("alone", torch.full((flows.num_edges,), -1))
        self._residuals: Tensor | None = None

    @property
    def steps(self) -> int:
        """Enough optimiser steps to visit each edge a few hundred times."""
        if self.prior.cells == 0:
            return 0
        return min(max(self.prior.cells // 3, 100), 650 + min(self.X.shape[1], 3000))

    def check(self, report: Report) -> None:
        if self.held_out.sum() < _FEWEST:
            self.blend.settle_on("linear interpolation")
        else:
            told = partial(report, "Checking itself")
            answers = self._answers(self.flows.hide(self.held_out), self.held_out, told, True)
            truth = self.flows.value[self.held_out]
            self.blend.fit(answers, truth)
            self._choose_alone(answers, truth)
            self._residuals = self._mix(answers, self.flows.edge[self.held_out]) - truth

    def fill(self, flows: Flows, cells: Tensor, report: Progress) -> Tensor:
        """An estimate of the chosen cells, NaN on edges whose level was never seen."""
        return self._mix(self._answers(flows, cells, report, False), flows.edge[cells])

    def deviation(self, flows: Flows, report: Report) -> Tensor:
        """Each cell's standard deviation, scaled to fit the errors on held-out cells."""

        def simulate(given: Flows, work: str) -> Tensor:
            series = Series.of(given)
            return series.read(self.prior.deviation(series, partial(report, work)), given.edge)

        held_out, residuals, factor = self.held_out, self._residuals, 1.0
        if not same_cells(flows, self.flows):
            held_out, residuals = cells_like_the_gaps(flows), None
        if held_out.any():
            rest = flows.hide(held_out)
            if residuals is None:
                found = self.fill(rest, held_out, partial(report, "Measuring its errors"))
                residuals = found - flows.value[held_out]
            factor = calibration(residuals, simulate(rest, "Calibrating the deviations")[held_out])
        return factor * simulate(flows, "Finding the deviations")

    def describe(self) -> list[str]:
        lines = self.blend.describe("cell")
        for index, count in zip(
            *self.alone[self.alone >= 0].unique(return_counts=True), strict=True
        ):
            name = self.blend.names[index]
            lines.append(f"On {counted(int(count), 'edge')}, {name} alone is far better.")
        return lines

    def _choose_alone(self, answers: dict[str, Tensor], truth: Tensor) -> None:
        flows = self.flows
        edge, step = flows.edge[self.held_out], flows.grid.step[self.held_out]
        mixed, *each = (
            edge.bincount((answer - truth).square(), flows.num_edges)
            for answer in (self.blend.mix(answers), *answers.values())
        )
        least, best = torch.stack(each).min(0)
        # The cells of one gap err together, so it is the separate gaps that count as evidence.
        slot = edge * (len(flows.grid.times) + 1) + step
        gaps = edge[~torch.isin(slot - 1, slot)].bincount(minlength=flows.num_edges)
        index = torch.tensor([self.blend.names.index(name) for name in answers])
        # Among many edges, some method wins a few gaps by luck, so fewer gaps need a wider margin.
        margin = 10 ** (24 / gaps.clamp(4, 12))
        clear = (gaps >= 4) & (margin * least < mixed) & (self.blend.weights.max() < 1)
        self.alone.copy_(index[best].where(clear, -1))

    def _uses(self, name: str) -> bool:
        return bool(self.blend.weight(name) or self.blend.names.index(name) in self.alone)

    def _mix(self, answers: dict[str, Tensor], edge: Tensor) -> Tensor:
        mixed, alone = self.blend.mix(answers), self.alone[edge]
        for name, answer in answers.items():
            mixed = answer.where(alone == self.blend.names.index(name), mixed)
        return mixed

    def _answers(
        self, flows: Flows, cells: Tensor, report: Progress, every: bool
    ) -> dict[str, Tensor]:
        series = Series.of(flows)
        mean = self.prior.mean(series, lambda done: report(0.8 * done))
        regressed = regress_on_neighbours(
            self.X,
            series.values,
            mean,
            self.prior.kernels.amplitude(series.times),
            lambda done: report(0.8 + 0.2 * done),
        )
        answers = {
            name: series.read(matrix, flows.edge)[cells]
            for name, matrix in zip(_OURS, [mean, *regressed], strict=True)
        }
        has_cycles = self.X.shape[1] >= self.X.shape[0]  # on a tree, every flow is a gradient
        if has_cycles if every else self._uses(_GRADIENT):
            answers[_GRADIENT] = _gradient_near(flows, series.read(mean, flows.edge))[cells]
        for name, method in simple_methods(flows).items():
            if every or self._uses(name):
                answers[name] = method.predict(flows).mean[cells]
        report(1.0)
        return answers


def same_cells(a: Flows, b: Flows) -> bool:
    """Whether two series on one network list the same cells, with the same values."""
    pairs = (a.edge, b.edge), (a.time, b.time), (a.observed, b.observed)
    values = a.value.nan_to_num(), b.value.nan_to_num()
    return all(x is not None and y is not None and x.equal(y) for x, y in (*pairs, values))


def _gradient_near(flows: Flows, estimate: Tensor) -> Tensor:
    """The curl-free fit, which follows ``estimate`` wherever a step's own edges leave it open."""
    start = CurlFree().predict(flows.with_values(estimate)).mean
    return start + CurlFree().predict(flows.with_values(flows.value - start)).mean
