"""The transform that reverses cells at random."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch_geometric.transforms import BaseTransform

from torch_gtsp.pyg.data import ComplexData
from torch_gtsp.topology.builders import reorient


class RandomFlip(BaseTransform):  # type: ignore[misc]
    """Reverse each edge, face and higher cell with the chance ``p``, and negate its signed values.

    The data then says the same in other words. Use it to augment data, or to test that a model
    ignores orientation. Apply it after ``ToComplex``.

    Args:
        p: The chance.
        signed: The attributes that change sign with their cells. By default, those named ``flow``
            or ending in ``_flow``.

    Examples:
        >>> from torch_gtsp import CellComplex
        >>> data = ComplexData(complex=CellComplex.from_simplices([(0, 1)]), flow=torch.ones(1))
        >>> flipped = RandomFlip(1.0)(data)
        >>> flipped.edge_index.tolist(), flipped.flow.tolist()
        ([[1], [0]], [-1.0])
    """

    def __init__(self, p: float = 0.5, signed: str | Sequence[str] | None = None) -> None:
        if not 0 <= p <= 1:
            raise ValueError(f"p must be a chance from 0 to 1, but is {p}.")
        self.p, self.signed = p, [signed] if isinstance(signed, str) else signed

    def forward(self, data: ComplexData) -> ComplexData:
        if not isinstance(data, ComplexData):
            raise TypeError(f"{type(data).__name__} has no complex. Apply ToComplex first.")
        X, names = data.complex, self.signed
        flips = {k: torch.rand(X.shape[k], device=X.device) < self.p for k in range(1, X.dim + 1)}
        if names is None:
            names = [name for name in data.to_dict() if f"_{name}".endswith("_flow")]
        for name in names:
            if name not in data:
                raise ValueError(f"The data has no attribute {name!r} to change the sign of.")
            value, k = data[name], data.rank_of(name)
            # PyG takes an attribute for the nodes' if there are as many edges. Nodes have no sign.
            k = 1 if k == 0 and X.shape[0] == X.shape[1] else k
            if not k:
                raise ValueError(f"{name} must have a row for each edge, or each higher cell.")
            data[name] = torch.where(flips[k].view(-1, *[1] * (value.dim() - 1)), -value, value)
        if "face" in data and (k := data.rank_of("face")):
            data.face = torch.where(flips[k], data.face[[1, 0, *range(2, k + 1)]], data.face)
        for k, flip in flips.items():
            X = reorient(X, k, flip)
        data.complex = X
        return data

    def __repr__(self) -> str:
        return f"RandomFlip(p={self.p}, signed={self.signed!r})"
