"""Whole edges as a format 1 checkpoint fills them. Nothing here is trained, and none may change."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.models.baselines import SIMPLE_METHODS
from torch_gtsp.models.stacking import Stacking
from torch_gtsp.models.votes import CandidateClassifier, Candidates
from torch_gtsp.nn import HodgeSolve, QuadraticTerm
from torch_gtsp.topology import CellComplex

_OURS = "learned regulariser"
_ROUNDS, _WIDTH, _KINDS = 3, 16, 4
_REACH = 8  # partners that an edge gets on each side at a node
_HUB = 64  # nodes of a higher degree don't conserve flow


class Format1Stage(nn.Module):
    """Stands in for ``SpatialStage``, with the state that release 0.1.0 stored."""

    steps, checks = 0, False
    potentials: Tensor
    twinned: Tensor
    voting: Tensor
    spread: Tensor

    def __init__(self, flows: Flows) -> None:
        super().__init__()
        self.graph = _Graph(flows.edge_index)
        self.checked, self.twin = _LevelAndChange(), _LevelAndChange()
        self.votes, self.blend = CandidateClassifier(), Stacking({_OURS: 1.0})
        for name in ("potentials", "twinned", "voting"):
            self.register_buffer(name, torch.tensor(False))
        self.register_buffer("hits", torch.zeros(2))
        self.register_buffer("spread", torch.tensor(1.0, dtype=torch.float64))

    def fill(self, values: Tensor, flows: Flows) -> Estimate:
        """An estimate of each entry of ``values``, which is ``[edges, steps]``."""
        given = values, self.graph, bool(self.potentials)
        mean, std = self.checked(*given)
        answers = {_OURS: (mean + self.twin(*given)[0]) / 2 if self.twinned else mean}
        table = Flows.from_matrix(values.T, flows.edge_index)
        for name, method in SIMPLE_METHODS.items():
            if self.blend.weight(name):
                answers[name] = method().predict(table).mean.view(-1, len(values)).T
        mean, std = self.blend.mix(answers), self.spread * std
        if self.voting:
            candidates = Candidates.of(self.graph.X, values[:, 0], self.graph.pairs)
            mean = self.votes(candidates, mean[:, 0])[:, None]
        return Estimate(mean, std, mean - NINETY_PERCENT * std, mean + NINETY_PERCENT * std)

    def describe(self) -> list[str]:
        lines = self.blend.describe("whole edge")
        return [*lines[:-1], "Each edge takes a count by vote."] if self.voting else lines


class _Graph:
    """Pairs of touching edges, of four kinds: opposite, head to tail, same tail and same head."""

    def __init__(self, edge_index: Tensor) -> None:
        nodes, ends = edge_index.unique(return_inverse=True)
        keys, by_key = (ends[0] * len(nodes) + ends[1]).sort()

        def find(source: Tensor, target: Tensor) -> Tensor:
            wanted = source * len(nodes) + target
            at = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
            return torch.where(keys[at] == wanted, by_key[at], -1)

        count = ends.shape[1]
        opposite = find(ends[1], ends[0])
        node, by_node = ends.flatten().sort(stable=True)
        slots = torch.cat(
            [
                torch.stack([by_node[:-step], by_node[step:]])[:, node[:-step] == node[step:]]
                for step in range(1, _REACH + 1)
            ],
            dim=1,
        )
        pairs, side = slots % count, slots // count
        far = ends[1 - side, pairs]
        kind = torch.where(side[0] != side[1], 1, 2 + side[0])
        touching = (pairs[0] != pairs[1]) & ~((kind == 1) & (far[0] == far[1]))
        closed = (find(far[0], far[1]) >= 0) | (find(far[1], far[0]) >= 0)
        twins = (opposite > torch.arange(count)).nonzero()[:, 0]
        self.X = CellComplex.from_edge_index(ends)
        self.opposite = opposite.where(opposite >= 0, torch.arange(count))
        self.pairs = torch.cat([torch.stack([twins, opposite[twins]]), pairs[:, touching]], dim=1)
        self.kind = torch.cat([torch.zeros_like(twins), kind[touching]])
        self.junction = torch.cat([ends[0, twins], ends.flatten()[slots[0, touching]]])
        self.closed = torch.cat([torch.zeros_like(twins).bool(), closed[touching]])


class _LevelAndChange(nn.Module):
    """One regulariser for the edges' levels, and one for what a shared shape in time leaves."""

    def __init__(self) -> None:
        super().__init__()
        self.levels, self.changes = _Regulariser(), _Regulariser()

    def forward(self, values: Tensor, graph: _Graph, potentials: bool) -> tuple[Tensor, Tensor]:
        known = values[:, 0].isfinite()

        def size(part: Tensor) -> Tensor:
            return part[known].square().mean().sqrt().clamp_min(1e-100)

        def solve(regulariser: _Regulariser, part: Tensor) -> tuple[Tensor, Tensor]:
            found, log_std = regulariser(part / size(part), known, graph, potentials)
            return size(part) * found, size(part) * log_std.exp()[:, None]

        values = values.where(known[:, None], 0)
        level, shape = values.mean(1, keepdim=True), torch.ones_like(values[:1])
        if values.shape[1] > 1 and level.any():
            shape = level.T @ values / level.square().sum()
        mean, std = (found * shape for found in solve(self.levels, level))
        if (rest := values - level * shape).any():
            change, change_std = solve(self.changes, rest)
            busy = rest[known].square().mean(0).sqrt() / size(rest)
            mean, std = mean + change, std.hypot(change_std * (0.9 * busy + 0.1))
        return mean, std.abs()


class _Regulariser(nn.Module):
    """Rounds of weighted least squares, before each of which a graph network sets the weights."""

    def __init__(self) -> None:
        super().__init__()
        self.edge_in = nn.Linear(8, _WIDTH)
        self.node_in = nn.Linear(2 * _WIDTH + 9, _WIDTH)
        self.edge_mix = nn.Linear(4 * _WIDTH, _WIDTH)
        self.edge_out = nn.ModuleList(nn.Linear(_WIDTH, 4 + _KINDS) for _ in range(_ROUNDS + 1))
        self.node_out = nn.ModuleList(nn.Linear(_WIDTH, 1 + _KINDS) for _ in range(_ROUNDS))
        self.strength = nn.Parameter(torch.zeros(_ROUNDS, 3 + 2 * _KINDS))

    def forward(
        self, values: Tensor, known: Tensor, graph: _Graph, potentials: bool
    ) -> tuple[Tensor, Tensor]:
        usual = values.sum(0) / known.sum().clamp_min(1)
        x, ends, kind = values.where(known[:, None], usual), graph.X.edge_index, graph.kind
        latent = graph.X.num_nodes * potentials
        slopes = torch.cat([torch.arange(len(x))[None], len(x) + ends])
        heights = len(x) + torch.arange(latent)[None]
        for turn, strength in enumerate(4 * self.strength):
            on_edges, on_nodes = self._look(x, known, graph)
            edge, node = self.edge_out[turn](on_edges), self.node_out[turn](on_nodes)
            pair = strength[3 + kind + _KINDS * graph.closed] + node[graph.junction, 1 + kind]
            terms = [QuadraticTerm(graph.pairs, _weight(pair + edge[graph.pairs, 4 + kind].sum(0)))]
            if potentials:
                terms.append(QuadraticTerm(slopes, _weight(strength[1] + edge[:, 0]), (1, 1, -1)))
                terms.append(QuadraticTerm(heights, 1e-4, (1,)))
            x = HodgeSolve()(
                values.where(known[:, None], usual * (1 + edge[:, 2:3]) + edge[:, 3:4] * x),
                graph.X,
                _weight(strength[2] + 2 * edge[:, 1]).masked_fill(known, torch.inf),
                _weight(strength[0] + 2 * node[:, 0]) * (ends.flatten().bincount() <= _HUB),
                terms=terms,
                latent=latent,
            )
        last = self.edge_out[-1](self._look(x, known, graph)[0])
        corrected = x + 0.3 * (last[:, :1] * x + last[:, 1:2] * usual)
        return values.where(known[:, None], corrected), last[:, 2]

    def _look(self, x: Tensor, known: Tensor, graph: _Graph) -> tuple[Tensor, Tensor]:
        """Features of each edge and node, from the flows as they stand."""
        x = x.detach().to(self.strength)
        tail, head = graph.X.edge_index
        level, size = x.mean(1), x.square().mean(1).sqrt()
        two_way = graph.opposite != torch.arange(len(x))
        seen = known.to(x)
        features = [
            level.asinh(),
            (size + 0.02).log() / 2,
            (10 * level).tanh(),
            2 * seen - 1,
            two_way.float(),
            seen * (size == 0),
            seen * level.asinh(),
            _size(x - x[graph.opposite]).asinh(),
        ]
        edges = nn.functional.silu(self.edge_in(torch.stack(features, dim=1)))

        def total(on_edges: Tensor, end: Tensor) -> Tensor:
            return on_edges.new_zeros(graph.X.num_nodes, *on_edges.shape[1:]).index_add(
                0, end, on_edges
            )

        counts = torch.stack([torch.ones_like(seen), 1 - seen, two_way.float(), size], dim=1)
        out, into = total(counts, tail), total(counts, head)
        both = out + into
        imbalance = _size(total(x, head) - total(x, tail))
        features = [
            out[:, 0].log1p() - 1,
            into[:, 0].log1p() - 1,
            (out[:, 0] * into[:, 0] == 0).float(),
            (both[:, 0] - both[:, 2] / 2 <= 1).float(),
            both[:, 2] / both[:, 0],
            1 / (1 + out[:, 1]),
            1 / (1 + into[:, 1]),
            (both[:, 3] + 0.05).log() / 2,
            2 * imbalance / (both[:, 3] + 0.05),
        ]
        pooled = [
            total(edges, tail) / out[:, :1].clamp_min(1),
            total(edges, head) / into[:, :1].clamp_min(1),
        ]
        nodes = nn.functional.silu(
            self.node_in(torch.cat([*pooled, torch.stack(features, dim=1)], dim=1))
        )
        around = torch.cat([edges, edges[graph.opposite], nodes[tail], nodes[head]], dim=1)
        return edges + nn.functional.silu(self.edge_mix(around)), nodes


def _size(x: Tensor) -> Tensor:
    return x.square().mean(1).sqrt()


def _weight(logarithm: Tensor) -> Tensor:
    return (12 * (logarithm / 12).tanh()).exp().double()
