"""The errors that runs report, as metrics of torchmetrics."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanMetric, Metric


class RelativeSquaredError(Metric):
    """``relative_squared_error`` over all that it is given, on all processes.

    Unlike the metric of this name in torchmetrics, it doesn't subtract the mean of the truth.

    Examples:
        >>> metric = RelativeSquaredError()
        >>> metric.update(torch.tensor([3.0]), torch.tensor([3.0]))
        >>> metric.update(torch.tensor([3.0]), torch.tensor([4.0]))
        >>> round(float(metric.compute()), 6)
        0.04
    """

    higher_is_better = False
    full_state_update = False
    norms: Tensor  # of the residual and of the truth. Their squares could overflow.

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("norms", torch.zeros(2, dtype=torch.float64), dist_reduce_fx=_column_norms)

    def update(self, estimate: Tensor, truth: Tensor) -> None:
        rows = torch.stack([(estimate - truth).flatten(), truth.flatten()], 1)
        self.norms = _column_norms(torch.cat([self.norms[None], rows.detach().to(self.norms)]))

    def compute(self) -> Tensor:
        residual, truth = self.norms
        return torch.where(residual == 0, 0, (residual / truth).square())


def _column_norms(rows: Tensor) -> Tensor:
    largest = rows.abs().amax(0).clamp_min(torch.finfo(rows.dtype).tiny)
    return largest * (rows / largest).square().sum(0).sqrt()


class ShareWithin(MeanMetric):
    """The share of the estimates that miss the truth by at most ``tolerance`` times its size.

    Examples:
        >>> float(ShareWithin(0.1)(torch.tensor([105.0, 12.0]), torch.tensor([100.0, 10.0])))
        0.5
    """

    def __init__(self, tolerance: float = 0.1, **options: Any) -> None:
        super().__init__(**options)
        self.tolerance = tolerance

    def update(self, estimate: Tensor, truth: Tensor) -> None:  # type: ignore[override]
        super().update(((estimate - truth).abs() <= self.tolerance * truth.abs()).double())
