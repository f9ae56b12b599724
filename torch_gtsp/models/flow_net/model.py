"""``FlowNet`` as an imputer: its inputs, its loss and its predictions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.scaling import never_negative, typical_size
from torch_gtsp.errors import InputError, whole_number
from torch_gtsp.models.batched import BatchImputer
from torch_gtsp.models.flow_net.encoder import FeatureEncoder
from torch_gtsp.models.flow_net.graph import patch
from torch_gtsp.models.flow_net.network import SolveNetwork
from torch_gtsp.models.flow_net.snapshot import Snapshot
from torch_gtsp.models.holdout import hold_out
from torch_gtsp.models.interpolation import NearestReadings
from torch_gtsp.topology import CellComplex

if TYPE_CHECKING:
    from torch_gtsp.pyg import ComplexData

_PATCH = 3000  # a training step sees about this many cells, whatever the size of the graph
_PATCHES = 24  # kept for a large graph, so that their factorisations are reused
_STEPS = 8  # of time in a training step: each costs its own factorisations
_CELLS_AT_ONCE = 2**15  # in a prediction, which bounds its memory
_MOST_HIDDEN = 0.7  # in a draw, when training for other tables, whose gaps may be any share
_AGAINST = 0.1  # values that run against their edge, for each that runs with it, on one-way edges
_KNEE = 1.0  # in root mean square errors: where the loss turns from squared to absolute
_ERROR_WEIGHT = 0.1  # learning the size of the error shouldn't take the layers from the flows
_LAPLACE_STD = math.log(10) / NINETY_PERCENT  # the normal with a Laplace error's 90% interval


class FlowNet(BatchImputer):
    """A graph network that sets the weights of the learning problem, trained through the solve.

    In each round, ``HodgeConv`` looks at the flows as they stand and at the features. It gives each
    edge a prior mean and a precision, each node a weight on its divergence, and each pair of
    touching edges a weight on their difference. ``HodgeSolve`` then fills the gaps. No parameter is
    tied to a graph, so it can train on several and fill another.

    Args:
        channels: The width of the hidden states.
        rounds: How many solves there are.
        steps: How many optimiser steps to take.
        learning_rate: Adam's peak learning rate.
        hidden_share: The share of the known values that a training step hides and asks for.
            On several graphs, or on one with no gaps, a step hides anything from this to 70%.
        weight_decay: The precision of a Gaussian prior on the layers' weights. It counts for less
            the more edges there are to learn from.
    """

    fill_triangles = False
    mixed_precision = False

    def __init__(
        self,
        channels: int = 16,
        rounds: int = 3,
        *,
        steps: int = 240,
        learning_rate: float = 0.02,
        hidden_share: float = 0.25,
        weight_decay: float = 1.0,
    ) -> None:
        super().__init__()
        channels, rounds = whole_number(channels, "channels", 1), whole_number(rounds, "rounds", 1)
        if not 0 < hidden_share < 1:
            raise InputError(f"hidden_share must be between 0 and 1, but is {hidden_share}.")
        if not 0 <= weight_decay < math.inf:
            raise InputError(f"weight_decay must be zero or more, but is {weight_decay}.")
        self.steps, self.learning_rate = whole_number(steps, "steps", 0), learning_rate
        self.hidden_share, self.weight_decay = hidden_share, weight_decay
        self.arguments = {
            "channels": channels,
            "rounds": rounds,
            "steps": self.steps,
            "learning_rate": float(learning_rate),
            "hidden_share": float(hidden_share),
            "weight_decay": float(weight_decay),
        }
        self.encoder, self.network = FeatureEncoder(channels), SolveNetwork(channels, rounds)
        self._examples, self._absent, self._most_hidden = 1, list[str](), hidden_share

    def prepare_graphs(self, graphs: Sequence[Flows]) -> None:
        graphs[0].check_on_edges("FlowNet")
        super().prepare_graphs(graphs)
        self.encoder.fit(graphs)
        self._examples = max(sum(int(g.readings_per_edge.count_nonzero()) for g in graphs), 1)
        for_others = len(graphs) > 1 or graphs[0].observed.all()
        self._most_hidden = max(self.hidden_share, _MOST_HIDDEN if for_others else 0)

    def hide(self, window: Flows, generator: torch.Generator, length: int) -> Tensor:
        extra = float(torch.rand((), generator=generator)) * (self._most_hidden - self.hidden_share)
        return hold_out(window, generator, self.hidden_share + extra, length)

    def attributes(self, flows: Flows) -> dict[str, Tensor]:
        directed = torch.full((flows.num_edges,), never_negative(flows.value, _AGAINST))
        return {"edge_attr": self.encoder.encode(flows), "directed": directed}

    def forward(self, batch: ComplexData) -> Tensor:
        values = batch.flow / batch.scale
        found = self._fill(batch.complex, values, batch.edge_attr, batch.directed)[0]
        filled: Tensor = found * batch.scale
        return filled

    def batch_loss(self, batch: ComplexData) -> Tensor:
        """A smoothed absolute error relative to its own size, and the prior on the weights."""
        X, edges, interior = _random_patch(batch.complex)
        values, target = ((part / batch.scale)[edges] for part in (batch.flow, batch.target))
        asked = target.isfinite() & interior[X.edge_index].all(0)[:, None]
        asked = asked if asked.any() else target.isfinite()
        order = (asked.any(0) + torch.rand(asked.shape[1]).to(values)).argsort(descending=True)
        steps = order[: min(-(-_PATCH // len(edges)), _STEPS)]
        inputs = batch.edge_attr[edges], batch.directed[edges], interior
        found = self._restore(X, values[:, steps], _from_time(values)[:, steps], *inputs)
        mean, log_error = (part[asked[:, steps]] for part in found)
        residual = mean - target[:, steps][asked[:, steps]]
        size = residual.detach().square().mean().sqrt().clamp_min(1e-6)
        # Squared below the usual size of an error and absolute above it, with a gradient that
        # doesn't fade as the fit gets better.
        fit = 2 * math.hypot(1, _KNEE) * ((residual / size).square() + _KNEE**2).sqrt()
        laplace_nll = residual.detach().abs() * (-log_error).exp() + log_error
        loss = (fit + _ERROR_WEIGHT * laplace_nll).sum() / max(len(residual), 1)
        weights = [p.flatten() for name, p in self.named_parameters() if name.endswith("weight")]
        total: Tensor = (
            loss + self.weight_decay * torch.cat(weights).square().sum() / self._examples
        )
        return total

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        self.check_prepared()
        self._absent, device = self.encoder.absent(flows), self.encoder.weight.device
        scale, X = typical_size(flows.value), flows.to_complex().to(device)
        inputs = (part.to(device) for part in self.attributes(flows).values())
        mean, log_error = self._fill(X, flows.matrix().T.to(device) / scale, *inputs)
        mean, error = (scale * flows.pick(part.T.cpu()) for part in (mean, log_error.exp()))
        mean = mean.clamp_min(0) if never_negative(flows.value) else mean
        return Estimate(mean, _LAPLACE_STD * error if std else None)

    def describe(self) -> list[str]:
        lines = {
            "It learned from the features {}.": self.encoder.names,
            "The table lacks {}, so it was filled without.": self._absent,
        }
        return [line.format(", ".join(names)) for line, names in lines.items() if names]

    def _fill(
        self, X: CellComplex, values: Tensor, features: Tensor, directed: Tensor
    ) -> tuple[Tensor, ...]:
        interior, width = directed.new_ones(X.num_nodes), -(-_CELLS_AT_ONCE // len(values))
        parts = zip(values.split(width, 1), _from_time(values).split(width, 1), strict=True)
        found = [self._restore(X, *part, features, directed, interior) for part in parts]
        return tuple(torch.cat(pieces, 1) for pieces in zip(*found, strict=True))

    def _restore(
        self,
        X: CellComplex,
        values: Tensor,
        guess: Tensor,
        features: Tensor,
        directed: Tensor,
        interior: Tensor,
    ) -> tuple[Tensor, ...]:
        """The network's two outputs for ``[edges, steps]``, in that shape."""
        steps = (part.T[..., None].to(self.encoder.weight) for part in (values, guess))
        given = Snapshot(X, next(steps), next(steps), directed, interior)
        return tuple(p[..., 0].T.to(values) for p in self.network(given, self.encoder(features)))


def _from_time(values: Tensor) -> Tensor:
    """Each edge's readings, joined from step to step. An edge with none stays NaN."""
    steps = torch.arange(values.shape[1]).to(values)
    return NearestReadings.among(values.T.isfinite(), steps).interpolate(values.T).T


def _random_patch(X: CellComplex) -> tuple[CellComplex, Tensor, Tensor]:
    """All of a small graph, or one of a fixed set of parts of a large one."""
    count = X.num_edges
    if count <= 1.5 * _PATCH:
        every = torch.arange(count, device=X.device)
        return X, every, torch.ones(X.num_nodes, dtype=torch.bool, device=X.device)
    edge = (2 * int(torch.randint(_PATCHES, ())) + 1) * count // (2 * _PATCHES)
    return X.cached(("flow_net patch", edge), lambda: patch(X, edge, _PATCH))
