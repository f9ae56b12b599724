"""The inputs of ``FlowNet``'s layers: one time step of flows, and what is plain from the graph."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.models.flow_net.graph import IN_LINE, TWINS, Adjacency
from torch_gtsp.topology import CellComplex

SIGNED_INPUTS, UNSIGNED_INPUTS, NODE_INPUTS = 3, 8, 11
_SMALL = 0.02  # flows below this share of the typical size all count as about zero
_USUAL = 0.7  # the mean of skewed positive flows whose root mean square is one


class Snapshot:
    """Flows of typical size one, ``[steps, edges, 1]``, in which each step stands by itself.

    Args:
        X: The graph.
        values: The flows, with NaN in the gaps.
        guess: What other steps say of each flow, or NaN.
        directed: For each edge, whether its direction means something.
        interior: For each node, whether ``X`` has all of its edges.

    Attributes:
        start: The flows, with a first guess in the gaps.
        kind: The kind of each of the adjacency's pairs. Without directions, all that meet at a
            node are in line.
        coefficients: The signs with which each pair's flows add up to their difference.
    """

    def __init__(
        self, X: CellComplex, values: Tensor, guess: Tensor, directed: Tensor, interior: Tensor
    ) -> None:
        self.X, self.known, self.directed = X, values.isfinite(), directed
        self.one_way, self.interior = directed[:, None].to(values), interior[:, None].to(values)
        self.start = values.where(self.known, guess.where(guess.isfinite(), _USUAL * self.one_way))
        self.adjacency = near = Adjacency.of(X)
        one_way = directed[near.pairs[0]]
        self.kind = near.kind.where(one_way | (near.kind == TWINS), IN_LINE)
        self.coefficients = torch.stack([torch.ones_like(near.sign), -near.sign.where(~one_way, 1)])
        tail = X.edge_index[0]
        self._twin_sign = torch.where(directed | (tail == tail[near.twin]), 1, -1)[:, None]
        twinned = (near.twin != torch.arange(len(tail), device=X.device))[:, None].to(values)
        seen, guessed = self.known.to(values), (guess.isfinite() & ~self.known).to(values)
        size = seen * self.start.abs().asinh()
        self._edges = _beside(2 * seen - 1, guessed, twinned, (values == 0).to(values), size)

        self._boundary, self._star = boundary, star = X.incidence(1), X.incidence(1).abs()
        self._degree = degree = (star @ torch.ones_like(twinned)).clamp_min(1)
        inward = boundary @ self.one_way / degree
        gaps, inward_gaps = star @ (1 - seen), boundary @ ((1 - seen) * self.one_way)
        self._nodes = _beside(
            degree.log() - 1,
            (star @ (1 - twinned / 2) <= 1).to(values),  # a dead end
            star @ twinned / degree,
            inward,
            (inward.abs() == 1).to(values),  # a pure source or sink
            1 - self.interior,
            2 / (2 + gaps + inward_gaps),
            2 / (2 + gaps - inward_gaps),
        )

    def edge_inputs(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The signed and the unsigned inputs of each edge, if the flows are ``y``."""
        excess, size = (y - self._twin_sign * y[:, self.adjacency.twin]).asinh(), y.abs()
        signed = _beside(y.asinh(), (10 * y).tanh(), excess)
        return signed, _beside(self._edges, (size + _SMALL).log() / 2, size.asinh(), excess.abs())

    def node_inputs(self, y: Tensor, h: Tensor) -> Tensor:
        """The inputs of each node: the hidden state ``h`` of its edges, and its balance."""
        through = self._star @ y.abs() + _SMALL
        imbalance = 2 * (self._boundary @ y) / through
        pooled = _beside(self._star @ h, self._boundary @ (h * self.one_way)) / self._degree
        return _beside(pooled, self._nodes, through.log() / 2, imbalance, imbalance.abs())

    def around(self, h: Tensor, nodes: Tensor) -> Tensor:
        """Each edge's hidden state beside those of its twin and of its ends."""
        ends = self._star.T @ nodes / 2, self.one_way * (self._boundary.T @ nodes)
        return _beside(h, h[:, self.adjacency.twin], *ends)


def _beside(*parts: Tensor) -> Tensor:
    rows = max(parts, key=Tensor.dim).shape[:-1]
    return torch.cat([part.expand(*rows, -1) for part in parts], -1)
