"""Any ``torch.nn.Module`` as a model that fills gaps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.data.scaling import outliers, typical_size
from torch_gtsp.errors import whole_number
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.base_model import BaseModel
from torch_gtsp.models.batched import BatchImputer, Windows
from torch_gtsp.topology import CellComplex

if TYPE_CHECKING:
    from torch_gtsp.pyg import ComplexData


class NetworkImputer(BatchImputer):
    """Trains a network to restore observed cells that are hidden from it.

    The network is called as ``network(x, X)``. ``x`` is ``[steps, edges, 2]``, for consecutive
    steps: each value less its edge's mean, on a common scale and zero in the gaps, and then one
    where there is a value. ``X`` is the flows' own ``torch_gtsp.CellComplex``, or else their graph
    with its triangles filled. On k-cells, those take the edges' place.
    The network returns ``[steps, edges]`` or ``[steps, edges, 1]`` on the same scale.

    Args:
        network: The module to train.
        steps: How many optimiser steps to take.
        learning_rate: Adam's peak learning rate.
        window: How many steps of the table the network sees at once, if there are that many.
        transfers: Whether the network can fill any graph. Training on several implies it. Then
            ``X`` may be a disjoint union, each graph has means and a scale of its own, and nothing
            is subtracted on an edge without a mean, as all are in a static table.
        base: Another model, or the name of one, such as ``"linear"``. Its fill is a third channel
            of ``x``, and the network's output is added to it, times a gain that starts at zero.
    """

    center: Tensor
    scale: Tensor
    _base: BaseModel | None = None

    def __init__(
        self,
        network: torch.nn.Module,
        *,
        steps: int = 1000,
        learning_rate: float = 1e-2,
        window: int = 96,
        transfers: bool = False,
        base: str | Imputer | None = None,
    ) -> None:
        super().__init__()
        self.network, self.window = network, whole_number(window, "window", 1)
        self.steps, self.learning_rate, self.transfers = steps, learning_rate, transfers
        self._base = None if base is None else BaseModel(base)
        if self._base is not None:
            self.base = type(self._base.model).__name__
            self.gain = torch.nn.Parameter(torch.zeros(()))

    def prepare_graphs(self, graphs: Sequence[Flows]) -> None:
        super().prepare_graphs(graphs)
        self.transfers = self.transfers or len(graphs) > 1
        if not self.transfers:
            center, scale = self._standardization(graphs[0])
            self.register_buffer("center", center)
            self.register_buffer("scale", scale)
            self._complex = graphs[0].to_complex(fill_triangles=True)
        # Lazy layers make their parameters here, and a wrong shape is reported before training.
        if self._base is not None:
            self._base.prepare(graphs[0], self.signal, self.transfers)
            self.base_fill = lambda flows: flows.value.nan_to_num()  # shapes need no trained base
        windows = Windows(graphs[0], self)
        first = self(self._batch(windows, windows.at(0)))
        self.base_fill = self._base
        learns = any(parameter.requires_grad for parameter in self.parameters())
        if learns and torch.is_grad_enabled() and not first.requires_grad:
            raise ValueError(
                f"No gradient reaches the parameters of {type(self.network).__name__} from its "
                "output, so it can't be trained. Is the output detached?"
            )

    def attributes(self, flows: Flows) -> dict[str, Tensor]:
        center, scale = (
            self._standardization(flows) if self.transfers else (self.center, self.scale)
        )
        return {"center": center.cpu()[:, None], "scale": scale.cpu().repeat(len(center), 1)}

    def forward(self, batch: ComplexData) -> Tensor:
        standard = ((batch.flow - batch.center) / batch.scale).T
        channels = [standard.nan_to_num(), (~standard.isnan()).to(standard)]
        if self._base is not None:
            channels.append(((batch.base - batch.center) / batch.scale).T.nan_to_num())
        x = torch.stack(channels, -1)
        x = x.to(next(self.network.parameters(), torch.empty(0)).dtype)
        if self.transfers:
            y = self._call(x, batch.complex)
        else:  # the network may have parameters for each edge, so it gets one window at a time
            self._complex = self._complex.to(x.device)
            y = torch.cat(
                [self._call(each, self._complex) for each in x.split(len(self.center), 1)], 1
            )
        start, y = (batch.center, y) if self._base is None else (batch.base, self.gain * y)
        estimate: Tensor = start + batch.scale * y.T
        return estimate

    def get_extra_state(self) -> Any:
        if self._base is None:
            return self.window
        return {"window": self.window, "base": self._base.state_dict()}

    def set_extra_state(self, state: Any) -> None:
        if self._base is not None and isinstance(state, dict):
            self._base.load_state_dict(state["base"])
        window = state["window"] if isinstance(state, dict) else state
        self.window = whole_number(window, "window", 1)

    def _call(self, x: Tensor, X: CellComplex) -> Tensor:
        y, shape = self.network(x, X), x.shape[:2]
        if not isinstance(y, Tensor) or y.shape not in (shape, (*shape, 1)):
            came = list(y.shape) if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                f"{type(self.network).__name__} must return [steps, edges] or [steps, edges, 1], "
                f"here {list(shape)}, but returned {came}."
            )
        return y.reshape(shape)

    def _standardization(self, flows: Flows) -> tuple[Tensor, Tensor]:
        """Each edge's mean, and the typical distance from it. Outliers enter neither."""
        matrix = flows.matrix()
        median = matrix.nanmedian(0).values if len(matrix) > 1 else matrix.nanmedian()
        inliers = matrix.masked_fill(outliers(matrix - median), torch.nan)
        overall = inliers.new_zeros(()) if self.transfers else inliers.nanmean()
        center = inliers.nanmean(0) if len(matrix) > 1 else overall.expand(flows.num_edges)
        center = center.where(~center.isnan(), overall)
        varies = (matrix - center).nan_to_num().any()
        return center, matrix.new_tensor(typical_size(matrix - center if varies else matrix))
