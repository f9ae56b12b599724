"""Meters that count up. What flows is the rise of their running totals."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.flows import Flows

Array = NDArray[np.float64]

_FEWEST_RISES = 10  # in a row, which one in a thousand series of noise has
_FALLS = 0.02  # of the rises may be falls, and one may always be: rollovers, resets and misreadings
_BIG = 10  # times the usual rise, below which a fall shows that a flow only drifts


@dataclass(frozen=True, eq=False)
class Registers:
    """The ``edges`` of some ``flows`` whose readings are running totals, as a mask."""

    flows: Flows
    edges: Tensor

    @classmethod
    def find(cls, flows: Flows, falling: bool = False) -> Registers:
        """The edges that only rise, but for a rare, long fall, which ``falling`` asks for.

        A straight line is none.
        """
        found = torch.zeros(flows.num_edges, dtype=torch.bool)
        if flows.time is None or len(flows.grid.times) <= _FEWEST_RISES:
            return cls(flows, found)
        some = flows.select(flows.grid.step < 20 * _FEWEST_RISES).matrix().diff(dim=0)
        likely = (some < 0).sum(0) <= 2 + 0.2 * (some > 0).sum(0)
        for edge, _, time, value in cls(flows, likely)._series():
            known = np.isfinite(value)
            change = np.diff(value[known])
            rises, falls = change[change > 0], -change[change < 0]
            if len(rises) >= _FEWEST_RISES and falling <= len(falls) <= max(_FALLS * len(rises), 1):
                rates = (change / np.diff(time[known]))[change >= 0]
                is_bent = rates.max() > 1.001 * rates.min() and value[known].min() >= 0
                found[edge] = bool(is_bent and (falls > _BIG * np.median(rises)).all())
        return cls(flows, found)

    @classmethod
    def named(cls, flows: Flows, names: Collection[str]) -> Registers:
        """The edges of these names."""
        chosen = [name in names for name in flows.edge_names] if names else [0] * flows.num_edges
        return cls(flows, torch.tensor(chosen, dtype=torch.bool))

    @property
    def names(self) -> list[str]:
        names = self.flows.edge_names if self.edges.any() else []
        return [names[edge] for edge in self.edges.nonzero()[:, 0].tolist()]

    @cached_property
    def rates(self) -> Flows:
        """The flows, with each register's rise since its last cell, for a step of usual length."""
        found = self.flows.value.numpy().copy()
        for _, cells, time, value in self._series():
            rates = _rises(value, _capacity(value)) / _lengths(time)
            found[cells] = np.where(np.isnan(np.roll(value, 1)), np.nan, rates)
        return self.flows.with_values(torch.from_numpy(found)) if self.edges.any() else self.flows

    def amounts(self, filled: Tensor) -> Tensor:
        """The values of a filled table, with each register's rise in place of its total."""
        found = filled.numpy().copy()
        for _, cells, _, value in self._series():
            rises = np.nan_to_num(_rises(found[cells], _capacity(value)))
            found[cells] = np.where(np.isnan(found[cells]), np.nan, rises)
        return torch.from_numpy(found)

    def added_up(self, estimate: Estimate) -> Estimate:
        """The totals from an estimate of the ``rates``. They meet the readings on both sides."""
        if not self.edges.any():
            return estimate
        found = estimate.map(torch.clone)
        mean = found.mean.numpy()
        std, lower, upper = (
            x if x is None else x.numpy() for x in (found.std, found.lower, found.upper)
        )
        for _, cells, time, value in self._series():
            known, capacity, place = np.isfinite(value), _capacity(value), np.arange(len(cells))
            if not known.any():
                continue
            # The readings before and after each cell. Beyond the ends, they are one.
            last = np.maximum.accumulate(np.where(known, place, known.argmax()))
            after = np.minimum.accumulate(np.where(known, place, last[-1])[::-1])[::-1]
            rates = mean[cells].clip(0)
            passed = ((rates + 1e-9 * (rates.mean() or 1)) * _lengths(time)).cumsum()
            rise = _rises(value, capacity)[after]
            closed = (last < after) & np.isfinite(rise)
            since = passed - passed[last]
            with np.errstate(all="ignore"):
                since *= np.where(closed, rise / (passed[after] - passed[last]), 1)
            total = (value[last] + since).clip(0)
            total = np.where(
                closed & (value[after] >= value[last]), total.clip(max=value[after]), total
            )
            mean[cells] = total % capacity if capacity else total
            if std is not None and lower is not None and upper is not None:
                doubt = (std[cells] * _lengths(time)).cumsum()
                left, right = abs(doubt - doubt[last]), doubt[after] - doubt
                std[cells] = np.where(closed, left * right / (left + right).clip(1e-300), left)
                reach = NINETY_PERCENT * std[cells]
                lower[cells] = mean[cells] - reach.clip(max=np.where(since > 0, since, total))
                room = np.where(closed, rise - since, np.where(since < 0, -since, np.inf))
                upper[cells] = mean[cells] + reach.clip(max=room.clip(0))
        return found.with_readings(self.flows)

    def _series(self) -> Iterator[tuple[int, NDArray[np.int64], Array, Array]]:
        """Each register's edge, and its cells, times and values in order."""
        flows, cells = self.flows, self.edges[self.flows.edge].nonzero()[:, 0].numpy()
        if flows.time is not None and len(cells):
            edge, time, value = flows.edge.numpy(), flows.time.numpy(), flows.value.numpy()
            cells = cells[np.lexsort((time[cells], edge[cells]))]
            for own in np.split(cells, np.flatnonzero(np.diff(edge[cells])) + 1):
                yield int(edge[own[0]]), own, time[own], value[own]


def _lengths(time: Array) -> Array:
    steps = np.diff(time)
    return np.append(1, steps / np.median(steps) if len(steps) else steps)


def _rises(value: Array, capacity: float | None) -> Array:
    """At each reading, the rise since the one before. It is NaN after a reset."""
    known, found = np.isfinite(value), np.full(len(value), np.nan)
    change = np.diff(value[known], prepend=np.nan)
    found[known] = np.where(change < 0, change + (capacity or np.nan), change)
    return found


def _capacity(value: Array) -> float | None:
    """The power of ten or of two at which it starts again, if that explains all its falls."""
    place = np.flatnonzero(np.isfinite(value))
    change, steps = np.diff(value[place]), np.diff(place)
    if not ((change < 0).any() and (change > 0).any() and (top := value[place].max()) > 0):
        return None
    fastest = np.quantile((change / steps)[change > 0], 0.99)
    for capacity in sorted(base ** (np.log(top) // np.log(base) + 1) for base in (10.0, 256.0)):
        if ((change + capacity) / steps)[change < 0].max() <= 2 * fastest:
            return float(capacity)
    return None
