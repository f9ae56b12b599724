"""The error by which models are compared."""

from __future__ import annotations

import torch
from torch import Tensor


def relative_squared_error(estimate: Tensor, truth: Tensor) -> float:
    """``sum((estimate - truth)^2) / sum(truth^2)``.

    Where the truth is all zero, the error is 0 if the estimate is too, and else infinite.

    Examples:
        >>> relative_squared_error(torch.tensor([3.0, 3.0]), torch.tensor([3.0, 4.0]))
        0.04
    """
    estimate, truth = torch.as_tensor(estimate), torch.as_tensor(truth)
    if estimate.shape != truth.shape:
        raise ValueError(
            f"estimate and truth must have one shape, but have {list(estimate.shape)} and "
            f"{list(truth.shape)}."
        )
    estimate, truth = estimate.detach(), truth.detach()
    if not truth.any():
        return float("inf") if estimate.any() else 0.0
    size = truth.abs().max()
    residual, truth = estimate / size - truth / size, truth / size
    return float(residual.square().sum()) / float(truth.square().sum())
