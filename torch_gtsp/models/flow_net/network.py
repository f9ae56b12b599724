"""The layers of ``FlowNet``: messages between edges, then a solve with the weights they set."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torch_gtsp.models.flow_net.graph import PAIR_KINDS
from torch_gtsp.models.flow_net.snapshot import (
    NODE_INPUTS,
    SIGNED_INPUTS,
    UNSIGNED_INPUTS,
    Snapshot,
)
from torch_gtsp.nn import HodgeConv, HodgeSolve, QuadraticTerm

# Before training, flow is mostly conserved and somewhat like its twin's. These are the logarithms
# of the weights on divergence, on the prior mean, on a reading, and on each kind of pair.
_FIRST_WEIGHTS = 1.5, -3.0, 4.0, -1.0, -3.0, -4.0, -4.0
_PACE = 4.0  # those logarithms have far to go, so they move this much faster than other parameters
_LOG_LIMIT = 12.0  # weights further apart than twice this would cost the solve its accuracy
_CORRECTION = 0.3  # scales the last layer, so that training leans on the solves first


class SolveNetwork(nn.Module):
    """Rounds of message passing and solving. The rounds share all but their output layers."""

    def __init__(self, channels: int, rounds: int) -> None:
        super().__init__()
        self.edge_in = nn.Linear(UNSIGNED_INPUTS, channels)
        self.conv = HodgeConv((SIGNED_INPUTS, channels), (1, channels))
        self.node_in = nn.Linear(2 * channels + NODE_INPUTS, channels)
        self.mix = nn.Linear(4 * channels, channels)
        self.edge_out = nn.ModuleList(_zeroed(channels, 5 + PAIR_KINDS) for _ in range(rounds))
        self.node_out = nn.ModuleList(_zeroed(channels, 1) for _ in range(rounds))
        self.last = _zeroed(channels, 3)
        self.strengths = nn.Parameter(torch.tensor(_FIRST_WEIGHTS).repeat(rounds, 1) / _PACE)
        self.solve = HodgeSolve()

    def forward(self, given: Snapshot, features: Tensor) -> tuple[Tensor, Tensor]:
        """The filled flows, and the logarithm of each one's mean absolute error."""
        y, kind, pairs = given.start, given.kind, given.adjacency.pairs
        rounds = zip(_PACE * self.strengths, self.edge_out, self.node_out, strict=True)
        for strength, edge_out, node_out in rounds:
            x, h, nodes = self._messages(given, y, features)
            shift, gain, turn, precision, trust, ties = edge_out(h).split(
                [1] * 5 + [PAIR_KINDS], -1
            )
            mean = given.start + given.one_way * shift + gain * y + turn * x
            ties = ties.flatten(1)[:, pairs * PAIR_KINDS + kind].sum(1) + strength[3 + kind]
            fidelity = torch.where(
                given.known, strength[2] + 2 * trust, strength[1] + 2 * precision
            )
            y = self.solve(
                given.start.where(given.known, mean),
                given.X,
                fidelity=_weight(fidelity),
                divergence=_weight(strength[0] + 2 * node_out(nodes)) * given.interior,
                terms=[QuadraticTerm(pairs, _weight(ties)[..., None], given.coefficients)],
            )
        shift, gain, log_error = self.last(self._messages(given, y, features)[1]).split(1, -1)
        corrected = y + _CORRECTION * (given.one_way * shift + gain * y)
        return given.start.where(given.known, corrected), log_error

    def _messages(self, given: Snapshot, y: Tensor, features: Tensor) -> tuple[Tensor, ...]:
        """A signed and an unsigned state for each edge, and a state for each node."""
        y = y.detach()
        x, h = given.edge_inputs(y)
        h = features + self.edge_in(h)
        x, heard = self.conv(x, silu(h), given.X, given.directed)
        h = h + heard
        nodes = silu(self.node_in(given.node_inputs(y, active := silu(h))))
        return x, silu(h + self.mix(given.around(active, nodes))), nodes


def _weight(logarithm: Tensor) -> Tensor:
    return (_LOG_LIMIT * (logarithm / _LOG_LIMIT).tanh()).exp()


def _zeroed(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
