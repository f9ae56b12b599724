"""The size and the sign of flows, which decide how a model sees them."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

# A value is an outlier if it is this many times the size that nine values in ten stay below.
# Skewed counts reach some ten times that size, and codes such as -999999 far more.
_OUTLIER_FACTOR, _QUANTILE = 30.0, 0.9


def typical_size(values: Tensor) -> float:
    """The root mean square of the finite values, leaving out the few that dwarf the others.

    It is 1 if no value differs from zero, and it neither overflows nor underflows.

    Examples:
        >>> import torch
        >>> typical_size(torch.tensor([3.0, -3.0, torch.nan, 3.0, -999999.0]))
        3.0
    """
    sizes = values.detach()[values.isfinite() & ~outliers(values)].abs().double()
    if not sizes.any():
        return 1.0
    largest = float(sizes.max())
    return largest * math.sqrt(float((sizes / largest).square().mean()))


def outliers(values: Tensor) -> Tensor:
    """True for the few values that dwarf the others."""
    sizes = values.detach().abs()
    positive = sizes[sizes.isfinite() & (sizes > 0)]
    if len(positive) == 0:
        return sizes.isinf()
    reference = positive.kthvalue(max(int(_QUANTILE * len(positive)), 1)).values
    return sizes / reference > _OUTLIER_FACTOR


def never_negative(values: Any, exceptions: float = 0.0) -> bool:
    """Whether a tensor or an array has at most so many negative values for each positive one."""
    return bool((values < 0).sum() <= exceptions * (values > 0).sum())
