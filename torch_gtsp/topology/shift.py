"""The Laplacian as a shift operator: scaled to a spectral bound, and quick to apply."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, reciprocal, scale_rows
from torch_gtsp.topology.complex import CellComplex

Half = Literal["lower", "upper", "both"]
_FILL = 8  # a product is formed if it has at most this many terms for each entry of a factor


@dataclass(frozen=True)
class _Gram:
    """``diag(left) A^T diag(middle) A diag(right)``, where ``None`` stands for ones."""

    left: Tensor | None
    matrix: SparseMatrix
    middle: Tensor | None
    right: Tensor | None

    def __matmul__(self, x: Tensor) -> Tensor:
        inner = scale_rows(self.matrix @ scale_rows(x, self.right), self.middle)
        return scale_rows(self.matrix.T @ inner, self.left)

    def times(self, factors: Tensor) -> _Gram:
        return replace(self, left=scale_rows(factors, self.left))

    def reach(self) -> Tensor:
        """The row sums with ``|A|`` for ``A``. For one use, scattering beats a sparse product."""
        rows, columns = self.matrix.rows, self.matrix.columns
        sizes, (height, width) = self.matrix.values.abs().double(), self.matrix.shape
        terms = sizes if self.right is None else sizes * self.right[columns]
        inner = scale_rows(sizes.new_zeros(height).scatter_add(0, rows, terms), self.middle)
        outer = sizes.new_zeros(width).scatter_add(0, columns, sizes * inner.index_select(0, rows))
        return scale_rows(outer, self.left)


@dataclass(frozen=True)
class Shift:
    """A diagonal plus products of boundaries. It is differentiable in the complex's weights."""

    grams: tuple[_Gram, ...]
    diagonal: Tensor

    def __matmul__(self, x: Tensor) -> Tensor:
        return sum((gram @ x for gram in self.grams), scale_rows(x, self.diagonal))

    def assemble(self, symmetric: bool, lasting: bool = True) -> FixedShift:
        """Fold all scalings into two matrices, and multiply those out if that pays.

        It doesn't for a shift that is used only a few times, nor where a hub fills the product.
        """
        firsts = [gram.matrix.scaled(gram.middle, gram.right) for gram in self.grams]
        seconds = [gram.matrix.scaled(None, gram.left) for gram in self.grams]
        if self.diagonal.any():
            cells = torch.arange(len(self.diagonal), device=self.diagonal.device)
            shape = len(cells), len(cells)
            firsts.append(SparseMatrix.from_sorted(cells, cells, torch.ones_like(cells), shape))
            seconds.append(firsts[-1].with_values(self.diagonal))
        first, second = SparseMatrix.stack(firsts), SparseMatrix.stack(seconds)
        if not lasting or first.starts.diff().square().sum() > _FILL * len(first.values):
            return FixedShift((first, second.T), symmetric)
        # This comes out in compressed columns, so that changing to rows sorts it for free.
        product = second.to_scipy(copy=False).T @ first.to_scipy(copy=False)
        return FixedShift((SparseMatrix.from_scipy(product, first.device),), symmetric)


@dataclass(frozen=True)
class FixedShift:
    """A product of constant matrices, applied first to last."""

    factors: tuple[SparseMatrix, ...]
    symmetric: bool

    @property
    def T(self) -> FixedShift:
        if self.symmetric:
            return self
        return FixedShift(tuple(factor.T for factor in reversed(self.factors)), False)

    def __matmul__(self, x: Tensor) -> Tensor:
        for factor in self.factors:
            x = factor @ x
        return x


@dataclass(frozen=True)
class Detour:
    """A half ``c + back @ there`` of a shift, with ``inner = c + there @ back``.

    A polynomial in the half is one in ``inner``, which acts on the faces or the cofaces.
    """

    there: SparseMatrix
    inner: FixedShift
    back: SparseMatrix


def laplacian_shift(
    X: CellComplex, k: int, half: Half, signed: bool, span: tuple[float, float] | None
) -> Shift:
    """``L_k`` or one half of it, with its spectrum mapped into ``span`` if that is given.

    The unsigned form is the graph Laplacian of the cells that share a face or a coface.
    """
    below, here, above = (X.metric(j) for j in (k - 1, k, k + 1))
    grams = {
        "lower": _Gram(reciprocal(here), X.incidence(k), below, None),
        "upper": _Gram(None, X.incidence(k + 1).T, reciprocal(above), here),
    }
    ones = torch.ones(X.shape[k], dtype=torch.float64, device=X.device)
    reach = {name: gram.reach() for name, gram in grams.items()}
    scale, offset = ones, 0.0
    if span is not None:
        # Row sums bound each half. The signed halves act on orthogonal spaces, so don't add up.
        rows = (torch.maximum if signed else torch.add)(reach["lower"], reach["upper"])
        scale, offset = (span[1] - span[0]) / _largest_in_component(rows, X, k), span[0]
    names = ["lower", "upper"] if half == "both" else [half]
    if signed:
        return Shift(tuple(grams[name].times(scale) for name in names), offset * ones)
    diagonal = offset + scale * sum(reach[name] for name in names)
    unsigned = (replace(grams[name], matrix=grams[name].matrix.abs()) for name in names)
    return Shift(tuple(gram.times(-scale) for gram in unsigned), diagonal)


def fixed_shift(
    X: CellComplex, k: int, half: Half, signed: bool, span: tuple[float, float] | None
) -> FixedShift:
    """``laplacian_shift`` with the weights taken as constants, cached on the complex."""
    return X.cached(
        ("shift", k, half, signed, span),
        lambda: laplacian_shift(X, k, half, signed, span).assemble(
            symmetric=X.weights(k) is None, lasting=X.batch(k) is None
        ),
        weights=(k - 1, k, k + 1),
    )


def detours(X: CellComplex, k: int, span: tuple[float, float] | None) -> list[Detour]:
    """The lower and the upper half of the signed ``fixed_shift``, cached on the complex."""

    def detour(gram: _Gram) -> Detour:
        assert gram.left is not None
        inner = _Gram(None, gram.matrix.T, scale_rows(gram.left, gram.right), gram.middle)
        diagonal = gram.left.new_full(gram.matrix.shape[:1], span[0] if span else 0.0)
        return Detour(
            gram.matrix.scaled(None, gram.right),
            Shift((inner,), diagonal).assemble(gram.middle is None),
            gram.matrix.T.scaled(gram.left, gram.middle),
        )

    return X.cached(
        ("detours", k, span),
        lambda: [detour(gram) for gram in laplacian_shift(X, k, "both", True, span).grams],
        weights=(k - 1, k, k + 1),
    )


def _largest_in_component(values: Tensor, X: CellComplex, k: int) -> Tensor:
    """For each cell, the largest value among the cells connected to it, or one if that is zero.

    One bound for the whole complex would let a graph's output depend on the rest of its batch.
    """
    count, labels = X.cached(("components", k), lambda: _components(X, k))
    largest = values.new_zeros(count).scatter_reduce(0, labels, values, "amax")
    return torch.where(largest > 0, largest, 1)[labels]


def _components(X: CellComplex, k: int) -> tuple[int, Tensor]:
    import numpy as np
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    # A graph whose vertices are the k-cells, then their faces, then their cofaces.
    lower, upper = X.incidence(k), X.incidence(k + 1).T
    none = lower.starts.new_zeros(X.shape[k])
    starts = torch.cat([none, lower.starts, upper.starts[1:] + len(lower.columns)]).cpu().numpy()
    columns = torch.cat([lower.columns, upper.columns]).cpu().numpy()
    size = len(starts) - 1
    graph = csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return count, torch.as_tensor(labels[: X.shape[k]], dtype=torch.long, device=X.device)
