"""Whole tables that are plausible: draws about an estimate, with errors that go together.

They come from a Gaussian copula. Each cell has the estimate's own interval. Errors are correlated
along time as those on held-out readings are, and across edges as the edges' changes are.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.models.balances import find_balances
from torch_gtsp.models.rules import find_rules

_MEMORIES = np.array([1e-9, 1.5, 6, 24, 96, 384])  # steps, of the autoregressions that are mixed
_LONGEST_LAG = 96
_EDGES = 400  # among which errors are correlated, since the cost is their cube
_SLOTS = 4_000_000  # of all the draws that are made at once


def draw(
    flows: Flows, estimate: Estimate, errors: Tensor, count: int, generator: torch.Generator
) -> Iterator[Tensor]:
    """So many values for all cells, which keep the readings and their rules and balances.

    Args:
        flows: The readings.
        estimate: A model's estimate, with its intervals.
        errors: That model's errors on some readings that it had not seen, and NaN in other cells.
        count: How many draws to make.
        generator: The source of randomness.
    """
    if estimate.lower is None or estimate.upper is None:
        raise ValueError("Draws need the estimate's intervals. Predict with std=True.")
    mean, rules = estimate.mean, find_rules(flows)
    balances = find_balances(flows) if flows.k == 1 else None
    below, above = ((end - mean).abs() / NINETY_PERCENT for end in (estimate.lower, estimate.upper))
    lower, upper = rules.bounds(flows)
    shares = _memory_shares(flows.with_values(errors).matrix())
    gaps = flows.with_values(flows.value.isnan().double()).matrix() > 0
    roots = list(_roots_across_edges(flows.with_values(mean).matrix(), gaps))
    at_once = max(_SLOTS // gaps.numel(), 1)
    for start in range(0, count, at_once):
        noise = _along_time((*gaps.shape, min(at_once, count - start)), shares, generator)
        for steps, edges, root in roots:
            noise[steps[:, None], edges] = root @ noise[steps[:, None], edges]
        for z in flows.pick(noise).T:
            value = mean + z * above.where(z > 0, below)
            value = value.clamp(lower[flows.edge].minimum(mean), upper[flows.edge].maximum(mean))
            drawn = rules(flows, Estimate(value))
            yield (balances.kept(flows, drawn, lower, upper) if balances else drawn).mean


def _memory_shares(errors: Tensor) -> Tensor:
    """How much of the variance of ``[steps, edges]`` each of the autoregressions accounts for."""
    z = (errors / errors.square().nanmean(0).sqrt()).numpy()
    run = np.isnan(z).cumsum(0)
    z, known = np.nan_to_num(z).clip(-3, 3), ~np.isnan(z)
    rows, wanted = [1e4 * np.ones(len(_MEMORIES))], [1e4]
    for lag in range(1, min(_LONGEST_LAG, len(z) - 1) + 1):
        both = (run[lag:] == run[:-lag]) & known[:-lag]
        a, b = z[lag:][both], z[:-lag][both]
        if (size := (a @ a + b @ b) / 2) > 0:
            rows.append(len(a) ** 0.5 * np.exp(-lag / _MEMORIES))
            wanted.append(len(a) ** 0.5 * (a @ b) / size)
    shares = nnls(np.array(rows), np.array(wanted))[0]
    return torch.from_numpy(shares / shares.sum())


def _along_time(shape: tuple[int, ...], shares: Tensor, generator: torch.Generator) -> Tensor:
    """Noise of unit variance that is correlated along its first axis."""
    from scipy.signal import lfilter  # slow to import, and only draws need it

    noise = torch.zeros(shape, dtype=torch.float64)
    for memory, share in zip(_MEMORIES, shares.tolist(), strict=True):
        if share > 0:
            kept = np.exp(-1 / memory)
            shocks = torch.randn(shape, generator=generator, dtype=torch.float32).numpy()
            shocks[1:] *= np.sqrt(1 - kept**2)
            noise += share**0.5 * torch.from_numpy(lfilter([1], [1, -kept], shocks, axis=0))
    return noise


def _roots_across_edges(filled: Tensor, gaps: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Steps, the edges that are out there, and a root of their correlation given the others."""
    changes = filled.diff(dim=0).nan_to_num()
    changes = (changes / changes.norm(dim=0)).nan_to_num()
    for edges in torch.arange(filled.shape[1]).split(_EDGES) if len(changes) else ():
        # The fewer steps there are for each edge, the more the correlations are shrunk.
        ridge = 0.1 * len(edges) / len(changes) * torch.eye(len(edges))
        precision = torch.linalg.inv(changes[:, edges].T @ changes[:, edges] + ridge)
        patterns, which = gaps[:, edges].unique(dim=0, return_inverse=True)
        for number, out in enumerate(patterns):
            if out.sum() > 1:
                covariance = torch.linalg.inv(precision[out][:, out])
                size = covariance.diagonal().sqrt()
                values, vectors = torch.linalg.eigh(covariance / size / size[:, None])
                root = vectors * values.clamp_min(0).sqrt() @ vectors.T
                yield (which == number).nonzero()[:, 0], edges[out], root
