"""From a signal on the nodes to one on every rank."""

from __future__ import annotations

from torch import Tensor, nn

from torch_gtsp.errors import InputError, whole_number
from torch_gtsp.nn._aggregate import Reduce, aggregate, checked_reduce
from torch_gtsp.nn._ranks import on_rank
from torch_gtsp.topology.complex import CellComplex, as_complex


class Lift(nn.Module):
    r"""Give each cell the sum, mean or maximum over its boundary, rank by rank from the nodes.

    $$x_k = |B_k|^\top x_{k-1}$$

    Args:
        dim: The highest rank. One that the complex lacks gets a tensor with no rows.
        reduce: ``"sum"``, ``"mean"`` or ``"max"``.
        signed: Use $B_k$ for $|B_k|$, so that the result commutes with flips. An edge then gets
            its target less its source, and every higher cell zero, since a gradient has no curl.

    Examples:
        >>> import torch
        >>> triangle = CellComplex.from_simplices([(0, 1, 2)])
        >>> Lift()(torch.tensor([1.0, 2.0, 4.0]), triangle)
        [tensor([1., 2., 4.]), tensor([3., 5., 6.]), tensor([14.])]
    """

    def __init__(self, dim: int = 2, reduce: Reduce = "sum", signed: bool = False) -> None:
        super().__init__()
        self.dim, self.signed = whole_number(dim, "dim", 0), signed
        self.reduce = checked_reduce(reduce)
        if signed and reduce == "max":
            raise InputError("A maximum doesn't change sign with its cell. Use 'sum' or 'mean'.")

    def forward(self, x: Tensor, X: CellComplex | Tensor) -> list[Tensor]:
        """The ``dim + 1`` signals, from ``[nodes]`` or ``[..., nodes, channels]``."""
        X = as_complex(X, x, 0)
        xs = [on_rank(x, X, 0, "x")]
        for k in range(1, self.dim + 1):
            B = X.incidence(k) if self.signed else X.incidence(k).abs()
            xs.append(aggregate(B.T, xs[-1], self.reduce))
        return [y.squeeze(1) for y in xs] if x.dim() == 1 else xs

    def extra_repr(self) -> str:
        return f"dim={self.dim}, reduce={self.reduce!r}, signed={self.signed}"
