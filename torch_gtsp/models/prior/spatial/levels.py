"""Whole edges over time, as a level and the changes about it, each under its own regulariser."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.models.prior.adjacency import Subgraph
from torch_gtsp.models.prior.spatial.snapshot import SnapshotPrior

FEW = 400  # with fewer edges to learn from, the graph network is held ever closer to zero
_SNAPSHOTS = 16


class LevelAndChange(nn.Module):
    """Two snapshot priors, since opposite lanes, say, have like levels but unlike rush hours.

    Values are ``[edges, snapshots]``, with NaN rows for unknown edges. One snapshot is all level.
    """

    def __init__(self) -> None:
        super().__init__()
        self.levels, self.changes = SnapshotPrior(), SnapshotPrior()

    def forward(
        self, values: Tensor, subgraph: Subgraph, potentials: bool
    ) -> tuple[Tensor, Tensor]:
        """The filled values, and their standard deviations up to a common factor."""
        known = values[:, 0].isfinite()

        def solve(prior: SnapshotPrior, part: Tensor) -> tuple[Tensor, Tensor]:
            size = _size(part[known])
            found, log_deviation = prior(part / size, known, subgraph, potentials)
            return size * found, size * log_deviation.exp()[:, None]

        level, shape, rest = _split(values, known)
        filled, deviation = (found * shape for found in solve(self.levels, level))
        if rest.any():
            change, spread = solve(self.changes, rest)
            busy = rest[known].square().mean(0).sqrt() / _size(rest[known])
            filled, deviation = filled + change, deviation.hypot(spread * (0.9 * busy + 0.1))
        return filled, deviation.abs()

    def loss(
        self,
        values: Tensor,
        asked: Tensor,
        subgraph: Subgraph,
        potentials: bool,
        generator: torch.Generator,
    ) -> Tensor:
        """Hide a few of the ``asked`` edges in ``subgraph``, fill them, and compare."""
        examples, known = int(asked.sum()), values[:, 0].isfinite()
        level, _, rest = _split(values, known)
        columns = torch.randperm(values.shape[1], generator=generator)[:_SNAPSHOTS]
        parts = [(self.levels, level)] + [(self.changes, rest[:, columns])] * bool(rest.any())
        asked = asked[subgraph.edges]
        lots = torch.rand(len(asked), generator=generator).where(asked, 2)
        hidden = asked & (lots <= lots.min().clamp_min(0.18))
        given = known[subgraph.edges] & ~hidden
        hidden &= subgraph.whole[subgraph.ends].all(0)
        count, losses = hidden.sum().clamp_min(1), []
        for prior, part in parts:
            truth = part[subgraph.edges] / _size(part[known])
            filled, log_deviation = prior(truth, given, subgraph, potentials)
            squares = (filled[hidden] - truth[hidden]).square().mean(1) + 1e-12
            std_loss = (
                squares.detach().sqrt() * (-log_deviation[hidden]).exp() + log_deviation[hidden]
            )
            fit = (squares.sum() / count + 1e-12).log() + 0.1 * std_loss.sum() / count
            losses.append(fit + prior.penalty() * (1 + FEW / examples) / examples)
        return torch.stack(losses).sum()


def _split(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each edge's level, the shape in time that the levels share, and what that leaves."""
    values = values.where(known[:, None], 0)
    level = values.mean(1, keepdim=True)
    if values.shape[1] == 1 or not level.any():
        return level, torch.ones_like(values[:1]), values - level
    shape = level.T @ values / level.square().sum()
    return level, shape, values - level * shape


def _size(values: Tensor) -> Tensor:
    return values.square().mean().sqrt().clamp_min(1e-100)
