"""Intervals that hold nine in ten of the held-out values, and lean the way the values do."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data.estimate import NINETY_PERCENT
from torch_gtsp.data.flows import Flows, slot_means
from torch_gtsp.data.scaling import never_negative
from torch_gtsp.models.stacking import calibration
from torch_gtsp.models.transform import SHIFT, PowerTransform

_ENOUGH_FOR_SKEW = 50  # held-out cells


def calibrated_interval(
    flows: Flows,
    mean: Tensor,
    deviation: Tensor,
    held_out: Tensor,
    found: Tensor,
    found_deviation: Tensor,
) -> tuple[Tensor, Tensor]:
    """The lower and upper end for each cell.

    They are symmetric under the power transform that makes the held-out errors likeliest. Flows
    that take both signs aren't transformed.

    Args:
        flows: The readings.
        mean: The estimate of each cell.
        deviation: Its standard deviation, up to a common factor.
        held_out: The cells that were estimated without their readings.
        found: Those estimates.
        found_deviation: Their standard deviations, up to the same factor.
    """
    level = slot_means(flows.value.abs(), flows.edge, flows.num_edges)[flows.edge]
    shift = SHIFT * level.where(level > 0, 1)
    usable = found_deviation > 0
    pairs = torch.stack([flows.value[held_out], found])[:, usable]
    transform = PowerTransform(1.0, shift[held_out][usable])

    def trial(transform: PowerTransform) -> tuple[Tensor, Tensor]:
        return pairs[0], -transform(pairs).diff(dim=0)[0] / found_deviation[usable]

    if pairs.shape[1] >= _ENOUGH_FOR_SKEW and never_negative(flows.value):
        pairs, mean = pairs.clamp_min(0), mean.clamp_min(0)
        transform = PowerTransform.fit(trial, transform.shift)
    truth, found = transform(pairs)
    reach = NINETY_PERCENT * calibration(truth - found, found_deviation[usable]) * deviation
    transform = PowerTransform(transform.power, shift)
    return transform.inverse(transform(mean) - reach), transform.inverse(transform(mean) + reach)
