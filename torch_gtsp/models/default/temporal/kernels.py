"""How flows hang together over time: a few stationary kernels, and an amplitude that cycles."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

TERMS = 7
NOISE, SHORT, CYCLE, LONG_CYCLE, LEVEL = 0, 1, 4, 5, 6  # SHORT is the first of the three decays
FAST = 3  # the terms before this one grow and fade over the first period
_HARMONICS = 4


class TimeKernels(nn.Module):
    """Seven kernels: white noise, three decays, two decaying cycles and a constant.

    A decay is ``exp(-(lag / length)^power)``, rough at power 1 and smooth near 2. A cycle is the
    same function of the chord across the period's circle.
    """

    periods: Tensor

    def __init__(self, spacing: float, steps: int, periods: list[float]) -> None:
        super().__init__()
        span = max(steps, 32)
        # Short, middling and long decays, and cycles that change slowly within the table.
        lengths = [3, 3 * (span / 6) ** 0.4, span / 4, span, 2 * span]
        self.log_length = nn.Parameter(torch.tensor(lengths).double().mul(spacing).log())
        self.log_chord = nn.Parameter(torch.full((2,), -0.7))
        self.smoothness = nn.Parameter(torch.full((5,), 0.5))
        self.harmonics = nn.Parameter(torch.zeros(2 * _HARMONICS))
        self.register_buffer("periods", torch.tensor([*periods, 0, 0][:2], dtype=torch.float64))

    def forward(self, lags: Tensor) -> Tensor:
        """Each kernel at non-negative lags, ``[lags, TERMS]``."""
        powers = 2 * self.smoothness.sigmoid()
        scaled = lags[:, None] * (-self.log_length).exp()
        chords = (math.pi * lags[:, None] / self.periods.where(self.periods > 0, 1)).sin().abs()
        distances = torch.cat([scaled[:, :3], chords * (-self.log_chord).exp()], dim=1)
        apart = distances > 1e-9
        exponents = (distances.where(apart, 1).log() * powers).exp() * apart
        decays = (-exponents[:, :3].clamp_max(20)).exp()
        cycles = (-(exponents[:, 3:] + scaled[:, 3:]).clamp_max(20)).exp() * (self.periods > 0)
        noise = (lags == 0).to(lags)[:, None]
        return torch.cat([noise, decays, cycles, torch.ones_like(noise)], dim=1)

    def amplitude(self, times: Tensor) -> Tensor:
        """The factor on the fast terms at each time."""
        if self.periods[0] == 0:
            return torch.ones_like(times)
        orders = torch.arange(1, _HARMONICS + 1, device=times.device)
        angles = 2 * math.pi * (times / self.periods[0] % 1)[:, None] * orders
        return (torch.cat([angles.cos(), angles.sin()], dim=1) @ (0.2 * self.harmonics)).exp()
