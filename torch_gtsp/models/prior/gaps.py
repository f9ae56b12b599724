"""Fills the gaps of edges that are observed at other times, and checks itself as it does."""

from __future__ import annotations

from functools import partial

from torch import Tensor, nn

from torch_gtsp.data.flows import Flows
from torch_gtsp.models.base import Report
from torch_gtsp.models.prior.blend import Blend, calibration
from torch_gtsp.models.prior.clock import Series
from torch_gtsp.models.prior.regression import regress_on_neighbours
from torch_gtsp.models.prior.rehearsal import cells_like_the_gaps
from torch_gtsp.models.prior.series import Progress, SeriesPrior
from torch_gtsp.models.simple import CurlFree, simple_methods
from torch_gtsp.topology import CellComplex

_OURS = {"prior": 0.5, "close regression": 0.15, "damped regression": 0.2, "stiff regression": 0.15}
_GRADIENT = "nearest gradient"


class GapFiller(nn.Module):
    """The series prior, regressions on its answer, and the simple methods, blended."""

    def __init__(self, X: CellComplex, flows: Flows, rank: int) -> None:
        super().__init__()
        self.X, self.flows = X, flows
        self.held_out = cells_like_the_gaps(flows)
        self.prior = SeriesPrior(X, Series.of(flows.hide(self.held_out)), flows.dated, rank)
        self.blend = Blend({**_OURS, _GRADIENT: 0.0})
        self._misses: Tensor | None = None

    @property
    def steps(self) -> int:
        """Enough optimiser steps to visit each edge a few hundred times."""
        if self.prior.cells == 0:
            return 0
        return min(max(self.prior.cells // 3, 100), 650 + min(self.X.shape[1], 3000))

    def check(self, report: Report) -> None:
        if self.held_out.any():
            told = partial(report, "Checking itself")
            answers = self._answers(self.flows.hide(self.held_out), self.held_out, told, True)
            truth = self.flows.value[self.held_out]
            self.blend.fit(answers, truth)
            self._misses = self.blend.mix(answers) - truth

    def fill(self, flows: Flows, cells: Tensor, report: Progress) -> Tensor:
        """An estimate of the chosen cells, NaN on edges whose level was never seen."""
        return self.blend.mix(self._answers(flows, cells, report, False))

    def deviation(self, flows: Flows, report: Report) -> Tensor:
        """Each cell's standard deviation, scaled to fit the errors on held-out cells."""

        def simulate(given: Flows, work: str) -> Tensor:
            series = Series.of(given)
            return series.read(self.prior.deviation(series, partial(report, work)), given.edge)

        held_out, misses, factor = self.held_out, self._misses, 1.0
        if not same_cells(flows, self.flows):
            held_out, misses = cells_like_the_gaps(flows), None
        if held_out.any():
            rest = flows.hide(held_out)
            if misses is None:
                found = self.fill(rest, held_out, partial(report, "Measuring its errors"))
                misses = found - flows.value[held_out]
            factor = calibration(misses, simulate(rest, "Calibrating the deviations")[held_out])
        return factor * simulate(flows, "Finding the deviations")

    def _answers(
        self, flows: Flows, cells: Tensor, report: Progress, every: bool
    ) -> dict[str, Tensor]:
        series = Series.of(flows)
        mean = self.prior.mean(series, lambda done: report(0.8 * done))
        regressed = regress_on_neighbours(
            self.X,
            series.values,
            mean,
            self.prior.kernels.loudness(series.times),
            lambda done: report(0.8 + 0.2 * done),
        )
        answers = {
            name: series.read(matrix, flows.edge)[cells]
            for name, matrix in zip(_OURS, [mean, *regressed], strict=True)
        }
        if every or self.blend.weight(_GRADIENT):
            answers[_GRADIENT] = _gradient_near(flows, series.read(mean, flows.edge))[cells]
        for name, method in simple_methods(flows).items():
            if every or self.blend.weight(name):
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
