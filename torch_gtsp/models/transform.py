"""A power transform of the values, which evens out errors that grow with a value's size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

POWERS = (1.0, 0.75, 0.5, 0.25, 0.0)
SHIFT = 0.1  # a usual shift, as a share of the mean size: far smaller ones make too much of zeros


@dataclass(frozen=True)
class PowerTransform:
    r"""The modulus transform of John and Draper, a Box-Cox transform that is odd in its argument.

    $$y = \operatorname{sign}(x) \, c \, \frac{(1 + |x| / c)^p - 1}{p}$$

    Being odd, it commutes with flipping an edge. Its slope at zero is one.

    Attributes:
        power: $p$, from 1, which changes nothing, to 0, which takes logarithms.
        shift: $c$, the size below which values stay nearly as they are. A tensor broadcasts.

    Examples:
        >>> roots = PowerTransform(0.5)
        >>> roots(torch.tensor([-8.0, 0.0, 3.0]))
        tensor([-4.,  0.,  2.])
        >>> roots.inverse(torch.tensor([2.0]))
        tensor([3.])
    """

    power: float = 1.0
    shift: float | Tensor = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        if self.power == 1:
            return x
        y = (x.abs() / self.shift).log1p()
        return x.sign() * self.shift * ((self.power * y).expm1() / self.power if self.power else y)

    def inverse(self, y: Tensor) -> Tensor:
        """The values that transform to ``y``."""
        if self.power == 1:
            return y
        x = y.abs() / self.shift
        x = (self.power * x).log1p() / self.power if self.power else x
        return y.sign() * self.shift * x.expm1()

    def slope(self, x: Tensor) -> Tensor:
        """The derivative at ``x``."""
        return (1 + x.abs() / self.shift) ** (self.power - 1)

    @classmethod
    def fit(
        cls,
        trial: Callable[[PowerTransform], tuple[Tensor, Tensor]],
        shift: float | Tensor = 1.0,
        powers: Sequence[float] = POWERS,
        *,
        order: int = 2,
        margin: float = 1.0,
    ) -> PowerTransform:
        """The transform under which a model's residuals are likeliest, as Box and Cox choose it.

        Args:
            trial: For a transform, gives some values as they are, and the model's residual at
                each on the transformed scale.
            shift: The transform's shift.
            powers: The powers to try. The first wins a tie.
            order: 2 for Gaussian residuals, and 1 for Laplace's.
            margin: Another power has to bring the error below this share of the first's.
        """

        def error(transform: PowerTransform) -> float:
            values, residuals = trial(transform)
            size = residuals.abs().pow(order).mean().pow(1 / order)
            size = size / transform.slope(values).log().mean().exp()
            return float(size.nan_to_num(torch.inf)) * (
                margin if transform.power == powers[0] else 1
            )

        return min((cls(power, shift) for power in powers), key=error)
