"""Edge weights that differ from sample to sample, as ``[..., edges]``."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import checked
from torch_gtsp.topology.complex import CellComplex


def sample_shape(x: Tensor, edge_weight: Tensor) -> torch.Size:
    """The leading axes that the signal and the weights broadcast to."""
    try:
        shape: torch.Size = torch.broadcast_shapes(x.shape[:-2], edge_weight.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"edge_weight is {list(edge_weight.shape)} and x is {list(x.shape)}, but they must be "
            "[..., edges] and [..., cells, channels], with the same samples."
        ) from None
    return shape


def sample_weights(edge_weight: Tensor, X: CellComplex) -> Tensor:
    """``edge_weight``, checked."""
    if edge_weight.is_complex() or edge_weight.shape[-1] != X.num_edges:
        raise ValueError(
            f"Expected one real weight for each of the {X.num_edges} edges along the last axis, "
            f"but got {edge_weight.dtype} of shape {list(edge_weight.shape)}."
        )
    wrong = ~((edge_weight > 0) & edge_weight.isfinite())
    return checked(edge_weight, wrong, "Weights must be positive and finite.")
