"""Fills edges that are never observed, from the other edges, and checks itself as it does."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.models.baselines import (
    CurlFree,
    DivergenceFree,
    EdgeMean,
    LineGraph,
    simple_methods,
)
from torch_gtsp.models.default.spatial.kriging import PATCH, Kriging
from torch_gtsp.models.flow_net import FeatureEncoder, FlowNet
from torch_gtsp.models.holdout import folds
from torch_gtsp.models.stacking import Stacking, calibration
from torch_gtsp.models.transform import PowerTransform
from torch_gtsp.models.votes import CandidateClassifier, Candidates

_KRIGING, _NETWORK = "kriging", "flow net"
_FEWEST = 4  # known edges, below which nothing can be checked
_NETWORK_EDGES = 300  # with fewer known, FlowNet learns them by heart and kriging does better
_NETWORK_SHARE = 0.9  # of the blend, before the check
# Two networks err less than either, and each can be checked on a fold that the other learns from.
_NETWORKS, _STEPS = 2, 240
_FOLDS = 10
_CHECKED_EDGES = 100  # kriging alone is checked on folds until it has been on this many
_CHECKED_STEPS = 32
_PLACES = 0.2, 0.5, 0.8  # one patch of a large network would choose the transform by luck
_POWERS = 1.0, 0.5, 0.0
# A transform has to bring kriging's error below this share. FlowNet learns by itself that errors
# grow with the flow, so it gains only from one that does far more.
_MARGIN, _MARGIN_WITH_NETWORK = 0.9, 0.5
_SHIFT = 0.02  # the quantile of the sizes below which the transform changes little


class SpatialStage(nn.Module):
    """Kriging, ``FlowNet`` and the simple methods, stacked; or for counts that repeat, a vote.

    All work on transformed values. Over time, an edge is its level times a shape that the network
    shares, plus its own changes, which are kriged.

    Args:
        flows: The network and its features.
        values: The flows to learn from, ``[edges, steps]``, with NaN rows for unknown edges.
        signal: The kind of value. Counts in a single step get a vote.
    """

    power: Tensor
    hits: Tensor
    std_factor: Tensor

    def __init__(self, flows: Flows, values: Tensor, signal: str) -> None:
        super().__init__()
        self.flows, self.X, self.values = flows, flows.to_graph(), values
        known = values[:, 0].isfinite()
        count = int(known.sum())
        self.fold = torch.full_like(known, -1, dtype=torch.long)
        self.fold[known] = folds(count, _FOLDS)
        self.checks, self.learns = count >= _FEWEST, count >= _NETWORK_EDGES
        self._networks = [_CheckedFlowNet(self.fold == at) for at in range(_NETWORKS)]
        self.networks, self.votes = nn.ModuleList(self._networks), CandidateClassifier()
        share = self.learns * _NETWORK_SHARE
        self.blend = Stacking({_KRIGING: 1 - share, _NETWORK: share})
        if signal == "ratio" or 0 < count < _FEWEST:
            self.blend.settle_on("curl-free" if signal == "ratio" else "line graph")
        self.register_buffer("power", torch.ones(2, dtype=torch.float64))
        self.register_buffer("hits", torch.zeros(2))
        self.register_buffer("std_factor", torch.tensor(1.0, dtype=torch.float64))
        if self.checks and signal != "ratio":
            self.power[:] = torch.tensor(self._best_transform())
        for network in self._networks:
            network.prepare(_static(flows, _level(self.transform(values))))
        votes = self.checks and signal == "count" and values.shape[1] == 1
        self.candidates = Candidates.of(self.X, values[:, 0]) if votes else None
        self.steps = _STEPS * (self.learns or votes)

    @property
    def transform(self) -> PowerTransform:
        return PowerTransform(*self.power.tolist())

    def loss(self, generator: torch.Generator) -> Tensor:
        loss = sum(
            (net.loss(0, generator) for net in self._networks if self.learns), torch.zeros(())
        )
        if self.candidates is not None:
            loss = loss + self.votes.loss(self.candidates, self.values[:, 0], self.fold > 0)
        return loss

    def check(self, values: Tensor) -> None:
        """Set the blend from how each method does on folds of the known edges of ``values``."""
        values = values[:, torch.linspace(0, values.shape[1] - 1, _CHECKED_STEPS).long().unique()]
        count = -(-_CHECKED_EDGES // int((self.fold == 0).sum()))
        held = [
            self.fold == fold for fold in range(_NETWORKS if self.learns else min(count, _FOLDS))
        ]
        scaled, trials = self.transform(values), []
        for at, edges in enumerate(filter(torch.any, held)):
            given = scaled.masked_fill(edges[:, None], torch.nan)
            networks = self._networks[at : at + self.learns]
            answers, std = self._answers(given, self.flows, networks, checking=True)
            trials.append(torch.stack([scaled, std, *answers.values()])[:, edges])
        truth, std, *found = torch.cat(trials, 1)
        validated = self.blend.fit(dict(zip(answers, found, strict=True)), truth)
        self.std_factor.fill_(calibration(validated - truth, std))
        if self.candidates is not None:
            truth = values[held[0], 0]
            blended = self.transform.inverse(validated[: len(truth), 0])
            voted = self.votes(self.candidates, values[:, 0].masked_scatter(held[0], blended))
            steps = values[self.fold >= 0].unique().diff()
            errors = (torch.stack([voted[held[0]], blended]) - truth).abs()
            self.hits[:] = (errors < (steps.min() / 2 if len(steps) else 0.5)).float().mean(1)

    def fill(self, values: Tensor, flows: Flows) -> Estimate:
        """An estimate of each entry of ``values``, whose edges have the features of ``flows``."""
        transform, networks = self.transform, self._networks if self.blend.weight(_NETWORK) else []
        answers, std = self._answers(transform(values), flows, networks, checking=False)
        scaled, margin = self.blend.mix(answers), NINETY_PERCENT * self.std_factor * std
        mean, lower, upper = map(transform.inverse, (scaled, scaled - margin, scaled + margin))
        if self._voting:
            mean = self.votes(Candidates.of(self.X, values[:, 0]), mean[:, 0])[:, None]
        return Estimate(mean, (upper - lower) / (2 * NINETY_PERCENT), lower, upper)

    def describe(self) -> list[str]:
        lines = self.blend.describe("whole edge")
        if self._voting:
            lines[-1] = (
                f"The counts repeat, so each edge takes a value from around it by vote: "
                f"{self.hits[0]:.0%} exactly right, against {self.hits[1]:.0%} by least squares."
            )
        elif self.transform.power != 1:
            scale = "square roots" if self.transform.power else "logarithms"
            lines.append(f"Whole edges are checked and filled as {scale}.")
        return lines + (self._networks[0].describe() if self.blend.checked else [])

    @property
    def _voting(self) -> bool:
        return bool(self.hits[0] > self.hits[1].clamp_min(0.5))

    def _answers(
        self, values: Tensor, flows: Flows, networks: Sequence[FlowNet], checking: bool
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The estimate of each method that is needed, and the standard deviation of ours."""
        level, features = _level(values), self._networks[0].encoder.encode(flows)
        krige = partial(Kriging, self.X, features=features, conserves=self.transform.power == 1)
        shape = torch.ones_like(values[:1])
        changes = change_std = torch.zeros_like(level)
        if values.shape[1] > 1:
            known = level.nan_to_num()
            shape = (known.T @ values.nan_to_num() / known.square().sum()).nan_to_num(1.0)
            rest = values - level * shape
            kriged, busy = krige(rest), rest.square().nanmean(0, True)
            changes = kriged.mean()
            change_std = kriged.std()[:, None] * (busy / busy.mean()).nan_to_num().add(0.01).sqrt()
        kriged = krige(level)
        levels, std = {_KRIGING: kriged.mean()}, kriged.std()[:, None]
        if networks:
            found = [network.predict(_static(flows, level), std=True) for network in networks]
            both = torch.stack([torch.stack([f.mean, cast(Tensor, f.std)]) for f in found])
            levels[_NETWORK], std = both.mean(0)[..., None]
        answers = {name: found * shape + changes for name, found in levels.items()}
        table = Flows.from_matrix(values.T, self.X.edge_index)
        for name, method in simple_methods(table).items():
            in_space = isinstance(method, EdgeMean | DivergenceFree | CurlFree | LineGraph)
            if in_space and (checking or self.blend.weight(name)):
                answers[name] = method.predict(table).mean.view(-1, len(values)).T
        return answers, (std * shape).hypot(change_std)

    def _best_transform(self) -> tuple[float, float]:
        """The power that makes kriging's errors on the levels likeliest, and a shift."""
        level, encoder = _level(self.values), FeatureEncoder(1)
        encoder.fit([self.flows])
        sizes, features = level.abs()[level.abs() > 0], encoder.encode(self.flows)
        if len(sizes) == 0:
            return 1.0, 1.0

        def trial(transform: PowerTransform) -> tuple[Tensor, Tensor]:
            conserves = transform.power == 1
            fits = (
                Kriging(self.X, transform(level), features, conserves, place).leave_one_out()
                for place in (_PLACES if len(level) > 2 * PATCH else (0.5,))
            )
            truth, found = map(torch.cat, zip(*fits, strict=True))
            # A pile of exact zeros would favour any transform that is steep there.
            return transform.inverse(truth[truth != 0]), (found - truth)[truth != 0]

        shift, margin = (
            float(sizes.quantile(_SHIFT)),
            _MARGIN_WITH_NETWORK if self.learns else _MARGIN,
        )
        return PowerTransform.fit(trial, shift, _POWERS, order=1, margin=margin).power, shift


class _CheckedFlowNet(FlowNet):
    """Held-out edges help it to fill others, but are never what its loss asks for."""

    def __init__(self, held_out: Tensor) -> None:
        super().__init__()
        self.held_out = held_out

    def hide(self, window: Flows, generator: torch.Generator, length: int) -> Tensor:
        return super().hide(window.hide(self.held_out), generator, length)


def _level(values: Tensor) -> Tensor:
    return values.mean(1, keepdim=True)


def _static(flows: Flows, level: Tensor) -> Flows:
    described: dict[str, Any] = {
        "edge_features": flows.edge_features,
        "node_features": flows.node_features,
    }
    return Flows.from_matrix(level[:, 0], flows.edge_index, nodes=flows.nodes, **described)
