"""The learning problem's objective as a loss."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.linalg.sparse import scale_rows
from torch_gtsp.topology.complex import CellComplex, as_complex


class HodgeLearningLoss(torch.nn.Module):
    """The objective of ``hodge_learn`` at ``x' = prediction``, with the best ``x0``."""

    def __init__(
        self,
        k: int = 1,
        p: float = 2,
        fidelity: float = 2.0,
        regularizer: Callable[[Tensor], Tensor] | None = None,
        *,
        harmonic_weight: float = 1.0,
    ) -> None:
        super().__init__()
        if p != 2:
            raise ValueError(f"p must be 2, but is {p}.")
        self.k, self.fidelity, self.regularizer = k, fidelity, regularizer
        self.harmonic_weight = harmonic_weight

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        X: CellComplex | Tensor,
        mask: Tensor | None = None,
    ) -> Tensor:
        X = as_complex(X, prediction, self.k)
        seen = ~target.isnan() if mask is None else mask & ~target.isnan()
        misfit = torch.where(seen, prediction - target.masked_fill(~seen, 0), 0)
        harmonic = hodge_decompose(prediction, X, self.k).harmonic
        axes = (-1,) if prediction.dim() == 1 else (-2, -1)
        free, fit = (
            torch.linalg.vector_norm(scale_rows(x, X.weights(self.k)), dim=axes)
            for x in (harmonic, misfit)
        )
        loss: Tensor = (self.harmonic_weight * free + self.fidelity * fit).mean()
        return loss if self.regularizer is None else loss + self.regularizer(prediction)
