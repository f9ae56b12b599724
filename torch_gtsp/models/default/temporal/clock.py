"""Even time steps for a table, and the periods that its flows repeat with."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torch_gtsp.data.flows import DAY, Flows, slot_means

_CALENDAR = (3_600.0, DAY / 2, DAY, 7 * DAY, 365.25 * DAY)
_STRETCH = 4  # even steps that a row of the table may cost, on average
# A period's autocorrelation must stand out by this much, and by so many standard errors. Of the
# peaks within a share of the highest, the first is the period, and the others are its multiples.
_LEAST_RISE, _STANDARD_ERRORS, _NEAR_HIGHEST = 0.03, 4, 0.8
_NEAR_CALENDAR = 0.06  # a period this close to a calendar's, relatively, is taken for it


@dataclass(frozen=True)
class Series:
    """Flows on evenly spaced steps.

    Attributes:
        values: ``[edges, steps]``, with NaN where nothing was observed.
        times: The time of each step.
        spacing: The time between steps.
        place: Where each cell lies among the steps, as a fraction.
    """

    values: Tensor
    times: Tensor
    spacing: float
    place: Tensor

    @classmethod
    def of(cls, flows: Flows) -> Series:
        assert flows.time is not None
        times, step = flows.grid.times, flows.grid.step
        spacing, rows = _even_places(times)
        place = rows[step] + (flows.time - times[step]) / spacing
        steps = int(rows[-1].round()) + 1
        place = place.clamp(0, steps - 1)
        slot = flows.edge * steps + place.round().long()
        values = slot_means(flows.value, slot, flows.num_edges * steps).view(-1, steps)
        counted = torch.arange(steps)
        before = (torch.searchsorted(rows, counted + 0.5) - 1).clamp_min(0)
        return cls(values, times[before] + (counted - rows[before]) * spacing, spacing, place)

    def read(self, matrix: Tensor, edge: Tensor) -> Tensor:
        """Interpolate ``[edges, steps]`` at each cell."""
        before = self.place.floor().long()
        after = (before + 1).clamp_max(matrix.shape[1] - 1)
        return torch.lerp(matrix[edge, before], matrix[edge, after], self.place - before)


def adjacent_mean(x: Tensor) -> Tensor:
    """The mean of the steps before and after each of ``[edges, steps]``."""
    padded = torch.cat([x[:, :1], x, x[:, -1:]], 1)
    return (padded[:, :-2] + padded[:, 2:]) / 2


def _even_places(times: Tensor) -> tuple[float, Tensor]:
    """A spacing, and each time in units of it. Breaks too long to store are shortened."""
    gaps = times.diff()
    if len(gaps) == 0:
        return 1.0, torch.zeros(1, dtype=torch.float64)
    usual = gaps.median()
    close = gaps[(gaps / usual - 1).abs() < 0.25]
    spacing = float(close.mean() if 2 * len(close) >= len(gaps) else usual / 2)
    gaps = gaps / spacing
    longest = float(gaps.max())
    while longest > 2 and gaps.clamp_max(longest).sum() > _STRETCH * len(times) + 1000:
        longest = float(int(longest / 2))
    return spacing, torch.cat([gaps.new_zeros(1), gaps.clamp_max(longest).cumsum(0)])


def find_periods(standard: Tensor, spacing: float, dated: bool) -> list[float]:
    """Up to two periods, in units of time, at which standardised ``[edges, steps]`` recur.

    A period is a peak of the pooled autocorrelation. The second is the multiple of the first
    that stands out from the other multiples, as weeks do among days.
    """
    steps = standard.shape[1]
    correlation, error = _autocorrelation(standard[:: 1 + len(standard) // 256])
    lags = torch.arange(3, max(3, int(steps / 2.5)))
    if len(lags) < 2:
        return []
    # Curvature over half a period ignores a trend, and is zero at even multiples of the period.
    dips = (correlation[lags // 2] + correlation[lags + lags // 2]) / 2
    rise = correlation[lags] - dips
    strong = (rise > _LEAST_RISE + _STANDARD_ERRORS * error[lags]) & (
        correlation[lags] > correlation[lags // 2]
    )
    if not strong.any():
        return []
    first = int(lags[strong & (rise >= _NEAR_HIGHEST * rise[strong].max())][0])
    near = torch.arange(first, min(int(1.4 * first), int(lags[-1])) + 1)
    period = _sharpen(correlation, float(near[rise[near - 3].argmax()]), steps)
    if dated:
        nearest = min(_CALENDAR, key=lambda length: abs(length / spacing / period - 1))
        if abs(nearest / spacing / period - 1) < _NEAR_CALENDAR:
            period = nearest / spacing
    if dated and abs(period * spacing / DAY - 1) < 1e-6:
        return [DAY, 7 * DAY] if steps * spacing > 8 * DAY else [DAY]
    multiples = (period * torch.arange(1, min(32, int(0.6 * steps / period)) + 1)).round().long()
    heights = correlation[multiples]
    lift = heights[1:] - heights.cummin(0).values[:-1] - _STANDARD_ERRORS * error[multiples[1:]]
    if len(lift) and lift.max() > _LEAST_RISE:
        times = 2 + int((lift >= _NEAR_HIGHEST * lift.max()).nonzero()[0])
        return [period * spacing, times * period * spacing]
    return [period * spacing]


def _sharpen(correlation: Tensor, period: float, steps: int) -> float:
    """The period near this one whose multiples are most alike. Far multiples fix it finely."""
    multiples = torch.arange(1, min(40, max(1, int(0.5 * steps / period))) + 1)
    trials = period + torch.linspace(-1, 1, 201, dtype=torch.float64) * max(0.6, 0.06 * period)
    lags = (trials[:, None] * multiples).clamp_max(steps - 2)
    below = lags.floor().long()
    likeness = torch.lerp(correlation[below], correlation[below + 1], lags - below).sum(1)
    best = float(trials[likeness.argmax()])
    return float(round(best)) if abs(best - round(best)) * len(multiples) < 0.5 else best


def _autocorrelation(standard: Tensor) -> tuple[Tensor, Tensor]:
    """The mean product of values at each lag, and its standard error."""
    steps = standard.shape[1]
    size = next_fast_len(2 * steps, real=True)
    products, pairs = (
        torch.fft.irfft(torch.fft.rfft(x, size).abs().square().sum(0), size)[:steps]
        for x in (standard.nan_to_num().clamp(-4, 4), standard.isfinite().double())
    )
    pairs = pairs.clamp_min(1)
    return products / pairs, pairs.rsqrt()
