"""Chained regressions: rounds in which each edge is estimated again from the others."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torch_gtsp.models.default.temporal.clock import adjacent_mean
from torch_gtsp.models.default.temporal.kernels import TERMS
from torch_gtsp.models.default.temporal.regression import WEIGHT_RANGE, Block, gram, regress
from torch_gtsp.models.interpolation import NearestReadings
from torch_gtsp.models.transform import SHIFT, PowerTransform
from torch_gtsp.topology import CellComplex

_TIME_WEIGHTS = (1.0, 1.0, 0.3, 0.3, 0.3, 0.3, 100.0)  # at the start, in the kernels' order
_SLOPE_WEIGHTS = (0.1, 0.03)
_PILOT_EDGES, _PILOT_ROUNDS = 12, 2  # on which the time kernels get their first weights
ROUNDS = 6
_APPLIED_ROUNDS = 3  # with stored regressions, which have only the gaps to settle
_WORTH_A_ROUND = 0.95  # rounds go on while the held-out error falls below this share of the last
_POWERS = (0.5, 0.0)  # tried in turn where most edges are never negative
# A block costs the cube of its steps, and each edge the cube of its gaps there. So a long table
# goes in parts, with fewer steps the more gaps it has. A part takes in a margin of the steps and
# edges around it, and some far steps, from which an edge that is out throughout can still learn.
_STEPS, _GAPS, _STEP_MARGIN, _FAR_STEPS = 1400, 250, 48, 256
_EDGES, _EDGE_MARGIN = 512, 64


@dataclass(frozen=True)
class Regressions:
    """What a chain has learned, as a checkpoint holds it.

    Attributes:
        grams: For each part of the edges, the ``gram`` of their values less ``center``, over
            ``spread``.
        steps: How many steps those are from.
    """

    order: Tensor
    weights: Tensor
    power: float
    shift: Tensor
    center: Tensor
    spread: Tensor
    grams: list[Tensor]
    steps: int


@dataclass(frozen=True)
class Chain:
    """A table on its way to being filled. Tensors are ``[edges, steps]``, of edges that vary.

    Attributes:
        ends: The edges' ends, ``[2, edges]``.
        order: The edges in an order that keeps neighbours close.
        longest_gap: In steps.
        kernels: The time kernels at each lag.
        weights: As ``regress`` takes them.
        transform: Leads to the scale of ``mean`` and ``variance``.
        earlier: Regressions on another table, which stand in for fitting.
    """

    ends: Tensor
    order: Tensor
    longest_gap: int
    kernels: Tensor
    weights: Tensor
    transform: PowerTransform
    missing: Tensor
    mean: Tensor
    variance: Tensor
    earlier: Regressions | None = None

    @classmethod
    def interpolated(cls, ends: Tensor, values: Tensor, kernels: Tensor) -> Chain:
        """Fill ``values`` by straight lines."""
        missing, steps = values.isnan(), torch.arange(values.shape[1]).double()
        near = NearestReadings.among(~missing.T, steps)
        mean = near.interpolate(values.T).T
        longest = int(
            torch.maximum(near.after - steps[:, None], steps[:, None] - near.before).max()
        )
        weights = values.new_tensor([*_TIME_WEIGHTS, 1 / WEIGHT_RANGE, 1 / WEIGHT_RANGE])
        # An edge that takes both signs gets so large a shift that no power changes it.
        shift = values.abs().nanmean(1, True) * torch.where((values < 0).any(1, True), 1e6, SHIFT)
        transform = PowerTransform(1.0, shift)
        return cls(
            ends, _local_order(ends), longest, kernels, weights, transform, missing, mean, 0 * mean
        )

    @classmethod
    def applied(cls, ends: Tensor, values: Tensor, kernels: Tensor, earlier: Regressions) -> Chain:
        """Fill ``values`` by regressions that were fitted on another table."""
        chain, transform = (
            cls.interpolated(ends, values, kernels),
            PowerTransform(earlier.power, earlier.shift),
        )
        mean = transform(chain.mean).where(chain.mean.isfinite(), earlier.center)
        chain = replace(chain, order=earlier.order, weights=earlier.weights, transform=transform)
        chain = replace(
            chain, mean=mean, variance=earlier.spread.square() * chain.missing, earlier=earlier
        )
        for _ in range(_APPLIED_ROUNDS):
            chain = chain.refined()
        return chain

    @classmethod
    def start(cls, ends: Tensor, values: Tensor, kernels: Tensor) -> Chain:
        """Fill ``values`` from time alone."""
        chain = cls.interpolated(ends, values, kernels)
        weights, missing = chain.weights, chain.missing
        few = chain.order[missing.any(1)[chain.order]]
        few = few[:: 1 + len(few) // _PILOT_EDGES]
        for _ in range(_PILOT_ROUNDS):
            learned = replace(chain, order=few).refined().weights
            chain = replace(chain, weights=torch.cat([learned[:TERMS], weights[TERMS:]]))
        chain = chain.refined()
        weights = torch.cat([chain.weights[:TERMS], values.new_tensor(_SLOPE_WEIGHTS)])
        return replace(chain, weights=weights)

    @property
    def estimate(self) -> Tensor:
        """Halfway between the median, best for absolute errors, and the mean, best for squares."""
        half = (self.variance / 2).sqrt()
        low, high = (self.transform.inverse(self.mean + sign * half) for sign in (-1, 1))
        return (low + high) / 2

    def converged(self, truth: Tensor, rounds: int, report: Callable[[float], None]) -> Chain:
        """Go on while that helps on the gaps that ``truth`` knows, and so choose the transform."""
        best = self.refined()
        powers = _POWERS if (truth < 0).any(1).double().mean() < 0.5 else ()
        for done in range(1, rounds):
            report(done / rounds)
            last, best = best, best.refined()
            for power in powers:
                other = last.transformed(power).refined()
                if other.error(truth) >= best.error(truth):
                    break
                best = other
            powers = ()
            if not best.error(truth) < _WORTH_A_ROUND * last.error(truth):
                return min(best, last, key=lambda chain: chain.error(truth))
        return best

    def error(self, truth: Tensor) -> float:
        """The root mean square error times the mean absolute one, in the gaps."""
        errors = (self.estimate - truth)[self.missing].abs()
        return float(errors.square().nanmean().sqrt() * errors.nanmean())

    def given(self, values: Tensor) -> Chain:
        """The same state, with further readings."""
        missing = values.isnan()
        mean = self.mean.where(missing, self.transform(values))
        return replace(self, missing=missing, mean=mean, variance=self.variance * missing)

    def transformed(self, power: float) -> Chain:
        transform, values = replace(self.transform, power=power), self.transform.inverse(self.mean)
        stretch = transform.slope(values) / self.transform.slope(values)
        variance = self.variance * stretch.square()
        return replace(self, transform=transform, mean=transform(values), variance=variance)

    def regressions(self) -> Regressions:
        """What another table needs of this one."""
        (center, spread), steps, grams = _moments(self.mean), self.mean.shape[1], []
        for edges, _ in _parts(len(self.order), _EDGES, _EDGE_MARGIN, 0):
            standard = ((self.mean - center) / spread)[self.order[edges]]
            inputs = torch.cat([standard, adjacent_mean(standard)])
            parts = [part for part, _ in _parts(steps, _STEPS, 0, 0)]
            each = (
                gram(inputs[:, p], (p[:, None] - p).abs(), self.kernels, self.weights)
                for p in parts
            )
            grams.append(sum(each, inputs.new_zeros(())))
        power, shift = self.transform.power, torch.as_tensor(self.transform.shift)
        return Regressions(self.order, self.weights, power, shift, center, spread, grams, steps)

    def refined(self) -> Chain:
        """The state after one more round."""
        mean, variance, weights = self.mean.clone(), self.variance.clone(), self.weights
        most = mean.shape[1]
        if most > _STEPS:
            fitting = int(_GAPS / max(float(self.missing.double().mean()), 1e-9))
            most = min(max(fitting, _STEPS // 2), _STEPS)
        margin, far = min(_STEP_MARGIN, self.longest_gap), min(_FAR_STEPS, self.longest_gap)
        earlier = self.earlier
        for part, (edges, inner_edges) in enumerate(
            _parts(len(self.order), _EDGES, _EDGE_MARGIN, 0)
        ):
            edges = self.order[edges]
            center, spread = (
                _moments(mean[edges])
                if earlier is None
                else (earlier.center[edges], earlier.spread[edges])
            )
            told = None if earlier is None else (earlier.grams[part], earlier.steps)
            standard, deviation = (mean[edges] - center) / spread, variance[edges].sqrt() / spread
            inputs, deviations = (torch.cat([x, adjacent_mean(x)]) for x in (standard, deviation))
            ends = self.ends[:, edges]
            adjacent = (ends[:, None, :, None] == ends[None, :, None]).flatten(0, 1).any(0)
            for steps, inner_steps in _parts(mean.shape[1], most, margin, far):
                missing = self.missing[edges[:, None], steps]
                wanted = missing & inner_edges[:, None] & inner_steps & ~missing.all(1, True)
                targets = wanted.any(1)
                if not targets.any():
                    continue
                lags = (steps[:, None] - steps).abs()
                block = Block(
                    inputs[:, steps], deviations[:, steps] ** 2, missing, adjacent, lags, told
                )
                means, variances, weights = regress(
                    block, targets.nonzero()[:, 0].tolist(), self.kernels, weights
                )
                row, column = wanted.nonzero().T
                slots, picked = (edges[row], steps[column]), wanted[targets]
                mean[slots] = center[row, 0] + spread[row, 0] * means[picked]
                variance[slots] = spread[row, 0].square() * variances[picked]
        return replace(self, weights=weights, mean=mean, variance=variance)


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.mean(1, True), values.std(1, keepdim=True)


def _parts(count: int, most: int, margin: int, far: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Cover a range by parts of at most ``most``: each one's members, and which are its own."""
    index = torch.arange(count)
    parts = 1 if count <= most else -(-count // (most - 2 * margin - far))
    for own in index.tensor_split(parts) if count else ():
        taken = (index >= own[0] - margin) & (index <= own[-1] + margin)
        taken[torch.linspace(0, count - 1, far).long()] = True
        members = index[taken]
        yield members, (members >= own[0]) & (members <= own[-1])


def _local_order(ends: Tensor) -> Tensor:
    star = CellComplex.from_edge_index(ends).incidence(1).abs().to_scipy()
    nodes = reverse_cuthill_mckee((star @ star.T).tocsr(), symmetric_mode=True)
    return torch.from_numpy(nodes.argsort())[ends].sum(0).argsort(stable=True)
