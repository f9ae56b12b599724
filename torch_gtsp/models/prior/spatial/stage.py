"""Fills edges that are never observed, from the other edges, and checks itself as it does."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torch_gtsp.data.flows import Flows
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.models.baselines import simple_methods
from torch_gtsp.models.prior.adjacency import Neighbourhoods, Subgraph
from torch_gtsp.models.prior.spatial.levels import FEW, LevelAndChange
from torch_gtsp.models.prior.spatial.votes import CandidateClassifier, Candidates
from torch_gtsp.models.prior.stacking import Stacking, calibration
from torch_gtsp.topology import CellComplex

_OURS = "learned regulariser"
_PIECE = 3000  # larger networks are trained on pieces of this many edges
_FOLDS = 3


class SpatialStage(nn.Module):
    """The snapshot prior and the simple methods, blended; or for counts that repeat, a vote.

    Args:
        X: The network.
        values: The flows to learn from, ``[edges, snapshots]``, with NaN rows for unknown edges.
        signal: The kind of value. Counts in a single snapshot get a vote.
    """

    potentials: Tensor
    twinned: Tensor
    voting: Tensor
    hits: Tensor
    spread: Tensor

    def __init__(self, X: CellComplex, values: Tensor, signal: str) -> None:
        super().__init__()
        self.X, self.values, self.known = X, values, values[:, 0].isfinite()
        self.checked, self.twin = LevelAndChange(), LevelAndChange()
        self.votes, self.blend = CandidateClassifier(), Stacking({_OURS: 1.0})
        self.register_buffer("potentials", torch.tensor(False))
        self.register_buffer("twinned", torch.tensor(False))
        self.register_buffer("voting", torch.tensor(False))
        self.register_buffer("hits", torch.zeros(2))
        self.register_buffer("spread", torch.tensor(1.0, dtype=torch.float64))
        known = self.known.nonzero()[:, 0]
        self.steps = 0 if len(known) < 4 else 250
        if signal == "ratio" or not self.steps:
            self.blend.settle_on("curl-free" if signal == "ratio" else "line graph")
        if not self.steps:
            return
        random = np.random.default_rng(0)
        self.held_out = known[random.permutation(len(known))[: min(-(-len(known) // 7), 2000)]]
        # Held-out edges help to fill others, but are never what the loss asks for.
        self.asked = self.known.index_fill(0, self.held_out, False)
        # A small network can't spare them, so a twin learns from all, and the two are averaged.
        self.twinned.fill_(len(known) < FEW)
        self.potentials.fill_(_looks_like_a_gradient(X, values, self.known))
        votes = signal == "count" and values.shape[1] == 1
        self.candidates = self._candidates(values) if votes else None
        self.pieces = [self.subgraph]
        if len(values) > 1.5 * _PIECE:
            near, starts = Neighbourhoods(X), random.choice(known.numpy(), 24)
            found = (near.around(start, _PIECE, random) for start in starts)
            self.pieces = [Subgraph.of(X, torch.from_numpy(edges)) for edges in found]

    @cached_property
    def subgraph(self) -> Subgraph:
        return Subgraph.of(self.X)

    def loss(self, generator: torch.Generator) -> Tensor:
        subgraph = self.pieces[int(torch.randint(len(self.pieces), (), generator=generator))]
        loss = self.checked.loss(
            self.values, self.asked, subgraph, bool(self.potentials), generator
        )
        if self.twinned:
            loss = loss + self.twin.loss(
                self.values, self.known, subgraph, bool(self.potentials), generator
            )
        if self.candidates is not None:
            loss = loss + self.votes.loss(self.candidates, self.values[:, 0], self.asked)
        return loss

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
        if self.candidates is not None:
            voted = self.votes(
                self.candidates, values[:, 0].index_copy(0, self.held_out, found[:, 0])
            )
            voted = voted[self.held_out, None]
            steps = values[self.known].unique().diff()
            step = steps.min() if len(steps) else 1.0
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
            filled = self.votes(self._candidates(values), filled[:, 0])[:, None]
        return filled, self.spread * deviation

    def describe(self) -> list[str]:
        lines = self.blend.describe("whole edge")
        if self.voting:
            lines[-1] = (
                f"The counts repeat, so each edge takes a value from around it by vote: "
                f"{self.hits[0]:.0%} exactly right, against {self.hits[1]:.0%} by least squares."
            )
        return lines

    def _answers(self, values: Tensor, checking: bool) -> tuple[dict[str, Tensor], Tensor]:
        subgraph, potentials = self.subgraph, bool(self.potentials)
        filled, deviation = self.checked(values, subgraph, potentials)
        if self.twinned and not checking:
            filled = (filled + self.twin(values, subgraph, potentials)[0]) / 2
        answers = {_OURS: filled}
        flows = Flows.from_matrix(values.T, self.X.edge_index)
        for name, method in simple_methods(flows).items():
            in_time = name in ("linear interpolation", "time of day")
            if not in_time and (checking or self.blend.weight(name)):
                answers[name] = method.predict(flows).mean.view(-1, len(values)).T
        return answers, deviation

    def _candidates(self, values: Tensor) -> Candidates:
        X = CellComplex.from_edge_index(self.X.edge_index, fill_triangles=True)
        return Candidates.of(X, values[:, 0])


def _looks_like_a_gradient(X: CellComplex, values: Tensor, known: Tensor) -> bool:
    """Whether the known flows add up to far less around cycles than random ones of their size."""
    seen = CellComplex.from_edge_index(X.edge_index[:, known])
    flows = values[known][:, :: 1 + values.shape[1] // 16]
    signs = torch.randn(flows.shape, generator=torch.Generator().manual_seed(0)).sign()
    real, shuffled = hodge_decompose(torch.stack([flows, flows * signs]), seen).harmonic
    return bool(shuffled.norm() > 1e-6 * flows.norm() and real.norm() < 0.5 * shuffled.norm())
