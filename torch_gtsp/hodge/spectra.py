"""Eigenvectors of the Hodge Laplacian, each of one kind, and bands of them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import torch
from torch import Tensor

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.errors import whole_number
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.linalg.solve import Operator, warn_if_short
from torch_gtsp.linalg.sparse import cell_axis, on_columns, scale_rows
from torch_gtsp.topology.complex import CellComplex, as_complex

Kind = Literal["harmonic", "gradient", "curl"]

_DENSE = 1000  # cells up to which all eigenvectors are cheaper than a few
_EQUAL = 1e-9  # the relative distance within which two eigenvalues are one


@dataclass(frozen=True, eq=False)
class Spectrum(TensorRecord):
    """Eigenvectors of ``L_k``, orthonormal under the complex's weights.

    Results are differentiable in the signal. The eigenvectors are constants.

    Attributes:
        values: The eigenvalues, ascending, in float64.
        vectors: ``[cells, len(values)]``.
        kinds: Whether each is ``"harmonic"``, a ``"gradient"`` or a ``"curl"``.
        metric: The squared weights of the cells, or ``None`` for ones.
    """

    values: Tensor
    vectors: Tensor
    kinds: tuple[Kind, ...]
    metric: Tensor | None = None

    def __len__(self) -> int:
        return len(self.values)

    def transform(self, x: Tensor) -> Tensor:
        """The Fourier transform of a signal: one row for each eigenvector."""
        _check_rows(x, len(self.vectors), "x", "cells")
        return on_columns(lambda c: self.vectors.T.to(c) @ c, scale_rows(x, self.metric))

    def inverse(self, coefficients: Tensor) -> Tensor:
        """The signal with this Fourier transform."""
        _check_rows(coefficients, len(self), "coefficients", "eigenvectors")
        return on_columns(lambda c: self.vectors.to(c) @ c, coefficients)

    def project(self, x: Tensor) -> Tensor:
        """The nearest signal that these eigenvectors span."""
        return self.inverse(self.transform(x))

    def band(
        self, low: float = 0.0, high: float = math.inf, *, kind: Kind | None = None
    ) -> Spectrum:
        """The eigenvectors with eigenvalues from ``low`` to ``high``, both included."""
        if not low <= high:
            raise ValueError(f"A band must have low <= high, but has {low} and {high}.")
        kinds = _kinds(kind)
        inside = (self.values * (1 + _EQUAL) >= low) & (self.values * (1 - _EQUAL) <= high)
        return self._take([i for i in inside.nonzero()[:, 0].tolist() if self.kinds[i] in kinds])

    def lowest(self, count: int) -> Spectrum:
        """The first ``count`` eigenvectors. It warns if that cuts inside a repeated eigenvalue."""
        if 0 < whole_number(count, "count", 0) < len(self):
            last, after = self.values[count - 1 : count + 1].tolist()
            if after - last <= _EQUAL * after:
                warnings.warn(
                    f"The lowest {count} eigenvectors end inside the repeated eigenvalue "
                    f"{last:.6g}, so which are kept is arbitrary. Choose a band by its values.",
                    stacklevel=2,
                )
        return self._take(list(range(min(count, len(self)))))

    def _take(self, chosen: list[int]) -> Spectrum:
        kinds = tuple(self.kinds[i] for i in chosen)
        return replace(
            self, values=self.values[chosen], vectors=self.vectors[:, chosen], kinds=kinds
        )

    def __repr__(self) -> str:
        counts = ", ".join(f"{self.kinds.count(kind)} {kind}" for kind in get_args(Kind))
        return f"Spectrum({counts})"


@torch.no_grad()
def spectrum(
    X: CellComplex | Tensor, k: int = 1, count: int | None = None, *, kind: Kind | None = None
) -> Spectrum:
    """The eigenvalues and eigenvectors of ``L_k``.

    A gradient and a curl with the same eigenvalue are never mixed.

    Args:
        X: The complex, or a bare ``edge_index``.
        k: The dimension of the cells.
        count: Only the lowest so many. On a large complex this needs no dense matrix.
        kind: Only the harmonic ones, the gradients or the curls.

    Examples:
        >>> found = spectrum(CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)]))
        >>> [round(value, 6) for value in found.values.tolist()], found.kinds[:3]
        ([0.0, 2.0, 3.0, 4.0, 4.0], ('harmonic', 'gradient', 'curl'))
    """
    X, kinds = as_complex(X), _kinds(kind)
    X.check_dimension(k)
    size, metric = X.shape[k], X.metric(k)
    if count is None or size <= max(_DENSE, 10 * whole_number(count, "count", 0)):
        found = _all(X, k)
    else:
        found = {name: _lowest(X, k, name, count + 1) for name in kinds}
    values = torch.cat([found[name][0] for name in kinds])
    vectors = torch.cat([found[name][1] for name in kinds], 1)
    labels = tuple(name for name in kinds for _ in found[name][0])
    vectors = scale_rows(vectors, None if metric is None else metric**-0.5)
    every = Spectrum(values, vectors, labels, metric)._take(values.argsort(stable=True).tolist())
    return every if count is None else every.lowest(count)


def _all(X: CellComplex, k: int) -> dict[Kind, tuple[Tensor, Tensor]]:
    """Each kind's eigenpairs, in coordinates where the weights are one."""
    w = {j: _weights(X, j) for j in (k - 1, k, k + 1)}
    lower, upper = (X.incidence(j).to_torch(torch.float64).to_dense() for j in (k, k + 1))
    maps: dict[Kind, tuple[Tensor, Tensor]] = {
        "gradient": (lower.T, lower.T * w[k - 1] / w[k][:, None]),
        "curl": (upper, upper / w[k + 1] * w[k][:, None]),
    }
    found: dict[Kind, tuple[Tensor, Tensor]] = {}
    for name, (plain, weighted) in maps.items():
        vectors, roots, _ = torch.linalg.svd(weighted, full_matrices=False)
        # The rank comes from the integers, since weights can put a true eigenvalue near zero.
        sizes = roots if torch.equal(plain, weighted) else torch.linalg.svdvals(plain)
        rank = int((sizes > 1e-10 * sizes[:1].sum()).sum())
        found[name] = roots[:rank].square(), vectors[:, :rank]
    spanned = torch.cat([vectors for _, vectors in found.values()], 1)
    harmonic = torch.linalg.qr(spanned, mode="complete").Q[:, spanned.shape[1] :]
    return {**found, "harmonic": (harmonic.new_zeros(harmonic.shape[1]), harmonic)}


def _lowest(X: CellComplex, k: int, kind: Kind, count: int) -> tuple[Tensor, Tensor]:
    """The lowest eigenpairs of one kind, as the highest of the Laplacian's pseudoinverse."""
    w = _weights(X, k)[:, None]
    inverses: dict[Kind, Callable[[Tensor], Tensor]] = {
        "harmonic": lambda x: hodge_decompose(x, X, k).harmonic,
        "gradient": lambda x: (
            hodge_decompose(hodge_decompose(x, X, k).potential, X, k - 1).circulation
        ),
        "curl": lambda x: hodge_decompose(hodge_decompose(x, X, k).circulation, X, k + 1).potential,
    }
    if X.num_cells({"harmonic": k, "gradient": k - 1, "curl": k + 1}[kind]) == 0:
        return w.new_zeros(0), w[:, :0]
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(len(w), count + 8, dtype=torch.float64, generator=generator).to(w.device)
    if kind == "harmonic":
        vectors, sizes, _ = torch.linalg.svd(w * inverses[kind](start / w), full_matrices=False)
        vectors = vectors[:, sizes > 1e-5][:, :count]
        return w.new_zeros(vectors.shape[1]), vectors
    values, vectors = _highest(lambda x: w * inverses[kind](x / w), start, count)
    return 1 / values, vectors


def _highest(operator: Operator, block: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Restarted block Krylov iteration. Unlike single vectors, a block finds repeated values."""
    width = block.shape[1]
    block = torch.linalg.qr(operator(block)).Q
    image = operator(block)
    for _ in range(200):
        basis, images = block, image
        for _ in range(3):
            # Factoring all together stays orthogonal even when the images bring nothing new.
            fresh = torch.linalg.qr(torch.cat([basis, images[:, -width:]], 1)).Q[:, -width:]
            basis, images = torch.cat([basis, fresh], 1), torch.cat([images, operator(fresh)], 1)
        values, mix = torch.linalg.eigh(basis.T @ images)
        values, mix = values.flip(0)[:width], mix.flip(1)[:, :width]
        block, image = basis @ mix, images @ mix
        kept = min(count, int((values > 1e-12 * values[0]).sum()))
        errors = (image - block * values)[:, :kept].norm(dim=0) / values[:kept]
        if (errors <= 1e-8).all():
            break
    warn_if_short("The eigenvector search", float(errors.max()) if kept else 0.0, 1e-8)
    return values[:kept], block[:, :kept]


def _weights(X: CellComplex, k: int) -> Tensor:
    weights = X.weights(k)
    ones = torch.ones(X.num_cells(k), dtype=torch.float64, device=X.device)
    return ones if weights is None else weights.double()


def _kinds(kind: Kind | None) -> tuple[Kind, ...]:
    if kind is not None and kind not in get_args(Kind):
        raise ValueError(f"kind must be one of {get_args(Kind)} or None, but is {kind!r}.")
    return get_args(Kind) if kind is None else (kind,)


def _check_rows(x: Tensor, rows: int, name: str, what: str) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, but is {type(x).__name__}.")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"{name} must be real or complex, but is {x.dtype}.")
    if x.dim() == 0 or x.shape[cell_axis(x)] != rows:
        raise ValueError(
            f"{name} must have a row for each of {rows} {what}, but has shape {list(x.shape)}."
        )
