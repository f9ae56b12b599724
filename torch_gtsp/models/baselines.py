"""The simple methods, which learn nothing, and which every other model has to beat.

Each returns a finite value for every cell, whatever is missing.
"""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.flows import DAY, Flows, slot_means
from torch_gtsp.linalg.solve import Operator, conjugate_gradient
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.holdout import scattered
from torch_gtsp.models.interpolation import NearestReadings

_SLOTS_PER_SOLVE = 2**16  # larger batches of steps fall out of the processor's cache


class EdgeMean(Imputer):
    """Each edge's mean. An edge that is never observed takes the mean of the step."""

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        return Estimate(_edge_mean(flows))


class LinearInterpolation(Imputer):
    """A straight line in time between each edge's readings, and a level one beyond them."""

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        estimate = _edge_mean(flows)
        if flows.time is None:
            return Estimate(estimate)
        order = flows.time.argsort(stable=True)
        order = order[flows.edge[order].argsort(stable=True)]
        value = flows.value[order, None]
        near = NearestReadings.among(~value.isnan(), flows.time[order], group=flows.edge[order])
        estimate[order] = near.interpolate(value).where(near.found, estimate[order, None])[:, 0]
        return Estimate(estimate)


class TimeOfDay(Imputer):
    """Each edge's mean at the same time of day, or else its mean."""

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        slots = _slots_per_day(flows)
        if flows.time is None or slots == 1:
            return Estimate(_edge_mean(flows))
        slot = ((flows.time - flows.grid.times[0]) * (slots / DAY)).round().long() % slots
        mean = _group_mean(flows, flows.edge * slots + slot)
        return Estimate(torch.where(mean.isnan(), _edge_mean(flows), mean))


class _StepByStep(Imputer):
    """A method that fills each step from the network alone. Empty steps take the edge means."""

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        X = flows.to_complex()
        boundary = X.incidence(flows.k) if flows.k else X.incidence(1).T
        matrix = flows.matrix()
        used = ~matrix.isnan().all(1)
        if used.any():
            matrix[used] = self._fill(boundary, matrix[used].T).T
        estimate = flows.pick(matrix)
        return Estimate(torch.where(estimate.isnan(), _edge_mean(flows), estimate))

    @abstractmethod
    def _fill(self, boundary: SparseMatrix, z: Tensor) -> Tensor:
        """Fill ``[edges, steps]``, in which every step has a value."""


class DivergenceFree(_StepByStep):
    """The flows that come closest to being conserved at every node (Jia et al. 2019).

    What conservation leaves open is drawn toward a share of the step's mean. The share is the one
    that best restores a fifth of the observed cells.

    Args:
        ridge: The strength of that pull.
    """

    def __init__(self, ridge: float = 0.01) -> None:
        super().__init__()
        if not ridge > 0:
            raise ValueError(f"ridge must be positive, but is {ridge}.")
        self.ridge, self.arguments = ridge, {"ridge": float(ridge)}

    def _fill(self, boundary: SparseMatrix, z: Tensor) -> Tensor:
        share = self._best_share(boundary, z[:, :: -(-4 * z.numel() // _SLOTS_PER_SOLVE)])
        return _in_batches(lambda part: self._conserve(boundary, part, share), z)

    def _best_share(self, boundary: SparseMatrix, z: Tensor) -> float:
        held = scattered(~z.isnan(), 0.2)
        z = z / z.nan_to_num().abs().max()
        rest = z.masked_fill(held, torch.nan)
        low, high = (self._conserve(boundary, rest, share)[held] for share in (0.0, 1.0))
        best = (z[held] - low) @ (high - low) / (high - low).square().sum()
        return float(best.nan_to_num(1.0).clamp(0, 1))

    def _conserve(self, boundary: SparseMatrix, z: Tensor, share: float) -> Tensor:
        # The system is moved to the nodes, where it is smaller and a hub costs only its degree.
        hidden = z.isnan()
        start = torch.where(hidden, share * z.nanmean(0).nan_to_num(), z)
        potential = _solve_on_nodes(boundary, hidden.double(), start, self.ridge, 1e-4)
        return start - hidden * (boundary.T @ potential)


class CurlFree(_StepByStep):
    """The gradient of the node potential that best fits the observed edges.

    Where a step's edges leave the potential open, it stays near the one that fits the edge means.
    """

    def _fill(self, boundary: SparseMatrix, z: Tensor) -> Tensor:
        def gradient(part: Tensor) -> Tensor:
            known = (~part.isnan()).double()
            return boundary.T @ _solve_on_nodes(boundary, known, part.nan_to_num(), 0.0, 1e-7)

        usual = gradient(z.nanmean(1, keepdim=True))
        return usual + _in_batches(gradient, z - usual) if z.shape[1] > 1 else usual


class LineGraph(_StepByStep):
    """The smoothest values across edges that share a node, whatever their direction."""

    def _fill(self, boundary: SparseMatrix, z: Tensor) -> Tensor:
        ends = boundary.abs()
        degree = ends.T @ (ends @ z.new_ones(len(z), 1)) + 1e-6
        diagonal = (degree - 2).clamp_min(1)

        def laplacian(x: Tensor) -> Tensor:
            return (ends.T @ (ends @ x)).neg_().addcmul_(degree, x)

        def smooth(part: Tensor) -> Tensor:
            hidden, mean = part.isnan().double(), part.nanmean(0)
            change, _ = conjugate_gradient(
                lambda x: laplacian(x).mul_(hidden),
                -hidden * laplacian((part - mean).nan_to_num()),
                precondition=lambda r: r / diagonal,
                tolerance=1e-5,
            )
            return mean + change

        return _in_batches(lambda part: part.where(~part.isnan(), smooth(part)), z)


# Checkpoints store a blend's weights in this order.
SIMPLE_METHODS: dict[str, type[Imputer]] = {
    "edge mean": EdgeMean,
    "linear interpolation": LinearInterpolation,
    "time of day": TimeOfDay,
    "divergence-free": DivergenceFree,
    "curl-free": CurlFree,
    "line graph": LineGraph,
}


def simple_methods(flows: Flows) -> dict[str, Imputer]:
    """The simple methods that apply to ``flows``, by name."""
    times = flows.grid.times
    applies: dict[type[Imputer], bool] = {
        DivergenceFree: flows.k > 0,
        CurlFree: flows.k > 0,
        LinearInterpolation: len(times) > 1,
        TimeOfDay: _slots_per_day(flows) > 1 and bool(times[-1] - times[0] >= DAY),
    }
    return {name: kind() for name, kind in SIMPLE_METHODS.items() if applies.get(kind, True)}


def _group_mean(flows: Flows, group: Tensor) -> Tensor:
    """For each cell, the mean of the observed cells in its group, or NaN."""
    return slot_means(flows.value, group, int(group.max()) + 1)[group]


def _edge_mean(flows: Flows) -> Tensor:
    mean = _group_mean(flows, flows.edge)
    if mean.isnan().any():
        mean = torch.where(mean.isnan(), _group_mean(flows, flows.grid.step), mean)
        mean = torch.where(mean.isnan(), flows.value.nanmean().nan_to_num(), mean)
    return mean


def _slots_per_day(flows: Flows) -> int:
    """How many cells an edge has on a usual day, up to one a minute."""
    times = flows.grid.times
    if not flows.dated or len(times) < 2:
        return 1
    spacing = float(times.diff().median()) * len(times) * flows.num_edges / len(flows.edge)
    return min(max(round(DAY / spacing), 1), 1440)


def _in_batches(fill: Operator, z: Tensor) -> Tensor:
    parts = z.split(max(_SLOTS_PER_SOLVE // len(z), 1), dim=1)
    return torch.cat([fill(part.contiguous()) for part in parts], dim=1)


def _solve_on_nodes(
    boundary: SparseMatrix, used: Tensor, x: Tensor, ridge: float, tolerance: float
) -> Tensor:
    """Solve ``(B diag(used) B^T + ridge) y = B x``, where each column uses its own edges."""
    degree = boundary.abs() @ used + ridge
    inverse = torch.where(degree > 0, 1 / degree, 0)
    # A sum that cancels leaves rounding noise, which a singular system could never fit.
    b = boundary @ x
    b = b * (b.abs().amax(0) > 1e-8 * x.abs().amax(0))
    y, _ = conjugate_gradient(
        lambda y: (boundary @ (boundary.T @ y).mul_(used)).add_(y, alpha=ridge),
        b,
        precondition=lambda r: r * inverse,
        tolerance=tolerance,
        max_steps=3000,
    )
    return y
