"""Parameters that differ between edges or nodes only as far as the data shows they do."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn


class RandomEffects(nn.Module):
    """A table of Gaussian random effects with mean zero, fitted by variational inference.

    Each column has a learned spread. With little data the spread shrinks and the rows pool; with
    much, each row gets its own value. So no penalty has to be tuned.
    """

    def __init__(self, rows: int, columns: int, spread: float) -> None:
        super().__init__()
        self.location = nn.Parameter(torch.zeros(rows, columns))
        self.log_std = nn.Parameter(torch.full((rows, columns), -1.5))
        self.log_spread = nn.Parameter(torch.full((columns,), math.log(spread)))

    def forward(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        """A draw of these rows, or their means if there is no generator."""
        value = self.location[rows]
        if generator is not None:
            noise = torch.randn(value.shape, generator=generator).to(value)
            value = value + self.log_std[rows].exp() * noise
        return value * self.log_spread.exp()

    def kl_divergence(self, rows: Tensor) -> Tensor:
        """The Kullback-Leibler divergence of these rows from their prior."""
        log_std = self.log_std[rows]
        return ((self.location[rows].square() + (2 * log_std).exp() - 1) / 2 - log_std).sum()
