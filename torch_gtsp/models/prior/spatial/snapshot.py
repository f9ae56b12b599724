"""Edges that were never observed: the learning problem with a regulariser that a network sets."""

from __future__ import annotations

import torch
from scipy.sparse import diags_array
from torch import Tensor, nn

from torch_gtsp.linalg.solve import cholesky, conjugate_gradient, factors_cheaply, implicit_solve
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.models.prior.adjacency import PAIR_KINDS, Subgraph

_HUB = 64  # conservation at a node costs the square of its degree, so larger nodes go without


class SnapshotPrior(nn.Module):
    """Fills whole edges by weighted least squares, in a few rounds.

    The regulariser penalises divergence at each node, the difference between touching edges,
    the distance from a gradient, and the distance from a prior mean. Before each round a small
    graph network looks at the last answer and sets the weight of every single term. So it can
    learn which nodes are sources, that errors grow with the flow, and that flows stay positive.
    """

    def __init__(self) -> None:
        super().__init__()
        rounds, width = 3, 16
        self.edge_in = nn.Linear(8, width)
        self.node_in = nn.Linear(2 * width + 9, width)
        self.edge_mix = nn.Linear(4 * width, width)
        self.edge_out = nn.ModuleList(nn.Linear(width, 4 + PAIR_KINDS) for _ in range(rounds + 1))
        self.node_out = nn.ModuleList(nn.Linear(width, 1 + PAIR_KINDS) for _ in range(rounds))
        for layer in (*self.edge_out, *self.node_out):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)
        # Log weights: divergence, gradient, prior mean, then each kind of pair, open and closed.
        start = torch.tensor([1.5, 0.0, -3.0, -1.0, -3.0, -4.0, -4.0, -1.0, -3.0, -4.0, -4.0])
        self.strength = nn.Parameter(start.repeat(rounds, 1) / 4)

    def forward(
        self, values: Tensor, known: Tensor, subgraph: Subgraph, potentials: bool
    ) -> tuple[Tensor, Tensor]:
        """Fill ``[edges, snapshots]`` where not ``known``. Also gives each edge's log deviation."""
        values = values.where(known[:, None], 0)
        usual = values.sum(0) / known.sum().clamp_min(1)
        x = values.where(known[:, None], usual)
        system = _System(subgraph, known, potentials)
        for turn, strength in enumerate(4 * self.strength):
            on_edges, on_nodes = self._look(x, known, subgraph)
            edge, node = self.edge_out[turn](on_edges), self.node_out[turn](on_nodes)
            first, second = subgraph.pairs
            kind = subgraph.kind
            pair = (
                strength[3 + kind + PAIR_KINDS * subgraph.closed]
                + node[subgraph.junction, 1 + kind]
            )
            pair = pair + edge[first, 4 + kind] + edge[second, 4 + kind]
            mean = usual * (1 + edge[:, 2:3]) + edge[:, 3:4] * x
            logs = (
                strength[0] + 2 * node[:, 0],
                pair,
                strength[1] + edge[:, 0],
                strength[2] + 2 * edge[:, 1],
            )
            x = system.solve(
                values, mean, *((12 * (log / 12).tanh()).exp().double() for log in logs)
            )
        last = self.edge_out[-1](self._look(x, known, subgraph)[0])
        return values.where(
            known[:, None], x + 0.3 * (last[:, :1] * x + last[:, 1:2] * usual)
        ), last[:, 2]

    def penalty(self) -> Tensor:
        """The squared size of the network's weights."""
        return torch.stack(
            [m.weight.square().sum() for m in self.modules() if isinstance(m, nn.Linear)]
        ).sum()

    def _look(self, x: Tensor, known: Tensor, subgraph: Subgraph) -> tuple[Tensor, Tensor]:
        """Features of each edge and node, from the flows as they stand."""
        x = x.detach().float()
        tail, head = subgraph.ends
        level, size = x.mean(1), x.square().mean(1).sqrt()
        two_way = subgraph.opposite != torch.arange(len(x))
        seen = known.float()
        features = [
            level.asinh(),
            (size + 0.02).log() / 2,
            (10 * level).tanh(),
            2 * seen - 1,
            two_way.float(),
            seen * (size == 0),
            seen * level.asinh(),
            _size(x - x[subgraph.opposite]).asinh(),
        ]
        edges = nn.functional.silu(self.edge_in(torch.stack(features, dim=1)))

        def total(on_edges: Tensor, end: Tensor) -> Tensor:
            return on_edges.new_zeros(len(subgraph.whole), *on_edges.shape[1:]).index_add(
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
        around = torch.cat([edges, edges[subgraph.opposite], nodes[tail], nodes[head]], dim=1)
        return edges + nn.functional.silu(self.edge_mix(around)), nodes


def _size(x: Tensor) -> Tensor:
    return x.square().mean(1).sqrt()


class _System:
    """The regulariser's terms as rows of a matrix, whose columns are edges and then potentials."""

    def __init__(self, subgraph: Subgraph, known: Tensor, potentials: bool) -> None:
        edges, nodes = len(known), len(subgraph.whole)
        tail, head = subgraph.ends
        self.hidden = (~known).nonzero()[:, 0]
        self.pairs = (~known[subgraph.pairs].all(0)).nonzero()[:, 0]
        self.potentials = potentials
        self.conserving = subgraph.whole & (subgraph.ends.flatten().bincount() <= _HUB)
        every = torch.arange(edges)
        pair_rows = nodes + torch.arange(len(self.pairs))
        entries: list[tuple[Tensor, Tensor, float]] = [
            (head[self.conserving[head]], every[self.conserving[head]], 1.0),
            (tail[self.conserving[tail]], every[self.conserving[tail]], -1.0),
            (pair_rows, subgraph.pairs[0, self.pairs], 1.0),
            (pair_rows, subgraph.pairs[1, self.pairs], -1.0),
        ]
        height = nodes + len(self.pairs)
        if potentials:
            entries += [
                (height + every, every, 1.0),
                (height + every, edges + head, -1.0),
                (height + every, edges + tail, 1.0),
            ]
            height += edges
        rows = torch.cat([row for row, _, _ in entries])
        columns = torch.cat([column for _, column, _ in entries])
        signs = torch.cat([torch.full((len(row),), sign).double() for row, _, sign in entries])
        free = torch.cat([~known, torch.ones(nodes * potentials, dtype=torch.bool)])
        loose = free[columns]
        self.free = SparseMatrix.from_entries(
            rows[loose],
            (free.cumsum(0) - 1)[columns[loose]],
            signs[loose],
            (height, int(free.sum())),
        )
        self.fixed = SparseMatrix.from_entries(
            rows[~loose], columns[~loose], signs[~loose], (height, edges)
        )
        self.matrix = self.free.to_scipy()
        self.direct: bool | None = None

    def solve(
        self,
        values: Tensor,
        mean: Tensor,
        divergence: Tensor,
        pair: Tensor,
        gradient: Tensor,
        ridge: Tensor,
    ) -> Tensor:
        weights = torch.cat(
            [divergence, pair[self.pairs], gradient[: len(values) * self.potentials]]
        )[:, None]
        spare = self.free.shape[1] - len(self.hidden)
        ridge = torch.cat([ridge[self.hidden], ridge.new_full((spare,), 1e-4)])[:, None]
        pull = ridge * nn.functional.pad(mean[self.hidden], (0, 0, 0, spare))
        normal = self.matrix.T @ diags_array(weights[:, 0].detach().numpy()) @ self.matrix
        normal = normal + diags_array(ridge[:, 0].detach().numpy())
        if self.direct is None:
            self.direct = factors_cheaply(normal)

        def multiply(u: Tensor) -> Tensor:
            return self.free.T @ (weights * (self.free @ u)) + ridge * u

        def iterate(b: Tensor) -> Tensor:
            diagonal = torch.from_numpy(normal.diagonal())[:, None]
            return conjugate_gradient(
                multiply, b, precondition=lambda r: r / diagonal, tolerance=1e-7
            )[0]

        right = pull - self.free.T @ (weights * (self.fixed @ values))
        solution = implicit_solve(multiply, right, cholesky(normal) if self.direct else iterate)
        return values.index_copy(0, self.hidden, solution[: len(self.hidden)])
