"""The three sets of cells, and errors on them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp.data import Flows, InputError
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import call


@dataclass(frozen=True)
class DataSplit:
    """Disjoint sets of observed cells, which together are all of them."""

    train: Tensor
    validation: Tensor
    test: Tensor


def split_cells(flows: Flows, config: Config) -> DataSplit:
    """The mask picks the test cells, and then validation cells of the same pattern."""
    generator = torch.Generator().manual_seed(config.seed)
    # The mask is shown where the values are, but not what they are.
    pattern = flows.with_values(torch.zeros_like(flows.value)).hide(~flows.observed)
    test = call(config.mask, "mask", pattern, generator=generator) & flows.observed
    validation = torch.zeros_like(test)
    if config.validation:
        smaller = {**config.mask, "share": config.validation}
        try:
            validation = call(smaller, "mask", pattern.hide(test), generator=generator)
        except InputError as error:
            raise InputError(
                "The mask leaves too few cells to keep some for validation. "
                "Lower mask.share, or set validation=0."
            ) from error
    validation = validation & flows.observed & ~test
    return DataSplit(flows.observed & ~test & ~validation, validation, test)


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
