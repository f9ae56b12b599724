"""A table with some readings held out, on which the methods are compared and errors measured."""

from __future__ import annotations

from functools import cached_property, partial

import torch
from torch import Tensor

from torch_gtsp.data.flows import Flows
from torch_gtsp.models.base import Report
from torch_gtsp.models.default.temporal.chain import Chain
from torch_gtsp.models.default.temporal.clock import Series, find_periods
from torch_gtsp.models.default.temporal.kernels import TimeKernels
from torch_gtsp.models.holdout import cells_like_the_gaps, gap_length

# With fewer readings, in all or as a share of the slots, regressions mostly learn from guesses.
_FEWEST_READINGS, _LEAST_SHARE = 40, 0.45
_MOST_EDGES = 2 / 3  # a step at which more are out is a blackout
_BLACKOUT_SHARE = 0.1  # of the gaps, beyond which they weigh on the error
_MANY_GAPS = 0.25  # as a share of the slots, held-out ones included
_TELLING_GAIN = 1.15  # the factor by which the other edges must cut the error from time alone
_AFFORDABLE_SLOTS = 200_000
_NEGLIGIBLE_SHARE = 0.01  # of the readings: too few held out to be worth another round


class Trial:
    """Holds cells out of ``flows``, and runs the chained regressions without them and with them.

    Attributes:
        held_out: Which cells those are.
        rest: The flows without them.
        chained: Whether the table has enough readings for the regressions.
        blackouts: Whether many gaps lie at steps where most edges have no reading.
    """

    def __init__(self, flows: Flows, rounds: int, report: Report) -> None:
        self.flows, self.rounds, self.report = flows, rounds, report
        self.held_out = cells_like_the_gaps(flows)
        self.rest = flows.hide(self.held_out)
        self.series = Series.of(self.rest)
        values = self.series.values
        centered = values - values.nanmean(1, True)
        spread = centered.square().nanmean(1, True).sqrt()
        self._varies = spread[:, 0] > 1e-9 * values.abs().nanmean(1)
        self._standard = (centered / spread)[self._varies]
        readings = self._standard.isfinite().sum(1).double().mean()
        enough = readings >= max(_FEWEST_READINGS, _LEAST_SHARE * values.shape[1])
        self.chained = rounds > 0 and bool(enough)
        self._truth = Series.of(flows).values[self._varies]
        # Only cells count as gaps: a step that the table skips, such as a weekend, is none.
        out = self._truth.isnan().double().mean(0, keepdim=True)
        gaps = ~flows.observed & self._varies[flows.edge]
        dark = self.series.read(out, torch.zeros_like(flows.edge))[gaps] > _MOST_EDGES
        self.blackouts = bool(dark.sum() > _BLACKOUT_SHARE * len(dark))

    @property
    def regressions_suffice(self) -> bool:
        """Whether a Gaussian process of the whole network would add too little for its cost.

        The regressions share one set of time kernels, and lean on the other edges. The process
        fits time edge by edge, and also sees how quick changes go together. That pays where
        the other edges are out too or tell nothing, and where many gaps are single steps.
        """
        if not self.chained or self.blackouts:
            return False
        if self._standard.numel() > _AFFORDABLE_SLOTS:
            return True
        if gap_length(self.flows) == 1 and self._standard.isnan().double().mean() > _MANY_GAPS:
            return False
        from_time, chain = self._chains
        return from_time >= _TELLING_GAIN * chain.error(self._truth)

    def regressions(self, final: bool) -> tuple[Tensor, Tensor]:
        """Each cell's estimate and its relative error, or NaN on an edge that never varies.

        Only the ``final`` ones have seen the held-out cells.
        """
        chain = self._final if final else self._chains[1]
        table = self.series.values.new_full((2, *self.series.values.shape), torch.nan)
        table[:, self._varies] = torch.stack([chain.estimate, chain.variance.sqrt()])
        mean, deviation = (self.series.read(part, self.flows.edge) for part in table)
        return mean, deviation

    @cached_property
    @torch.no_grad()
    def _chains(self) -> tuple[float, Chain]:
        spacing, steps = self.series.spacing, len(self.series.times)
        periods = find_periods(self._standard, spacing, self.flows.dated)
        kernels = TimeKernels(spacing, steps, periods)(spacing * torch.arange(steps).double())
        ends, values = self.flows.edge_index[:, self._varies], self.series.values[self._varies]
        first = Chain.start(ends, values, kernels)
        told = partial(self.report, "Regressing each edge on the others")
        return first.error(self._truth), first.converged(self._truth, self.rounds, told)

    @cached_property
    def _final(self) -> Chain:
        chain = self._chains[1].given(self._truth)
        few = self.held_out.sum() < _NEGLIGIBLE_SHARE * self.flows.observed.sum()
        return chain if few else chain.refined()
