"""The solve in ``FilterNet``: what the readings of one step say about all its other edges."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.nn import HodgeSolve, QuadraticTerm
from torch_gtsp.topology import CellComplex

_PACE = 2.0  # the logarithms of the weights have further to go than other parameters
_LOG_LIMIT = 9.0
_POTENTIAL_WEIGHT = 1e-4  # only to settle the constant that a potential leaves free


class SpatialSolve(nn.Module):
    """Moves the unknown cells of some signals towards a conserved flow and towards a gradient.

    Each cell's context sets how far it may move, how much each aim counts around it, and the length
    by which its edge turns a flow into a difference of potentials.
    """

    def __init__(self, context: int) -> None:
        super().__init__()
        self.logarithms, self.solve = nn.Linear(context, 4), HodgeSolve()
        nn.init.zeros_(self.logarithms.weight)
        with torch.no_grad():
            self.logarithms.bias.copy_(torch.tensor([0, 0, 1, 0]))

    def forward(self, x: Tensor, context: Tensor, known: Tensor, X: CellComplex) -> Tensor:
        """The moves of ``[steps, edges, channels]``, for each aim in turn along the last axis."""
        logs = _LOG_LIMIT * (_PACE * self.logarithms(context) / _LOG_LIMIT).tanh()
        fidelity, divergence, gradient, length = logs.split(1, -1)
        fidelity = fidelity.exp().masked_fill(known[..., None], torch.inf)
        touching = X.incidence(1).abs()
        degree = touching.multiply(torch.ones_like(length[0])).clamp_min(1)
        conserved = self.solve(x, X, fidelity, (touching.multiply(divergence) / degree).exp())
        edges, (tail, head) = X.num_edges, X.edge_index
        cells = torch.arange(edges + X.num_nodes, device=x.device)
        sides = torch.stack([cells[:edges], edges + head, edges + tail])
        terms = [
            QuadraticTerm(sides, gradient.exp(), (1, -1, 1)),
            QuadraticTerm(cells[None, edges:], _POTENTIAL_WEIGHT, (1,)),
        ]
        length = (length / 4).exp()
        drops = self.solve(x * length, X, fidelity, terms=terms, latent=X.num_nodes)
        return torch.cat([conserved - x, drops / length - x], -1)
