"""Named features of any range and kind, as bounded numbers for a network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gtsp.data import Features, Flows

_SIDES = "edge", "node"
_LEAST_ROWS = 4  # a rarer label, such as an id, could only be learned by heart
_MOST_LABELS = 24  # of one column, which bounds the cost of a postcode
_CLIP = 3.0  # standard scores beyond this would let one wild value swamp a layer

_Input = tuple[str, str, str, str]  # the side, the column's name, the code, and a label


class FeatureEncoder(nn.Module):
    """Finds the features of any ``Flows`` by name, encodes them, and maps them to ``channels``.

    A column of numbers gives its ranks and its clipped standard scores, both taken within the
    graph, so its unit doesn't matter. A column of categories gives an indicator for each common
    label. A gap, an unknown label and a missing column all give zeros. A node's features go to the
    edges at it. The names are part of the ``state_dict``, and loading one resizes the weight.

    Args:
        channels: The width of the output.

    Examples:
        >>> roads = Flows.from_matrix([1, 2], [[0, 1], [1, 2]], edge_features={"lanes": [2, 4]})
        >>> encoder = FeatureEncoder(8)
        >>> encoder.fit([roads])
        >>> encoder.names, encoder(encoder.encode(roads)).shape
        (['lanes'], torch.Size([2, 8]))
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.inputs: list[_Input] = []
        self.weight = nn.Parameter(torch.empty(channels, 0))
        self.register_load_state_dict_pre_hook(_resize)  # type: ignore[no-untyped-call]

    @property
    def names(self) -> list[str]:
        """The columns that are used."""
        return list(dict.fromkeys(name for _, name, _, _ in self.inputs))

    def fit(self, graphs: Sequence[Flows]) -> None:
        """Choose the columns and labels to use. New ones start the weight afresh."""
        found = {
            (side, name, *code)
            for flows in graphs
            for side in _SIDES
            for name, column in (_features(flows, side) or {}).items()
            for code in _codes(column)
        }
        if sorted(found) != self.inputs:
            self.inputs = sorted(found)
            width = sum(1 + (side == "node") for side, *_ in found)
            drawn = torch.randn(len(self.weight), width) / (2 * max(width, 1) ** 0.5)
            self.weight = nn.Parameter(drawn.to(self.weight))

    def encode(self, flows: Flows) -> Tensor:
        """The inputs of ``forward``, ``[edges, inputs]``, in float32."""
        columns = [torch.zeros(flows.num_edges, 0)]
        for side, name, code, label in self.inputs:
            rows = flows.num_edges if side == "edge" else len(flows.nodes)
            features = _features(flows, side)
            column = features.get(name) if features else None
            found = torch.zeros(rows) if column is None else _encoded(column, code, label)
            if side == "node":  # in a form that doesn't depend on the edge's orientation
                found = found[flows.edge_index].sort(0).values.T
            columns.append(found.view(flows.num_edges, -1))
        return torch.cat(columns, 1).float()

    def absent(self, flows: Flows) -> list[str]:
        """The columns that are used, but that ``flows`` lacks."""
        lacking = (n for side, n, _, _ in self.inputs if n not in (_features(flows, side) or {}))
        return list(dict.fromkeys(lacking))

    def forward(self, encoded: Tensor) -> Tensor:
        """Map ``[..., inputs]`` to ``[..., channels]``."""
        return encoded.to(self.weight) @ self.weight.T

    def get_extra_state(self) -> list[list[str]]:
        return [list(entry) for entry in self.inputs]

    def set_extra_state(self, state: Any) -> None:
        self.inputs = [(side, name, code, label) for side, name, code, label in state]

    def extra_repr(self) -> str:
        return f"{self.names}, channels={len(self.weight)}"


def _resize(encoder: FeatureEncoder, state: dict[str, Any], prefix: str, *_: Any) -> None:
    stored, weight = state.get(f"{prefix}weight"), encoder.weight
    if stored is not None and stored.shape[-1] != weight.shape[1]:
        encoder.weight = nn.Parameter(weight.new_empty(len(weight), stored.shape[-1]))


def _features(flows: Flows, side: str) -> Features | None:
    return flows.edge_features if side == "edge" else flows.node_features


def _codes(column: Tensor | list[str | None]) -> list[tuple[str, str]]:
    """The inputs that a column is worth. A constant is worth none."""
    if isinstance(column, Tensor):
        gaps = column.isnan()
        distinct = len(column[~gaps].unique())
        wanted = {"rank": distinct > 1, "score": distinct > 2, "gap": distinct and gaps.any()}
        return [(code, "") for code, used in wanted.items() if used]
    counts = Counter(sorted(label for label in column if label is not None))
    common = counts.most_common(_MOST_LABELS)
    return [("label", label) for label, rows in common if _LEAST_ROWS <= rows < len(column)]


def _encoded(column: Tensor | list[str | None], code: str, label: str) -> Tensor:
    """One input. A column may have been read as numbers in one table and as text in another."""
    if code == "label":
        if isinstance(column, Tensor):
            return (column == _number(label)).float()
        return torch.tensor([text == label for text in column]).float()
    if not isinstance(column, Tensor):
        column = torch.tensor([_number(text) for text in column], dtype=torch.float64)
    known = column[column.isfinite()].sort().values
    if code == "gap" or len(known) == 0 or known[0] == known[-1]:
        return (column.isnan() & (code == "gap")).float()
    if code == "rank":
        column = column.contiguous()
        places = torch.searchsorted(known, column) + torch.searchsorted(known, column, right=True)
        return (_CLIP * (places / len(known) - 1) / 2).where(column.isfinite(), 0)
    column, known = column / known.abs().max(), known / known.abs().max()
    return ((column - known.mean()) / known.std()).clamp(-_CLIP, _CLIP).nan_to_num()


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return torch.nan
