"""A loss that a few wrong targets can't dominate."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

# With this many median absolute errors as its scale, the loss is 95% efficient on normal errors.
_MEDIANS = 2.385 / 0.6745


class RobustLoss(torch.nn.Module):
    r"""Cauchy's loss: the squared error for small errors, and ever less pull for large ones.

    $$c^2 \log\left(1 + (\text{prediction} - \text{target})^2 / c^2\right)$$

    Under an absolute or Huber loss a spike still pulls with full strength. Here its pull fades.

    Args:
        scale: $c$, the error that pulls hardest. By default it follows the median absolute error
            of each call, so it has no unit and tightens as the model learns.
        reduction: How the cells' losses become one. A target of NaN is a gap, and has no loss.

    Examples:
        >>> target = torch.tensor([1.0, torch.nan, -999999.0])
        >>> RobustLoss(scale=1.0, reduction="none")(torch.full((3,), 1.1), target)
        tensor([9.9503e-03, 0.0000e+00, 2.7631e+01])
    """

    def __init__(
        self, scale: float | None = None, *, reduction: Literal["mean", "sum", "none"] = "mean"
    ) -> None:
        super().__init__()
        if scale is not None and not 0 < scale < torch.inf:
            raise ValueError(f"scale must be a positive number or None, but is {scale!r}.")
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', but is {reduction!r}.")
        self.scale, self.reduction = scale, reduction

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """The loss of ``prediction`` against a ``target`` of the same shape."""
        if prediction.shape != target.shape:
            raise ValueError(
                f"target must have the prediction's shape, {list(prediction.shape)}, "
                f"but has {list(target.shape)}."
            )
        known = ~target.isnan()
        error = (prediction - target.nan_to_num()).where(known, 0)
        error = error.to(torch.promote_types(error.dtype, torch.float32))
        if self.scale is None:
            sizes = error.detach().abs()
            scale = (_MEDIANS * sizes.where(sizes > 0, torch.nan).nanmedian()).nan_to_num(1)
        else:
            scale = error.new_tensor(self.scale)
        # Past this ratio the square would overflow, and the pull is nothing anyway.
        losses = scale**2 * (error / scale).clamp(-1e18, 1e18).square().log1p()
        if self.reduction == "none":
            return losses
        return losses.sum() / (known.sum().clamp_min(1) if self.reduction == "mean" else 1)

    def extra_repr(self) -> str:
        return f"scale={self.scale}"
