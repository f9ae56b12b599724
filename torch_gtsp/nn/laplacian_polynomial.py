"""Filters that are polynomials in the Hodge Laplacian."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.nn._eager import eager
from torch_gtsp.topology.complex import CellComplex, as_complex


class LaplacianPolynomial(nn.Module):
    """``sum_j L^j x W_j``."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        degree: int,
        k: int = 1,
        *,
        basis: str = "monomial",
        separate: bool = False,
        signed: bool = True,
        normalize: bool = True,
        bias: bool = False,
    ) -> None:
        super().__init__()
        self.degree, self.k, self.basis, self.separate = degree, k, basis, separate
        self.signed, self.normalize = signed, normalize
        terms = 1 + degree * (2 if separate else 1)
        self.weight = nn.Parameter(torch.empty(terms, in_channels, out_channels))
        self.bias = nn.Parameter(torch.zeros(out_channels)) if bias else None
        nn.init.normal_(self.weight, std=(terms * in_channels) ** -0.5)

    @eager
    def forward(self, x: Tensor, X: CellComplex | Tensor) -> Tensor:
        k = self.k
        X = as_complex(X, x, k)
        X.check_signal(x, k)
        low, up = X.incidence(k), X.incidence(k + 1)
        if not self.signed:
            low, up = low.abs(), up.abs()
        ones = x.new_ones(X.shape[k])
        sums = low.abs().T @ (low.abs() @ ones) + up.abs() @ (up.abs().T @ ones)
        scale = 1 / sums.max().clamp_min(1)
        halves = [lambda v: low.T @ (low @ v), lambda v: up @ (up.T @ v)]
        whole = [lambda v: halves[0](v) + halves[1](v)]
        weights = iter(self.weight.to(x.dtype))
        y = x @ next(weights)
        for apply in halves if self.separate else whole:
            term = x
            for _ in range(self.degree):
                term = apply(term) * scale
                y = y + term @ next(weights)
        return y if self.bias is None else y + self.bias
