"""Quick random draws of observed cells to hide, in runs as long as the real gaps."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data import Flows, masks

TRAINING_SHARE = 0.2  # of the observed cells, hidden in each draw that a network learns from


def gap_length(flows: Flows) -> int:
    """For how many steps a gap tends to persist: one if gaps are scattered, all if edges are out.

    It is ``1 / (1 - r)``, where ``r`` is the correlation between one step's gaps and the next's.
    """
    missing = flows.matrix().isnan()
    share, steps = float(missing.double().mean()), len(missing)
    if steps == 1 or share in (0.0, 1.0):
        return 1
    changes = float((missing[1:] != missing[:-1]).double().mean())
    return max(round(min(2 * share * (1 - share) / max(changes, 1e-12), steps)), 1)


def hold_out(flows: Flows, generator: torch.Generator, share: float, length: int) -> Tensor:
    """About ``share`` of the observed cells, in runs of ``length`` steps. None if there is one."""
    seen = flows.edge[flows.observed]
    if len(seen) < 2:
        return torch.zeros_like(flows.observed)
    if length == 1 or seen.min() == seen.max():
        return masks.points(flows, share=share, generator=generator)
    if 2 * length >= len(flows.grid.times):
        return masks.edges(flows, share=share, generator=generator)
    return masks.gaps(flows, share=share, length=length, generator=generator)
