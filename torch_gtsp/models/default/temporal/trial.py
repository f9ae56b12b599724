"""A table with some readings held out, on which the methods are compared and errors measured."""

from __future__ import annotations

import hashlib
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data.flows import Flows
from torch_gtsp.models.base import Report
from torch_gtsp.models.default.temporal.chain import Chain, Regressions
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
_SAME_SPACING = 0.1  # by which the steps of two tables may differ, for regressions to carry over
_NEGLIGIBLE_SHARE = 0.01  # of the readings: too few held out to be worth another round


class Trial:
    """Holds cells out of ``flows``, and runs the chained regressions without them and with them.

    Given the ``stored`` state of another trial, it applies that one's regressions instead.

    Attributes:
        chained: Whether the table has enough readings for the regressions.
        blackouts: Whether many gaps lie at steps where most edges have no reading.
    """

    def __init__(
        self, flows: Flows, rounds: int, report: Report, stored: dict[str, Any] | None = None
    ) -> None:
        self.flows, self.rounds, self.report = flows, rounds, report
        whole = Series.of(flows)
        alike = stored is not None and abs(stored["spacing"] / whole.spacing - 1) < _SAME_SPACING
        self.stored = stored = stored if alike else None
        self._whole, values = whole, (whole if stored else self.series).values
        centered = values - values.nanmean(1, True)
        spread = centered.square().nanmean(1, True).sqrt()
        self._varies = stored["varies"] if stored else spread[:, 0] > 1e-9 * values.abs().nanmean(1)
        self._standard = (centered / spread)[self._varies]
        readings = values[self._varies].isfinite().sum(1).double().mean()
        enough = readings >= max(_FEWEST_READINGS * (not stored), _LEAST_SHARE * values.shape[1])
        self.chained = rounds > 0 and bool(enough)
        self._truth = whole.values[self._varies]
        # Only cells count as gaps: a step that the table skips, such as a weekend, is none.
        out = self._truth.isnan().double().mean(0, keepdim=True)
        gaps = ~flows.observed & self._varies[flows.edge]
        shared = whole.read(out, torch.zeros_like(flows.edge))[gaps] > _MOST_EDGES
        self.blackouts = bool(shared.sum() > _BLACKOUT_SHARE * len(shared))

    @cached_property
    def held_out(self) -> Tensor:
        """The cells that are held out."""
        return cells_like_the_gaps(self.flows)

    @cached_property
    def rest(self) -> Flows:
        """The flows without them."""
        return self.flows.hide(self.held_out)

    @cached_property
    def series(self) -> Series:
        """The rest on even steps."""
        return Series.of(self.rest)

    @property
    def regressions_suffice(self) -> bool:
        """Whether a Gaussian process of the whole network would add too little for its cost.

        The regressions share one set of time kernels, and lean on the other edges. The process
        fits time edge by edge, and also sees how quick changes go together. That pays where
        the other edges are out too or tell nothing, and where many gaps are single steps.
        """
        if not self.chained or self.blackouts:
            return False
        if self.stored:
            return not self._truth.isnan().all(1).any()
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
        table = self._whole.values.new_full((2, *self._whole.values.shape), torch.nan)
        table[:, self._varies] = self._final_table if final else _table_of(self._chains[1])
        mean, deviation = (self._whole.read(part, self.flows.edge) for part in table)
        return mean, deviation

    def state(self) -> dict[str, Any]:
        """The regressions as plain data. The gaps' values go along, so this table fills alike."""
        return {
            "regressions": vars(self._final.regressions()),
            "varies": self._varies,
            "spacing": self._whole.spacing,
            "periods": self._periods,
            "digest": self._digest,
            "gaps": self._final_table[:, self._truth.isnan()],
        }

    @cached_property
    def _digest(self) -> str:
        """Of the table to six digits, since dividing by its unit rounds."""
        return hashlib.sha256(
            self._truth.float().nan_to_num(torch.inf).numpy().tobytes()
        ).hexdigest()

    @cached_property
    def _periods(self) -> list[float]:
        return find_periods(self._standard, self._whole.spacing, self.flows.dated)

    def _kernels(self, steps: int, periods: list[float]) -> Tensor:
        spacing, lags = self._whole.spacing, torch.arange(len(self._whole.times)).double()
        kernels: Tensor = TimeKernels(spacing, steps, periods)(spacing * lags)
        return kernels.detach()

    @cached_property
    def _final_table(self) -> Tensor:
        if not self.stored:
            return _table_of(self._final)
        if self.stored["digest"] == self._digest:
            table = torch.stack([self._truth, torch.zeros_like(self._truth)])
            table[:, self._truth.isnan()] = self.stored["gaps"]
            return table
        earlier, ends = (
            Regressions(**self.stored["regressions"]),
            self.flows.edge_index[:, self._varies],
        )
        kernels = self._kernels(earlier.steps, self.stored["periods"])
        table = _table_of(Chain.applied(ends, self._truth, kernels, earlier))
        return table.masked_fill(self._truth.isnan().all(1, True), torch.nan)

    @cached_property
    @torch.no_grad()
    def _chains(self) -> tuple[float, Chain]:
        kernels = self._kernels(len(self._whole.times), self._periods)
        ends, values = self.flows.edge_index[:, self._varies], self.series.values[self._varies]
        first = Chain.start(ends, values, kernels)
        told = partial(self.report, "Regressing each edge on the others")
        return first.error(self._truth), first.converged(self._truth, self.rounds, told)

    @cached_property
    def _final(self) -> Chain:
        chain = self._chains[1].given(self._truth)
        few = self.held_out.sum() < _NEGLIGIBLE_SHARE * self.flows.observed.sum()
        return chain if few else chain.refined()


def _table_of(chain: Chain) -> Tensor:
    return torch.stack([chain.estimate, chain.variance.sqrt()])
