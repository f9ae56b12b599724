"""A network of the three filters, which corrects another model's fill."""

import torch

from torch_gtsp import nn


class ThreeFilters(torch.nn.Module):
    def __init__(self, channels=16, lags=(-24, -12, -6, -2, 0, 2, 6, 12, 24)):
        super().__init__()
        self.lags = lags
        self.in_time = nn.ChangeOfCoefficient(f"R^{4 * len(lags)}", f"R^{channels}", learn=True)
        self.halve = nn.Subdivision("edge")
        self.unsigned = nn.LaplacianPolynomial(channels, 2 * channels, 2, signed=False, bias=True)
        self.signed = nn.LaplacianPolynomial(channels, 2 * channels, 2, separate=True)

    def forward(self, x, X):  # each cell's value, whether it has one, and the base's fill
        mean = x[..., :1].sum(1, True) / x[..., 1:2].sum(1, True).clamp_min(1)
        x = torch.cat([x, mean.expand_as(x[..., :1])], -1)
        h = self.in_time(torch.cat([x.roll(lag, 0) for lag in self.lags], -1))
        h = self.halve.pool(self.unsigned(*self.halve(h, X)), X) + self.signed(h, X)
        value, gate = h.chunk(2, -1)
        return (value * gate.sigmoid()).sum(-1)
