"""Any ``torch.nn.Module`` as a model that fills gaps."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.errors import whole_number
from torch_gtsp.models.base import Estimate, Imputer
from torch_gtsp.models.holdout import TRAINING_SHARE, gap_length, hold_out


class NetworkImputer(Imputer):
    """Trains a network to restore observed cells that are hidden from it.

    The network is called as ``network(x, X)``. ``x`` is ``[steps, edges, 2]``, for consecutive
    steps: each value less its edge's mean, on a common scale and zero in the gaps, and then one
    where there is a value. ``X`` is the ``torch_gtsp.CellComplex``, with its triangles
    filled. The network returns ``[steps, edges]`` or ``[steps, edges, 1]`` on the same scale.

    Args:
        network: The module to train.
        steps: How many optimiser steps to take.
        learning_rate: Adam's peak learning rate.
        window: How many steps of the table the network sees at once, if there are that many.
    """

    center: Tensor
    scale: Tensor

    def __init__(
        self,
        network: torch.nn.Module,
        *,
        steps: int = 1000,
        learning_rate: float = 1e-2,
        window: int = 96,
    ) -> None:
        super().__init__()
        window = whole_number(window, "window", 1)
        self.network, self.window = network, window
        self.steps, self.learning_rate = steps, learning_rate

    def prepare(self, flows: Flows) -> None:
        matrix = flows.matrix()
        overall = matrix.nanmean().expand(flows.num_edges)
        center = matrix.nanmean(0) if len(matrix) > 1 else overall
        center = torch.where(center.isnan(), overall, center)
        sizes = (matrix - center).square().nanmean().sqrt(), overall[0].abs(), matrix.new_ones(())
        self.register_buffer("center", center)
        self.register_buffer("scale", next(size for size in sizes if size > 0))
        self._flows, self._matrix, self._gap = flows, matrix, gap_length(flows)
        self._complex = flows.to_complex(fill_triangles=True)
        # Lazy layers make their parameters here, and a wrong shape is reported before training.
        first = self._restore(matrix[: self.window])
        learns = any(parameter.requires_grad for parameter in self.parameters())
        if learns and torch.is_grad_enabled() and not first.requires_grad:
            raise ValueError(
                f"No gradient reaches the parameters of {type(self.network).__name__} from its "
                "output, so it can't be trained. Is the output detached?"
            )

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        starts = max(len(self._matrix) - self.window, 0) + 1
        start = int(torch.randint(starts, (), generator=generator))
        target = self._matrix[start : start + self.window]
        part = Flows.from_matrix(target, self._flows.edge_index, nodes=self._flows.nodes)
        held = hold_out(part, generator, TRAINING_SHARE, self._gap).view_as(target)
        estimate = self._restore(target.masked_fill(held, torch.nan))
        residual = (estimate[held] - target[held].to(estimate.device)) / self.scale
        return residual.square().sum() / max(len(residual), 1)

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        self._check_prepared()
        matrix = flows.matrix()
        estimate = torch.empty_like(matrix)
        for start in range(0, len(matrix), self.window):
            start = max(min(start, len(matrix) - self.window), 0)
            steps = slice(start, start + self.window)
            estimate[steps] = self._restore(matrix[steps])
        return Estimate(flows.pick(estimate))

    def get_extra_state(self) -> int:
        return self.window

    def set_extra_state(self, state: int) -> None:
        self.window = whole_number(state, "window", 1)

    def _restore(self, matrix: Tensor) -> Tensor:
        matrix = matrix.to(self.center.device)
        self._complex = self._complex.to(matrix.device)
        channels = ((matrix - self.center) / self.scale).nan_to_num(), (~matrix.isnan()).double()
        dtype = next(self.network.parameters(), torch.empty(0)).dtype
        y: Tensor = self.network(torch.stack(channels, -1).to(dtype), self._complex)
        if not isinstance(y, Tensor) or y.shape not in (matrix.shape, (*matrix.shape, 1)):
            came = list(y.shape) if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                f"{type(self.network).__name__} must return [steps, edges] or [steps, edges, 1], "
                f"here {list(matrix.shape)}, but returned {came}."
            )
        return self.center + self.scale * y.reshape(matrix.shape)
