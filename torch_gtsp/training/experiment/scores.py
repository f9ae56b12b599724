"""The error by which models are compared."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only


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


def own_scores(metrics: Mapping[str, Any], estimate: Tensor, truth: Tensor) -> dict[str, Any]:
    """The value of each of the user's metrics, as plain data."""
    scores = {}
    for name, metric in metrics.items():
        metric.reset()
        metric.update(estimate, truth)
        scores[name] = tree_map_only(Tensor, Tensor.tolist, metric.compute())
    return scores
