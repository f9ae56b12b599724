"""Any flows as a PyG dataset."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch_geometric.data import Data, Dataset

from torch_gtsp.data.flows import Flows


class FlowDataset(Dataset):  # type: ignore[misc]
    """One graph for each time step of ``flows``, or one graph in all if they are static.

    A graph has ``edge_index``, the flow as ``edge_attr`` of shape ``[edges, 1]`` with NaN in the
    gaps, and ``edge_mask``, which is true where the flow was observed. It has ``time`` and
    ``pos`` if those are known. Opposite edges carry their own flows, so a transform should keep
    them apart: ``ToComplex(directed=True)``. Node features are ``x``, and edge features are
    ``edge_features``.

    Examples:
        >>> from torch_gtsp.data.datasets import currency
        >>> days = FlowDataset(currency())
        >>> len(days), days[0].edge_attr.shape
        (1282, torch.Size([36, 1]))
    """

    def __init__(self, flows: Flows, transform: Callable[[Data], Data] | None = None) -> None:
        super().__init__(transform=transform)
        self.flows = flows
        self._matrix = flows.matrix().to(torch.get_default_dtype())

    def len(self) -> int:
        return self._matrix.shape[0]

    def get(self, idx: int) -> Data:
        # Copies, because PyG's transforms may work in place.
        flows, flow = self.flows, self._matrix[idx].clone()
        graph = Data(
            edge_index=flows.edge_index.clone(),
            edge_attr=flow[:, None],
            edge_mask=~flow.isnan(),
            num_nodes=len(flows.nodes),
        )
        if flows.time is not None:
            graph.time = flows.grid.times[[idx]]
        if flows.positions is not None:
            graph.pos = flows.positions.to(flow.dtype, copy=True)
        for key, features in (("x", flows.node_features), ("edge_features", flows.edge_features)):
            if features is not None:
                graph[key] = features.matrix.to(flow.dtype, copy=True)
        return graph
