"""A network that gives one prediction for each graph, from all ranks of its complex."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm

from torch_gtsp.errors import InputError, InputTypeError, whole_number
from torch_gtsp.nn import CellConv, Lift, Readout
from torch_gtsp.nn._aggregate import Reduce
from torch_gtsp.topology.complex import CellComplex


class CellNetwork(nn.Module):
    """GIN's design on a complex: lift, pass messages, read out every layer, and classify.

    Each layer is a ``CellConv`` and then, on each rank, batch norm, ReLU, a linear map, batch norm
    and ReLU. The input's width is taken from the first batch, so call the network once before
    counting its parameters or wrapping it for several processes.

    Args:
        out_channels: The number of classes, or of values to predict.
        channels: The width of every rank in every layer.
        layers: How many rounds of messages there are.
        dim: The highest rank. With 1, the faces are ignored.
        reduce: How ``Readout`` pools.
        dropout: The share of the last hidden layer that is dropped in training.
        attention: As in ``CellConv``.

    Examples:
        >>> from torch_geometric.data import Batch
        >>> from torch_gtsp.pyg import ComplexData
        >>> data = ComplexData(complex=CellComplex.from_simplices([(0, 1, 2)]), x=torch.rand(3, 7))
        >>> CellNetwork(2)(Batch.from_data_list([data] * 5)).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        out_channels: int = 2,
        channels: int = 32,
        layers: int = 3,
        *,
        dim: int = 2,
        reduce: Reduce = "sum",
        dropout: float = 0.5,
        attention: bool = False,
    ) -> None:
        super().__init__()
        out_channels = whole_number(out_channels, "out_channels", 1)
        channels, layers = whole_number(channels, "channels", 1), whole_number(layers, "layers", 1)
        self.lift, self.readout = Lift(dim), Readout(reduce)
        self.layers = nn.ModuleList(
            _Layer(channels if i else -1, channels, dim, attention) for i in range(layers)
        )
        pooled = layers * (dim + 1) * channels
        self.head = nn.Sequential(
            _BatchNorm(pooled),
            nn.Linear(pooled, 2 * channels),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(2 * channels, out_channels),
        )

    def forward(self, batch: Any) -> Tensor:
        """The logits, ``[graphs, out_channels]``, of a ``ComplexData`` or a PyG batch of them.

        It reads ``complex``, ``x`` and ``edge_attr``. With no ``x``, every node has the feature 1.
        """
        X = getattr(batch, "complex", None)
        if not isinstance(X, CellComplex):
            raise InputTypeError(
                f"Expected graphs with a complex, but this {type(batch).__name__} has none. "
                "Give the dataset the transform torch_gtsp.pyg.ToComplex(rings=6)."
            )
        return self.logits(batch.x, X, batch.edge_attr)

    def logits(self, x: Tensor | None, X: CellComplex, edge_attr: Tensor | None = None) -> Tensor:
        """The same from the parts of a batch. This compiles whole, which reading a batch can't."""
        dtype = next(self.head.parameters()).dtype
        x = torch.ones(X.num_nodes, device=X.device) if x is None else x
        xs = self.lift(_table(x).to(dtype), X)
        if edge_attr is not None and len(xs) > 1:
            X.check_signal(edge_attr, 1, "edge_attr")
            xs[1] = torch.cat([xs[1], _table(edge_attr).to(dtype)], 1)
        pooled = []
        for layer in self.layers:
            xs = layer(xs, X)
            pooled.append(self.readout(xs, X))
        logits: Tensor = self.head(torch.cat(pooled, 1))
        return logits


class _Layer(nn.Module):
    def __init__(self, in_channels: int, channels: int, dim: int, attention: bool) -> None:
        super().__init__()
        self.conv = CellConv(in_channels, channels, dim, attention=attention)
        self.updates = nn.ModuleList(
            nn.Sequential(
                _BatchNorm(channels),
                nn.ReLU(inplace=True),
                nn.Linear(channels, channels, bias=False),
                _BatchNorm(channels),
                nn.ReLU(inplace=True),
            )
            for _ in range(dim + 1)
        )

    def forward(self, xs: Sequence[Tensor], X: CellComplex) -> list[Tensor]:
        return [update(y) for update, y in zip(self.updates, self.conv(xs, X), strict=True)]


class _BatchNorm(nn.BatchNorm1d):
    """Uses the running statistics where a batch has too few rows for its own, as with one ring."""

    def forward(self, input: Tensor) -> Tensor:
        if len(input) > 1:
            return super().forward(input)
        statistics = self.running_mean, self.running_var
        return batch_norm(input, *statistics, self.weight, self.bias, eps=self.eps)


def _table(features: Tensor) -> Tensor:
    if features.dim() > 2:
        raise InputError(f"Features must be [cells, channels], but are {list(features.shape)}.")
    return features.unsqueeze(1) if features.dim() == 1 else features
