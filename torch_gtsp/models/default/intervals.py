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


def calibrate(
    flows: Flows, held_out: Tensor, found: Tensor, deviation: Tensor
) -> tuple[float, float]:
    """The power under which the held-out errors are likeliest, and the factor on their deviations.

    Flows that take both signs aren't transformed.

    Args:
        flows: The readings.
        held_out: The cells that were estimated without their readings.
        found: Those estimates.
        deviation: Their standard deviations, up to a common factor.
    """
    usable = deviation > 0
    pairs, deviation = torch.stack([flows.value[held_out], found])[:, usable], deviation[usable]
    transform = PowerTransform(1.0, _shift(flows)[held_out][usable])

    def trial(transform: PowerTransform) -> tuple[Tensor, Tensor]:
        return pairs[0], transform(pairs).diff(dim=0)[0] / deviation

    if pairs.shape[1] >= _ENOUGH_FOR_SKEW and never_negative(flows.value):
        pairs = pairs.clamp_min(0)
        transform = PowerTransform.fit(trial, transform.shift)
    return transform.power, calibration(transform(pairs).diff(dim=0)[0], deviation)


def interval(
    flows: Flows, mean: Tensor, deviation: Tensor, power: float, factor: float
) -> tuple[Tensor, Tensor]:
    """The lower and upper end for each cell, symmetric under the calibrated transform."""
    transform, reach = PowerTransform(power, _shift(flows)), NINETY_PERCENT * factor * deviation
    return transform.inverse(transform(mean) - reach), transform.inverse(transform(mean) + reach)


def _shift(flows: Flows) -> Tensor:
    level = slot_means(flows.value.abs(), flows.edge, flows.num_edges)[flows.edge]
    return SHIFT * level.where(level > 0, 1)
