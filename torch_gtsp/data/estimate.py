"""What a model says of each cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.data.flows import Flows

# A normal error stays within this many standard deviations nine times in ten.
NINETY_PERCENT = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Estimate(TensorRecord):
    """A value for every cell, and how sure the model is of it.

    Attributes:
        mean: The value of each cell.
        std: Its standard deviation, if the model knows one.
        lower: The lower end of a 90% interval, which need not be symmetric about ``mean``.
        upper: Its upper end. A model gives both ends or neither.
    """

    mean: Tensor
    std: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None

    def with_readings(self, flows: Flows) -> Estimate:
        """The same estimate, with each observed cell of ``flows`` as it was read, and certain."""
        value, observed = flows.value, flows.observed
        lower, upper = (
            None if end is None else value.where(observed, end.to(value))
            for end in (self.lower, self.upper)
        )
        std = None if self.std is None else self.std.to(value).masked_fill(observed, 0)
        return Estimate(value.where(observed, self.mean.to(value)), std, lower, upper)

    def within(self, flows: Flows, cells: Tensor) -> Estimate:
        """As an estimate of ``flows``, whose other cells than these are all observed."""
        return self.map(lambda x: flows.value.masked_scatter(cells, x)).with_readings(flows)

    def map(self, change: Callable[[Tensor], Tensor]) -> Estimate:
        """The estimate with ``change`` applied to each part that it has."""
        return Estimate(**{name: change(x) for name, x in vars(self).items() if x is not None})

    def turned(self, cells: Tensor) -> Estimate:
        """The estimate of the same flows, with these cells' edges listed the other way round."""
        lower, upper = self.lower, self.upper
        if lower is not None and upper is not None:
            lower, upper = lower.where(~cells, -upper), upper.where(~cells, -lower)
        return Estimate(self.mean.where(~cells, -self.mean), self.std, lower, upper)
