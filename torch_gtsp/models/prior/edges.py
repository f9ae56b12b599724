"""Fills edges that are never observed, from the other edges, and checks itself as it does."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from torch_gtsp.data.flows import Flows
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.models.prior.blend import Blend, calibration
from torch_gtsp.models.prior.network import Neighbourhoods, Network
from torch_gtsp.models.prior.snapshot import SnapshotPrior
from torch_gtsp.models.prior.votes import Ballot, Votes
from torch_gtsp.models.simple import simple_methods
from torch_gtsp.topology import CellComplex

_OURS = "learned regulariser"
_PIECE = 3000  # larger networks are trained on pieces of this many edges
_SNAPSHOTS = 16
_FOLDS = 3
_FEW = 400  # with fewer edges to learn from, the graph network is held ever closer to zero


class EdgeFiller(nn.Module):
    """The snapshot prior and the simple methods, blended; or for counts that repeat, a vote.

    Args:
        X: The network.
        values: The flows to learn from, ``[edges, snapshots]``, with NaN rows for unknown edges.
        counts: Whether to try a vote. It needs a single snapshot.
    """

    potentials: Tensor
    voting: Tensor
    hits: Tensor
    spread: Tensor

    def __init__(self, X: CellComplex, values: Tensor, counts: bool) -> None:
        super().__init__()
        self.X, self.values, self.known = X, values, values[:, 0].isfinite()
        self.levels, self.changes = SnapshotPrior(), SnapshotPrior()
        self.votes, self.blend = Votes(), Blend({_OURS: 1.0})
        self.register_buffer("potentials", torch.tensor(False))
        self.register_buffer("voting", torch.tensor(False))
        self.register_buffer("hits", torch.zeros(2))
        self.register_buffer("spread", torch.tensor(1.0, dtype=torch.float64))
        known = self.known.nonzero()[:, 0]
        self.steps = 0 if len(known) < 4 else 250
        if not self.steps:
            self.blend.settle_on("line graph")
            return
        self.parts = _split(values, self.known)
        random = np.random.default_rng(0)
        self.held_out = known[random.permutation(len(known))[: min(-(-len(known) // 7), 2000)]]
        # Held-out edges help to fill others, but are never what the loss asks for.
        self.asked = self.known.index_fill(0, self.held_out, False)
        self.potentials.fill_(_looks_like_a_gradient(X, values, self.known))
        self.ballot = self._ballot(values) if counts and values.shape[1] == 1 else None
        self.pieces = [Network.of(X)]
        if len(values) > 1.5 * _PIECE:
            near, starts = Neighbourhoods(X), random.choice(known.numpy(), 24)
            found = (near.around(start, _PIECE, random) for start in starts)
            self.pieces = [Network.of(X, torch.from_numpy(edges)) for edges in found]

    def loss(self, generator: torch.Generator) -> Tensor:
        """Hide a few more edges, fill them, and compare."""
        network = self.pieces[int(torch.randint(len(self.pieces), (), generator=generator))]
        columns = torch.randperm(self.values.shape[1], generator=generator)[:_SNAPSHOTS]
        asked = self.asked[network.edges]
        lots = torch.rand(len(asked), generator=generator).where(asked, 2)
        hidden = asked & (lots <= lots.min().clamp_min(0.18))
        known = self.known[network.edges] & ~hidden
        hidden &= network.whole[network.ends].all(0)
        level, _, rest = self.parts
        parts = [(self.levels, level)] + [(self.changes, rest[:, columns])] * bool(rest.any())
        losses, examples = [], int(self.asked.sum())
        for prior, part in parts:
            values = part[network.edges] / _size(part[self.known])
            filled, log_deviation = prior(values, known, network, bool(self.potentials))
            squares = (filled[hidden] - values[hidden]).square().mean(1) + 1e-12
            doubt = squares.detach().sqrt() * (-log_deviation[hidden]).exp() + log_deviation[hidden]
            count = hidden.sum().clamp_min(1)
            fit = (squares.sum() / count + 1e-12).log() + 0.1 * doubt.sum() / count
            losses.append(fit + prior.penalty() * (1 + _FEW / examples) / examples)
        if self.ballot is not None:
            losses.append(self.votes.loss(self.ballot, self.values[:, 0], self.asked).double())
        return torch.stack(losses).sum()

    def check(self, values: Tensor) -> None:
        """Set the blend from how each method does on the held-out edges of ``values``."""
        if not self.steps:
            return
        values = values[:, :: 1 + values.shape[1] // 200]
        folds = [fold for fold in self.held_out.tensor_split(_FOLDS) if len(fold)]
        trials = [self._answers(values.index_fill(0, fold, torch.nan), True) for fold in folds]

        def held_out(tables: list[Tensor]) -> Tensor:
            return torch.cat([table[fold] for table, fold in zip(tables, folds, strict=True)])

        truth = values[self.held_out]
        answers = {name: held_out([trial[0][name] for trial in trials]) for name in trials[0][0]}
        self.blend.fit(answers, truth)
        found = self.blend.mix(answers)
        if self.ballot is not None:
            voted = self.votes(self.ballot, values[:, 0].index_copy(0, self.held_out, found[:, 0]))
            voted = voted[self.held_out, None]
            step = (
                values[self.known].unique().diff().min()
                if self.ballot.value.unique().numel() > 1
                else 1.0
            )
            self.hits[:] = torch.stack(
                [((x - truth).abs() < step / 2).float().mean() for x in (voted, found)]
            )
            self.voting.fill_(self.hits[0] > self.hits[1].clamp_min(0.5))
        self.spread.fill_(calibration(found - truth, held_out([trial[1] for trial in trials])))

    def fill(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """``values`` with its NaN rows filled, and the standard deviation of each entry."""
        answers, deviation = self._answers(values, False)
        filled = self.blend.mix(answers)
        if self.voting:
            filled = self.votes(self._ballot(values), filled[:, 0])[:, None]
        return filled, self.spread * deviation

    def describe(self) -> list[str]:
        lines = self.blend.describe("whole edges")
        if self.voting:
            lines[-1] = (
                f"The counts repeat, so each edge takes a value from around it by vote: "
                f"{self.hits[0]:.0%} exactly right, against {self.hits[1]:.0%} by least squares."
            )
        return lines

    def _answers(self, values: Tensor, every: bool) -> tuple[dict[str, Tensor], Tensor]:
        known = values[:, 0].isfinite()
        network = Network.of(self.X)

        def solve(prior: SnapshotPrior, part: Tensor) -> tuple[Tensor, Tensor]:
            size = _size(part[known])
            found, log_deviation = prior(part / size, known, network, bool(self.potentials))
            return size * found, size * log_deviation.exp()[:, None]

        level, shape, rest = _split(values, known)
        filled, deviation = (found * shape for found in solve(self.levels, level))
        if rest.any():
            change, doubt = solve(self.changes, rest)
            busy = rest[known].square().mean(0).sqrt() / _size(rest[known])
            filled, deviation = filled + change, deviation.hypot(doubt * (0.9 * busy + 0.1))
        answers = {_OURS: filled}
        flows = Flows.from_matrix(values.T, self.X.edge_index)
        for name, method in simple_methods(flows).items():
            in_time = name in ("linear interpolation", "time of day")
            if not in_time and (every or self.blend.weight(name)):
                answers[name] = method.predict(flows).mean.view(-1, len(values)).T
        return answers, deviation.abs()

    def _ballot(self, values: Tensor) -> Ballot:
        X = CellComplex.from_edge_index(self.X.edge_index, fill_triangles=True)
        return Ballot.of(X, values[:, 0])


def _split(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each edge's level, the shape in time that the levels share, and what that leaves.

    The two parts need different regularisers: opposite lanes have like levels but unlike rushes.
    """
    values = values.where(known[:, None], 0)
    level = values.mean(1, keepdim=True)
    if values.shape[1] == 1 or not level.any():
        return level, torch.ones_like(values[:1]), values - level
    shape = level.T @ values / level.square().sum()
    return level, shape, values - level * shape


def _size(values: Tensor) -> Tensor:
    return values.square().mean().sqrt().clamp_min(1e-100)


def _looks_like_a_gradient(X: CellComplex, values: Tensor, known: Tensor) -> bool:
    """Whether the known flows add up to far less around cycles than random ones of their size."""
    seen = CellComplex.from_edge_index(X.edge_index[:, known])
    flows = values[known][:, :: 1 + values.shape[1] // _SNAPSHOTS]
    signs = torch.randn(flows.shape, generator=torch.Generator().manual_seed(0)).sign()
    real, shuffled = hodge_decompose(torch.stack([flows, flows * signs]), seen).harmonic
    return bool(shuffled.norm() > 1e-6 * flows.norm() and real.norm() < 0.5 * shuffled.norm())
