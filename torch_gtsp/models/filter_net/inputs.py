"""A first estimate of each cell, and the predictors from which a network learns its error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.data.flows import DAY
from torch_gtsp.hodge import hodge_decompose
from torch_gtsp.models.baselines import CurlFree, DivergenceFree, LineGraph
from torch_gtsp.models.interpolation import NearestReadings
from torch_gtsp.topology import CellComplex

PREDICTORS, CONTEXT = 11, 6
_DEVIATION, _RESIDUAL = 3, 4  # among the predictors
SIGNALS = 3
_DAY_BINS = 48


@dataclass(frozen=True)
class Inputs:
    """What is known about each slot of the grid before any learning.

    Attributes:
        times: The time of each step.
        known: Whether the slot has a value, ``[steps, edges]``.
        base: That value, or a linear interpolation.
        predictors: ``[steps, edges, PREDICTORS]``, of its error, in the unit of the flows.
        context: ``[steps, edges, CONTEXT]``, free of any unit: how far it can be trusted.
    """

    times: Tensor
    known: Tensor
    base: Tensor
    predictors: Tensor
    context: Tensor

    def signals(self, window: slice) -> Tensor:
        """``[steps, edges, SIGNALS]``: what is large on one edge when it is on those around it.

        They are the distances from the window's mean, from the mean of the edge's readings, and
        from the line through its other readings. Only the first is a gradient if the flows are.
        """
        base = self.base[window]
        centred = base - base.mean(0) if len(base) > 1 else base
        return torch.cat(
            [centred[..., None], self.predictors[window][..., [_DEVIATION, _RESIDUAL]]], -1
        )


def inputs_of(flows: Flows, X: CellComplex) -> Inputs:
    """The inputs from the observed cells of ``flows``, which lie on the edges of ``X``."""
    z = flows.matrix()
    known = ~z.isnan()
    seen, z = known.any(0), z.nan_to_num()
    times = flows.grid.times
    near, others = (NearestReadings.among(known, times, skip=skip) for skip in (0, 1))
    base = near.interpolate(z)
    predictors = z.new_zeros(*z.shape, PREDICTORS, dtype=torch.float32)
    if seen.any() and not seen.all():
        # Nothing in time speaks for these edges, so the network's simple methods have to.
        partial = Flows.from_matrix(
            base.where(seen, torch.nan), flows.edge_index, nodes=flows.nodes
        )
        smooth, conserved, gradient = (
            method.predict(partial).mean.view_as(z)
            for method in (LineGraph(), DivergenceFree(), CurlFree())
        )
        base = base.where(seen, smooth)
        predictors[..., 0] = (conserved - base) * ~seen
        predictors[..., 1] = (gradient - base) * ~seen
        predictors[..., 2] = base * ~seen
    mean = z.sum(0) / known.sum(0).clamp_min(1) * seen + base.mean(0) * ~seen
    residual = (z - others.interpolate(z)) * (known & others.found)
    daily = _daily_profile(flows, (z - mean) * known, known)
    gradient = hodge_decompose(base.T, X).gradient.T
    predictors[..., _DEVIATION] = base - mean
    predictors[..., _RESIDUAL] = near.interpolate(residual)
    predictors[..., 5] = z.gather(0, near.after) - z.gather(0, near.before)
    predictors[..., 6] = daily
    predictors[..., 7] = daily - near.interpolate(daily)
    predictors[..., 8] = base - gradient
    predictors[..., 9] = gradient - gradient.mean(0)
    predictors[..., 10] = (
        base if len(z) == 1 else predictors[..., 8] - near.interpolate(predictors[..., 8])
    )

    step = torch.arange(len(z))[:, None]
    back, ahead = (step - near.before).abs().float(), (near.after - step).abs().float()
    context = [
        known,
        ~near.found,
        (near.before == near.after) & ~known,
        near.share - 0.5,
        back.minimum(ahead).log1p() / 2,
        back.maximum(ahead).log1p() / 2,
    ]
    return Inputs(
        times, known, base, predictors, torch.stack([part.float() for part in context], -1)
    )


def _daily_profile(flows: Flows, deviation: Tensor, known: Tensor) -> Tensor:
    """Each edge's usual deviation around this time of day, leaving out the slot's own."""
    if not flows.dated:
        return torch.zeros_like(deviation)
    slot = (flows.grid.times % DAY * (_DAY_BINS / DAY)).long().clamp(0, _DAY_BINS - 1)
    angle = torch.arange(_DAY_BINS, dtype=torch.float64) * (2 * math.pi / _DAY_BINS)
    kernel = (12 * ((angle[:, None] - angle).cos() - 1)).exp()  # about an hour wide
    total, count = (
        (kernel @ x.new_zeros(_DAY_BINS, x.shape[1]).index_add_(0, slot, x))[slot] - x
        for x in (deviation, known.double())
    )
    return total / (count + 0.5)
