"""The Hodge decomposition as a layer."""

from __future__ import annotations

from torch import Tensor, nn

from torch_gtsp.hodge.decompose import HodgeParts, hodge_decompose
from torch_gtsp.topology.complex import CellComplex, as_complex


class HodgeDecomposition(nn.Module):
    """Split a signal into its gradient, curl and harmonic parts, as ``hodge_decompose`` does.

    Args:
        k: The dimension of the cells that carry the signal.

    Examples:
        >>> import torch
        >>> hollow = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)])
        >>> HodgeDecomposition()(torch.tensor([3.0, 0.0, 0.0]), hollow).harmonic
        tensor([ 1., -1.,  1.])
    """

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        self.k = k

    def forward(
        self, x: Tensor, X: CellComplex | Tensor, edge_weight: Tensor | None = None
    ) -> HodgeParts:
        """Decompose ``x``, which is ``[cells]`` or ``[..., cells, channels]``."""
        return hodge_decompose(x, as_complex(X, x, self.k, edge_weight=edge_weight), self.k)

    def extra_repr(self) -> str:
        return f"k={self.k}"
