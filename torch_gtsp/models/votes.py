"""Counts that repeat: an edge takes one of the values around it, chosen by a learned vote."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_gtsp.models.flow_net.graph import Adjacency
from torch_gtsp.topology import CellComplex

_FEATURES, _WIDTH = 22, 24


@dataclass(frozen=True)
class Candidates:
    """The values that each edge might take, one a row. No row looks at its edge's own value."""

    edge: Tensor
    value: Tensor
    features: Tensor

    @classmethod
    def of(cls, X: CellComplex, values: Tensor, pairs: Tensor | None = None) -> Candidates:
        """The values, NaN where unknown, in each edge's triangles and on edges paired with it."""
        pairs = Adjacency.of(X).pairs if pairs is None else pairs
        X = CellComplex.from_edge_index(X.edge_index, fill_triangles=True)
        known = values.isfinite()
        levels, place = values[known].unique(return_inverse=True)
        count = len(levels)
        level = torch.full((len(values),), -1).masked_scatter(known, place)
        sides = X.incidence(2).T.columns.view(-1, 3)
        orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]]
        edge, voter, third = sides[:, orders].flatten(0, 1).T
        edge, voter, third = (column[known[voter]] for column in (edge, voter, third))
        asker, neighbour = torch.cat([pairs, pairs.flip(0)], dim=1)
        touching = (asker * count + level[neighbour])[known[neighbour]]
        keys, row = torch.cat([edge * count + level[voter], touching]).unique(return_inverse=True)
        owner, option = keys // count, keys % count
        # A vote through a triangle is of four kinds: the third side is less, equal, more, unknown.
        kind = torch.where(known[third], 1 + (level[third] - level[voter]).sign(), 3)
        votes = (4 * row[: len(edge)] + kind).bincount(minlength=4 * len(keys)).view(-1, 4).float()
        totals = votes.new_zeros(len(values), 4).index_add_(0, owner, votes)[owner]
        ends = X.edge_index[:, owner]
        held = (X.edge_index[:, known] * count + place).flatten().sort().values

        def between(low: Tensor, high: Tensor) -> Tensor:
            """How many other edges at each end have a level from ``low`` up to before ``high``."""
            first, last = (torch.searchsorted(held, ends * count + at) for at in (low, high))
            return (last - first - ((low <= level[owner]) & (level[owner] < high)).long()).float()

        same, less = between(option, option + 1), between(option * 0, option)
        degree = between(option * 0, option * 0 + count)
        at_ends = [
            same.log1p(),
            same / degree.clamp_min(1),
            less / degree.clamp_min(1),
            degree.log1p(),
        ]
        lesser_end_first = degree.argsort(dim=0, stable=True)
        features = [
            votes.log1p(),
            votes / totals.clamp_min(1),
            totals.log1p(),
            *(feature.gather(0, lesser_end_first).T for feature in at_ends),
            same.amin(0).sign()[:, None],
            (votes.sum(1) / totals.sum(1).clamp_min(1))[:, None],
        ]
        return cls(owner, levels[option], torch.cat(features, dim=1))


class CandidateClassifier(nn.Module):
    """Scores each candidate value by who holds it: the edge's triangles, and its two ends."""

    def __init__(self) -> None:
        super().__init__()
        self.score = nn.Sequential(nn.Linear(_FEATURES, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 1))

    def loss(self, candidates: Candidates, values: Tensor, asked: Tensor) -> Tensor:
        """Cross entropy on the asked edges whose true value is among their candidates."""
        right = candidates.value == values[candidates.edge]
        possible = torch.zeros_like(asked).index_fill_(0, candidates.edge[right], True) & asked
        rows = possible[candidates.edge]
        scores, edge = self._scores(candidates.features[rows]), candidates.edge[rows]
        totals = scores.new_zeros(len(values)).index_add(0, edge, scores.exp())[possible]
        size = torch.stack([weight.square().sum() for weight in self.parameters()]).sum()
        fit = totals.log().sum() - scores[right[rows]].sum()
        return (fit + 0.2 * size) / possible.sum().clamp_min(1)

    def forward(self, candidates: Candidates, otherwise: Tensor) -> Tensor:
        """The winning value on each edge that has candidates."""
        scores = self._scores(candidates.features)
        best = scores.new_full((len(otherwise),), -torch.inf).scatter_reduce(
            0, candidates.edge, scores, "amax"
        )
        wins = scores == best[candidates.edge]
        return otherwise.scatter_reduce(
            0, candidates.edge[wins], candidates.value[wins], "amin", include_self=False
        )

    def _scores(self, features: Tensor) -> Tensor:
        scores: Tensor = self.score(features.to(next(self.parameters())))[:, 0]
        return 30 * (scores / 30).tanh()
