"""Message passing between signed features, such as flows, and unsigned ones."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.errors import whole_number
from torch_gtsp.topology.complex import CellComplex, as_complex


class HodgeConv(nn.Module):
    """One round of messages among signed features ``x`` and unsigned features ``h``."""

    def __init__(
        self, in_channels: tuple[int, int], out_channels: tuple[int, int], k: int = 1
    ) -> None:
        super().__init__()
        self.in_channels, self.out_channels = in_channels, out_channels
        self.k = whole_number(k, "k", 0)
        (signed, unsigned), out = in_channels, sum(out_channels)
        hidden = max(out_channels)
        odd, even = signed + unsigned + 1, 2 * signed + unsigned + 1
        self.node = nn.Linear(odd + even + 1, hidden)
        self.odd = nn.Linear(odd + hidden + signed, out, bias=False)
        self.even = nn.Linear(even + 2 * hidden, out)

    def forward(
        self, x: Tensor, h: Tensor, X: CellComplex | Tensor, directed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Map ``[..., cells, in_signed]`` and ``[..., cells, in_unsigned]``."""
        X = as_complex(X, x, self.k)
        X.check_signal(x, self.k)
        X.check_signal(h, self.k, "h")
        lower, upper = X.incidence(self.k), X.incidence(self.k + 1)
        ones = x.new_ones(*x.shape[:-1], 1)
        one_way = 0 * ones if directed is None else directed[:, None] * ones
        odd = torch.cat([x, one_way * h, one_way], -1)
        even = torch.cat([h, x.abs(), one_way * x, one_way], -1)
        degree = (lower.abs() @ ones).clamp_min(1)
        pooled = torch.cat([lower @ odd, lower.abs() @ even], -1) / degree
        nodes = nn.functional.silu(self.node(torch.cat([pooled, degree.log()], -1)))
        across, around = lower.T @ nodes, lower.abs().T @ nodes / 2
        circling = upper @ (upper.T @ x) / (upper.abs() @ (upper.abs().T @ ones)).clamp_min(1)
        odd = self.odd(torch.cat([odd, across, circling], -1))
        even = self.even(torch.cat([even, around, one_way * across], -1))
        signed = self.out_channels[0]
        gate = 2 * even[..., :signed].sigmoid()
        return odd[..., :signed] * gate, even[..., signed:] + odd[..., signed:].abs()
