"""The top eigenvalue of the Laplacian in each component, to divide by in place of a bound."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp._dispatch.operands import Recipe
from torch_gtsp._dispatch.operators import operator
from torch_gtsp._dispatch.tracing import is_transformed
from torch_gtsp.linalg.solve import first_order
from torch_gtsp.linalg.sparse import scale_rows
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.connectivity import components
from torch_gtsp.topology.prepared import Prepared
from torch_gtsp.topology.shift import laplacian_shift

_DENSE = 200  # cells, up to which a dense solver is quicker than Lanczos's


def with_exact_bounds(X: CellComplex) -> CellComplex:
    """The same complex, on which the filters divide by the top eigenvalue. It keeps that set-up."""
    other = X._reweighted(X._weights)
    other.prepared, other._cache = _ExactBounds(X), X.cached("exact bounds", dict)
    return other


class _ExactBounds(Prepared):
    def __init__(self, X: CellComplex) -> None:
        self.X = X

    def components(self, k: int) -> Tensor:
        return components(self.X, k)

    def bound(self, k: int, signed: bool, dtype: torch.dtype) -> Tensor:
        """Rayleigh's quotient at the eigenvector has the eigenvalue's first derivatives too."""
        X, labels = self.X, self.components(k)
        constant = X._reweighted({j: w.detach() for j, w in X._weights.items()})
        v = _top_vectors(constant, k, signed, dtype == torch.float64)
        image, weighted = laplacian_shift(X, k, "both", signed, None, dtype) @ v, X.metric(k, dtype)
        above, below = (
            torch.zeros_like(v).index_add(0, labels, scale_rows(v * other, weighted))[labels]
            for other in (image, v)
        )
        top = torch.where(above > 0, above / below, 1)
        return first_order(top) if top.requires_grad and not is_transformed() else top

    def to(self, device: torch.device | str) -> _ExactBounds:
        return _ExactBounds(self.X.to(device))

    def _recipe(self) -> Recipe:
        return "tuple", ()  # an operator that is given this complex needs only its cells


@operator(
    "top_vectors", lambda X, k, _, wide: ((X.shape[k],), torch.float64 if wide else torch.float32)
)
def _top_vectors(X: CellComplex, k: int, signed: bool, wide: bool) -> Tensor:
    """The top eigenvector of each component, side by side in one signal."""

    def build() -> Tensor:
        found = _find(X.to("cpu"), k, signed)
        return found.to(torch.float64 if wide else torch.float32).to(X.device)

    return X.cached(("top vectors", k, signed, wide), build, weights=(k - 1, k, k + 1)).clone()


def _find(X: CellComplex, k: int, signed: bool) -> Tensor:
    import numpy as np
    from scipy.sparse.linalg import aslinearoperator, eigsh

    labels, order = components(X, k).sort(stable=True)
    w = X.weights(k)
    w = torch.ones(X.shape[k], dtype=torch.float64) if w is None else w.double()
    # Scaled by the weights, L is symmetric. It stays in two factors, since a hub would fill it.
    first, second = laplacian_shift(X, k, "both", signed, None).assemble(False, False).factors
    right = first.scaled(None, 1 / w).to_scipy().tocsc()[:, order.numpy()]
    left = second.scaled(w, None).to_scipy()[order.numpy()]
    start, vectors = 0, np.empty(X.shape[k])
    for size in labels.unique_consecutive(return_counts=True)[1].tolist():
        own: Any = slice(start, start := start + size)
        if size <= _DENSE:
            found = np.linalg.eigh((left[own] @ right[:, own]).toarray())[1]
        else:
            L = aslinearoperator(left[own]) @ aslinearoperator(right[:, own])
            guess = np.random.default_rng(0).standard_normal(size)
            found = eigsh(L, 1, which="LA", v0=guess, tol=1e-10)[1]
        vectors[own] = found[:, -1]
    return torch.from_numpy(vectors)[order.argsort()] / w
