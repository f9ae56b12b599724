"""Made-up flows of any size, for tests and benchmarks."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.tables import limits
from torch_gtsp.errors import InputError, whole_number

_PROVENANCE = Provenance("Generated from a seed.", "torch_gtsp.", "MIT licence.")
_HOURS_A_DAY = 24
_START = 1_704_067_200  # 2024-01-01


def synthetic(
    steps: int = 240,
    edges: int = 60,
    *,
    gradient: float = 1.0,
    conserved: float = 1.0,
    periodic: float = 1.0,
    noise: float = 0.05,
    seed: int = 0,
) -> Flows:
    """Hourly flows on a square grid of streets, cut off after ``edges`` edges.

    A potential on the nodes drives the gradient part, and a circulation around each block the
    conserved part. Each is a level, a slow drift and a daily wave.

    Args:
        steps: How many hours. With 0, the table is static.
        edges: How many edges.
        gradient: The size of the gradient part.
        conserved: The size of the conserved part.
        periodic: The size of the daily wave, against the level and the drift.
        noise: The standard deviation of the white noise on each reading.
        seed: The same seed gives the same flows.

    Examples:
        >>> synthetic(steps=48, edges=12).matrix().shape
        torch.Size([48, 12])
    """
    steps = whole_number(steps, "steps", 0)
    edges = whole_number(edges, "edges", 1)
    seed = whole_number(seed, "seed", 0, 2**63)
    limits.check_shape(max(steps, 1) * edges, 1)
    sizes = gradient, conserved, periodic, noise
    if not all(isinstance(size, int | float) and math.isfinite(size) for size in sizes):
        raise InputError(f"gradient, conserved, periodic and noise must be numbers, not {sizes}.")
    generator = torch.Generator().manual_seed(seed)
    width = math.isqrt(edges // 2) + 1
    source, target = edge_index = _streets(edges, width)
    nodes = int(target.max()) + 1
    potential, circulation = (_series(max(steps, 1), nodes, periodic, generator) for _ in range(2))

    # A block is named by its last corner, and is closed once the edge along the row reaches it.
    along = target - source == 1 if width > 1 else torch.zeros(edges, dtype=torch.bool)
    closed = torch.zeros(nodes + width + 1, dtype=torch.bool)
    closed[target[along & (target >= width)]] = True
    circulation = torch.nn.functional.pad(circulation, (0, width + 1)) * closed
    left = torch.where(along, target + width, target)
    right = torch.where(along, target, target + 1)

    flow = gradient * (potential[:, target] - potential[:, source])
    flow += conserved * (circulation[:, left] - circulation[:, right])
    flow += noise * torch.randn(flow.shape, generator=generator, dtype=flow.dtype)
    node = torch.arange(nodes)
    return Flows.from_matrix(
        flow if steps else flow[0],
        edge_index,
        _START + 3600 * torch.arange(steps) if steps else None,
        dated=steps > 0,
        positions=torch.stack([node % width, node // width], dim=1).double(),
        provenance=_PROVENANCE,
    )


def _streets(edges: int, width: int) -> Tensor:
    """Join each node to the one a row before it, then to the one before it in its row."""
    target = torch.arange(edges + 1).repeat_interleave(2)
    along = torch.arange(len(target)) % 2 == 1
    source = torch.where(along, target - 1, target - width)
    exists = torch.where(along, target % width > 0, source >= 0)
    return torch.stack([source, target])[:, exists][:, :edges]


def _series(steps: int, count: int, periodic: float, generator: torch.Generator) -> Tensor:
    drift = torch.randn(steps + 3, count, generator=generator, dtype=torch.float64)
    (level, cosine, sine), drift = drift[:3], drift[3:]
    memory = math.exp(-1 / _HOURS_A_DAY)
    for step in range(1, steps):
        drift[step] = memory * drift[step - 1] + math.sqrt(1 - memory**2) * drift[step]
    angle = torch.arange(steps, dtype=torch.float64)[:, None] * 2 * math.pi / _HOURS_A_DAY
    wave = angle.cos() * cosine + angle.sin() * sine
    return torch.add(drift + level, wave, alpha=periodic) / 2
