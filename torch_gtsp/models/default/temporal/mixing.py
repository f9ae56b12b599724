"""How flows hang together over the network: hidden sources, and the filters that spread them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_gtsp.models.default.temporal.kernels import LEVEL, NOISE, TERMS
from torch_gtsp.models.default.temporal.random_effects import RandomEffects
from torch_gtsp.topology import CellComplex

_LOG_GAIN = 3.0  # log variances travel further than other parameters, so they take longer steps
# Where the log variances start: of the four local parts, and of a common pattern. Together they
# explain about an edge's variance, and the parts that assume the most start weakest.
_LOCAL_START, _COMMON_START = (-3.0, -3.5, -5.0, -5.0), -2.0
# The first spread of each kind of random effect. Training moves it, so only the order matters.
_EDGE_SPREAD, _NODE_SPREAD, _TERM_SPREAD, _PATTERN_SPREAD = 0.3, 0.7, 0.5, 0.2


@dataclass(frozen=True)
class Sources:
    """Independent sources on some edges and their nodes, in units of each edge's scale.

    Attributes:
        ends: The edges' ends among the nodes, ``[2, edges]``.
        conductance: The flow on each edge for a unit drop in potential.
        coupling: The flow on each edge for a unit of the junction source at each end.
        leak: How freely each node breaks conservation.
        patterns: The flow on each edge for a unit of each common source, ``[edges, rank]``.
        variances: For each part of ``Mixing``, the weight of each time kernel in each source.
        offset: The mean of each edge.
    """

    ends: Tensor
    conductance: Tensor
    coupling: Tensor
    leak: Tensor
    patterns: Tensor
    variances: tuple[Tensor, ...]
    offset: Tensor


class Mixing(nn.Module):
    """Flows as a sum of five parts, each a filter of independent sources.

    The parts are an edge's own noise, the gradient of node potentials, whatever edges share at a
    junction, noise projected onto conserved flows, and patterns common to the whole network.
    """

    edge_index: Tensor
    scale: Tensor
    node_scale: Tensor
    node_variance: Tensor
    bulk: Tensor

    def __init__(self, X: CellComplex, scale: Tensor, center: Tensor, rank: int) -> None:
        super().__init__()
        nodes, edges = X.shape[:2]
        star = X.incidence(1).abs()
        degree = (star @ torch.ones_like(scale)).clamp_min(1)
        self.register_buffer("edge_index", X.edge_index.clone(), persistent=False)
        self.register_buffer("scale", scale)
        self.register_buffer("node_scale", (star @ scale.log() / degree).exp())
        self.register_buffer("node_variance", (star @ scale.square()).clamp_min(1e-30))
        self.register_buffer("bulk", torch.stack([center.sign(), (center / scale / 3).tanh()], 1))
        start = torch.tensor(_LOCAL_START)[:, None].repeat(1, TERMS)
        start[:, LEVEL] -= 2
        start[1:, NOISE] -= 1
        self.level = nn.Parameter(start / _LOG_GAIN)
        self.common_level = nn.Parameter(torch.randn(rank, TERMS) * 0.2 + _COMMON_START / _LOG_GAIN)
        self.stretch = nn.Parameter(torch.tensor([0.5, 0.0]))
        self.coupling = nn.Parameter(torch.ones(2))
        self.leak = nn.Parameter(torch.tensor(-1.0))
        self.bulk_patterns = nn.Parameter(torch.randn(2, rank) * 0.1)
        self.edge_traits = RandomEffects(edges, 7, _EDGE_SPREAD)
        self.edge_terms = RandomEffects(edges, TERMS, _TERM_SPREAD)
        self.edge_patterns = RandomEffects(edges, rank, _PATTERN_SPREAD)
        self.node_traits = RandomEffects(nodes, 3, _NODE_SPREAD)
        self.node_terms = RandomEffects(nodes, TERMS, _TERM_SPREAD)
        self.node_patterns = RandomEffects(nodes, rank, _PATTERN_SPREAD)

    def sources(self, edges: Tensor, generator: torch.Generator | None) -> Sources:
        nodes, ends = self.edge_index[:, edges].unique(return_inverse=True)
        scale, node_scale = self.scale[edges], self.node_scale[nodes]
        own, conserved, conductance, tail, head, offset, gain = self.edge_traits(edges, generator).T
        potential, junction, leak = self.node_traits(nodes, generator).T
        level = _LOG_GAIN * self.level
        edge_terms, node_terms = (
            self.edge_terms(edges, generator),
            self.node_terms(nodes, generator),
        )
        # Potentials are in units of their node's scale, so that their variances can be pooled.
        mismatch = scale.log() - node_scale[ends].log().mean(0)
        conductance = (conductance + self.stretch[0] * mismatch).exp() / scale
        conductance = conductance * (ends[0] != ends[1])
        reach = self.node_patterns(nodes, generator) * node_scale[:, None]
        patterns = self.edge_patterns(edges, generator) + self.bulk[edges] @ self.bulk_patterns
        patterns = patterns * gain.exp()[:, None]
        variances = (
            (level[0] + 2 * own[:, None] + edge_terms).exp(),
            (level[1] + potential[:, None] + node_terms).exp() * node_scale.square()[:, None],
            (level[2] + junction[:, None] + node_terms).exp(),
            (level[3] + 2 * conserved[:, None] + edge_terms).exp(),
            (_LOG_GAIN * self.common_level).exp(),
        )
        # A node's edges outside this set carry flow that the set can't see: to it, that is a leak.
        inside = torch.zeros_like(node_scale).index_add(
            0, ends.flatten(), (scale.square() * (ends[0] != ends[1])).repeat(2)
        )
        total = self.node_variance[nodes]
        leak = total * ((_LOG_GAIN * (self.leak + leak)).exp() + 1e-8) + (total - inside).clamp_min(
            0
        )
        return Sources(
            ends,
            conductance,
            (self.coupling[:, None] + torch.stack([tail, head])),
            leak,
            patterns + conductance[:, None] * (reach[ends[1]] - reach[ends[0]]),
            variances,
            offset / 3,
        )

    def kl_divergence(self, edges: Tensor) -> Tensor:
        """The cost of the random effects, per edge, estimated on these edges."""
        nodes = self.edge_index[:, edges].unique()
        on_edges = self.edge_traits, self.edge_terms, self.edge_patterns
        on_nodes = self.node_traits, self.node_terms, self.node_patterns
        share = len(self.node_scale) / len(self.scale) / len(nodes)
        return torch.stack(
            [effect.kl_divergence(edges) / len(edges) for effect in on_edges]
            + [effect.kl_divergence(nodes) * share for effect in on_nodes]
        ).sum()


def dense_filters(sources: Sources, scale: Tensor) -> list[Tensor]:
    """The filter of each part but the first, as ``[edges, sources]``. For small sets of edges."""
    tail, head = nn.functional.one_hot(sources.ends, len(sources.leak)).to(scale)
    outflow = (head - tail) * scale[:, None]
    factor = torch.linalg.cholesky(outflow.T @ outflow + sources.leak.diag())
    whitened = torch.linalg.solve_triangular(factor, outflow.T, upper=False)
    return [
        (head - tail) * sources.conductance[:, None],
        tail * sources.coupling[0, :, None] + head * sources.coupling[1, :, None],
        torch.eye(len(scale)).to(scale) - whitened.T @ whitened,
        sources.patterns,
    ]
