"""A Gaussian process for flows over time: fitted on patches, and solved on the whole table."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from torch_gtsp.models.default.temporal.clock import Series, find_periods
from torch_gtsp.models.default.temporal.kernels import FAST, TERMS, TimeKernels
from torch_gtsp.models.default.temporal.likelihood import gaussian_nll, outer_products
from torch_gtsp.models.default.temporal.mixing import Mixing, dense_filters
from torch_gtsp.models.default.temporal.patches import PatchSampler
from torch_gtsp.models.default.temporal.posterior import Posterior
from torch_gtsp.topology import CellComplex

Progress = Callable[[float], None]  # told the share of the work that is done
_WINDOW_CELLS = 1_000_000  # longer tables are solved in overlapping windows, to bound memory
_DRAWS = 12  # simulated tables behind a deviation, which then cost about as much as the filling
# A cell tells less in a patch than in the whole table, so the prior counts less too.
_KL_WEIGHT = 0.5


class GaussianProcess(nn.Module):
    """Flows as filtered sources, each with its own mix of time kernels.

    Args:
        X: The network.
        series: The cells to learn from.
        dated: Whether times are seconds, so that days and weeks are likely periods.
        rank: How many patterns are common to the whole network.
    """

    center: Tensor

    def __init__(self, X: CellComplex, series: Series, dated: bool, rank: int) -> None:
        super().__init__()
        center, scale = _center_and_scale(series.values)
        deviations = series.values - center[:, None]
        periods = find_periods(deviations / scale[:, None], series.spacing, dated)
        self.register_buffer("center", center)
        self.mixing = Mixing(X, scale, center.nan_to_num(), rank)
        self.kernels = TimeKernels(series.spacing, len(series.times), periods)
        self.double()
        self.series = series
        # An edge that never moves says nothing about how the others do.
        moves = deviations.nan_to_num().abs().amax(1) > 1e-9 * scale
        seen = series.values.isfinite() & moves[:, None]
        self.cells = int(seen.sum())
        self.sampler = PatchSampler(X, seen, [period / series.spacing for period in periods])

    def loss(self, generator: torch.Generator) -> Tensor:
        """The negative evidence bound per cell, estimated on one patch."""
        patch = self.sampler.draw(generator)
        sources = self.mixing.sources(patch.edges, generator)
        scale = self.mixing.scale[patch.edges]
        filters = torch.cat(dense_filters(sources, scale), dim=1).float()
        by_edges = outer_products(filters, torch.cat(sources.variances[1:]).float())
        by_edges = by_edges + torch.diag_embed(sources.variances[0].T.float())
        steps, column = patch.step.unique(return_inverse=True)
        lags, place = _distinct((steps[:, None] - steps).abs())
        kernels = self.kernels(lags.double() * self.series.spacing).T.float()
        amplitude = self.kernels.amplitude(self.series.times[steps]).float()
        gain = amplitude.where(torch.arange(TERMS)[:, None] < FAST, 1)
        by_steps = kernels.index_select(1, place.flatten()).view(-1, *place.shape)
        by_steps = by_steps * gain[:, :, None] * gain[:, None]
        edge = patch.edges[patch.row]
        values = (self.series.values[edge, patch.step] - self.center[edge]) / scale[patch.row]
        fit = gaussian_nll(
            by_edges, by_steps, values - sources.offset[patch.row], patch.row, column
        )
        return (
            fit
            + _KL_WEIGHT * self.mixing.kl_divergence(patch.edges) * len(self.center) / self.cells
        )

    @torch.no_grad()
    def mean(self, series: Series, report: Progress) -> Tensor:
        """The expected flows ``[edges, steps]``. Rows of edges with no known level are NaN."""
        scale = self.mixing.scale[:, None]
        center = self.center.where(self.center.isfinite(), series.values.nanmean(1))[:, None]
        center = (
            center + scale * self.mixing.sources(torch.arange(len(scale)), None).offset[:, None]
        )
        standard = (series.values - center) / scale
        parts = [
            posterior.mean(standard[:, window], told)[:, inner]
            for posterior, window, inner, told in self._windows(series, report)
        ]
        return center + scale * torch.cat(parts, dim=1)

    @torch.no_grad()
    def deviation(self, series: Series, report: Progress) -> Tensor:
        """The standard deviation about ``mean``, estimated from simulated tables."""
        generator = torch.Generator().manual_seed(0)
        parts = []
        for posterior, _, inner, told in self._windows(series, report):
            squares = torch.zeros_like(posterior.noise)
            for draw in range(_DRAWS):
                squares += (
                    posterior.sample_error(generator, _share(told, draw, _DRAWS)).square() / _DRAWS
                )
            gain = posterior.amplitude.square()
            parts.append((gain * _smooth_in_gaps(squares / gain, posterior.weight == 0))[:, inner])
        return self.mixing.scale[:, None] * torch.cat(parts, dim=1).sqrt()

    def _windows(
        self, series: Series, report: Progress
    ) -> Iterator[tuple[Posterior, slice, slice, Progress]]:
        edges, steps = series.values.shape
        sources = self.mixing.sources(torch.arange(edges), None)
        count = -(-steps // max(_WINDOW_CELLS // edges, 256))
        margin = steps // count // 8
        for index in range(count):
            start, stop = steps * index // count, steps * (index + 1) // count
            window = slice(max(start - margin, 0), stop + margin)
            posterior = Posterior(
                sources,
                self.mixing.scale,
                lambda lags: self.kernels(lags * series.spacing),
                self.kernels.amplitude(series.times[window]),
                series.values[:, window].isfinite(),
            )
            inner = slice(start - window.start, stop - window.start)
            yield posterior, window, inner, _share(report, index, count)


def _share(report: Progress, index: int, count: int) -> Progress:
    return lambda done: report((index + done) / count)


def _distinct(lags: Tensor) -> tuple[Tensor, Tensor]:
    """As ``unique`` with its inverse, but without sorting."""
    present = lags.flatten().bincount() > 0
    return present.nonzero()[:, 0], (present.cumsum(0) - 1)[lags]


def _smooth_in_gaps(squares: Tensor, hidden: Tensor) -> Tensor:
    """Average each hidden cell with its hidden neighbours in time, to calm the sampling noise."""
    total, count = nn.functional.avg_pool1d(
        torch.stack([squares * hidden, hidden.float()]), 3, 1, 1
    )
    return torch.where(hidden, total / count, squares)


def _center_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each edge's mean, or NaN, and its spread. Edges with few values lean on the others'."""
    freedom = (values.isfinite().sum(1) - 1).clamp_min(0)
    center = values.nanmean(1)
    squares = (values - center[:, None]).square().nansum(1)
    varied = squares > 1e-24 * center.square() * freedom
    usual = (squares / freedom)[varied].median() if varied.any() else squares.new_tensor(1e-12)
    usual = usual if freedom.any() else torch.ones_like(usual)
    lean = 1 / (1 + freedom) ** 2
    # An edge that has shown how little it moves must not borrow from far larger ones.
    usual = torch.where(varied & (freedom >= 8), usual.minimum(squares / lean), usual)
    return center, ((squares + lean * usual) / (freedom + lean)).clamp_min(1e-8 * usual).sqrt()
