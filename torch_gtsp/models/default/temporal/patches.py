"""Small sets of observed cells, on which the likelihood is cheap to compute exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.models.default.temporal.neighbourhoods import Neighbourhoods
from torch_gtsp.topology import CellComplex

_EDGES, _CELLS = 192, 320  # the most in a patch, whose likelihood costs the cube of its cells
# Narrow patches of many steps show the time kernels. Wide ones show how the edges go together,
# and some of those span a few periods, to tell what recurs from what doesn't.
_NARROW_SHARE, _NARROW_WINDOWS = 0.5, (1, 4, 8, 16)
_RECURRING_SHARE, _RECURRING_WINDOWS = 0.4, (2, 3)


@dataclass(frozen=True)
class Patch:
    """Cells on a few edges: ``edges[row[i]]`` at ``step[i]``."""

    edges: Tensor
    row: Tensor
    step: Tensor


class PatchSampler:
    """Draws nearby edges and a few windows of time, in shapes that show every scale in turn."""

    def __init__(self, X: CellComplex, seen: Tensor, periods: list[float]) -> None:
        self.seen, self.periods = seen.numpy(), periods
        self.near = Neighbourhoods(X)
        self.usable = np.flatnonzero(self.seen.any(1))

    def draw(self, generator: torch.Generator) -> Patch:
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        edges, steps = self.seen.shape
        width = most = min(edges, _EDGES)
        windows = 1
        if random.random() < _NARROW_SHARE:
            width = round(most ** random.uniform(0.2, 0.9))
            windows = int(random.choice(_NARROW_WINDOWS))
        elif random.random() < _RECURRING_SHARE:
            windows = int(random.choice(_RECURRING_WINDOWS))
        chosen = self.near.around(int(random.choice(self.usable)), width, random)
        stride = float(random.choice(self.periods)) if self.periods else 0.0
        center = random.integers(steps)
        if stride:
            turns = np.arange(-math.floor(center / stride), math.ceil((steps - center) / stride))
            nearest = turns[np.argsort(np.abs(turns) * random.random(len(turns)))[:windows]]
            centers = center + nearest * stride
        else:
            centers = center + random.normal(size=windows) * steps ** random.uniform(0.5, 1)
        distance = np.abs(np.arange(steps)[:, None] - centers.clip(0, steps - 1)).min(1)
        seen = self.seen[chosen]
        order = np.argsort(distance + random.random(steps))
        taken = order[: np.searchsorted(seen.sum(0)[order].cumsum(), _CELLS) + 1]
        column, row = (index[:_CELLS] for index in np.nonzero(seen[:, taken].T))
        return Patch(*(torch.from_numpy(index) for index in (chosen, row, taken[column])))
