"""The Laplacian as a shift operator: scaled to a spectral bound, and quick to apply."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torch_gtsp.linalg.learned import LearnedMatrix
from torch_gtsp.linalg.sparse import SparseMatrix, reciprocal, scale_rows
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.connectivity import components
from torch_gtsp.topology.laplacian import entry_pairs

Half = Literal["lower", "upper", "both"]
Span = tuple[float, float] | None
LARGE = 1000  # cells, from which on a complex is expected to be used many times
_HUGE = 250_000  # cells, from which on the set-up leaves over 100 MB of freed memory
_FILL = 8  # a product is formed if it has at most this many terms for each entry of a factor


@dataclass(frozen=True)
class Gram:
    """``diag(left) A^T diag(middle) A diag(right)``, where ``None`` stands for ones."""

    left: Tensor | None
    matrix: SparseMatrix
    middle: Tensor | None
    right: Tensor | None

    def __matmul__(self, x: Tensor) -> Tensor:
        inner = scale_rows(self.matrix @ scale_rows(x, self.right), self.middle)
        return scale_rows(self.matrix.T @ inner, self.left)

    def times(self, factors: Tensor) -> Gram:
        return replace(self, left=scale_rows(factors, self.left))

    def row_sums(self, dtype: torch.dtype, lasting: bool) -> Tensor:
        """The row sums with ``|A|`` for ``A``. For one use, scattering beats a sparse product."""
        (height, width), device = self.matrix.shape, self.matrix.device
        if lasting:
            ones = torch.ones(width, dtype=dtype, device=device)
            return replace(self, matrix=self.matrix.abs()) @ ones
        rows, columns = self.matrix.rows, self.matrix.columns
        sizes = self.matrix.values.abs().to(dtype)
        terms = sizes if self.right is None else sizes * self.right.index_select(0, columns)
        inner = scale_rows(sizes.new_zeros(height).scatter_add(0, rows, terms), self.middle)
        outer = sizes.new_zeros(width).scatter_add(0, columns, sizes * inner.index_select(0, rows))
        return scale_rows(outer, self.left)


@dataclass(frozen=True)
class Shift:
    """A diagonal plus products of boundaries. It is differentiable in the complex's weights."""

    grams: tuple[Gram, ...]
    diagonal: Tensor | None

    def __matmul__(self, x: Tensor) -> Tensor:
        terms = [gram @ x for gram in self.grams]
        terms += [] if self.diagonal is None else [scale_rows(x, self.diagonal)]
        return sum(terms[1:], terms[0])

    def assemble(self, symmetric: bool, lasting: bool = True) -> FixedShift:
        """Fold all scalings into two matrices, and multiply those out if that pays.

        It doesn't for a shift that is used only a few times, nor where a hub fills the product.
        """
        firsts = [gram.matrix.scaled(gram.middle, gram.right) for gram in self.grams]
        seconds = [gram.matrix.scaled(None, gram.left) for gram in self.grams]
        if self.diagonal is not None:
            cells = torch.arange(len(self.diagonal), device=self.diagonal.device)
            shape = len(cells), len(cells)
            firsts.append(SparseMatrix.from_sorted(cells, cells, torch.ones_like(cells), shape))
            seconds.append(firsts[-1].with_values(self.diagonal))
        first, second = SparseMatrix.stack(firsts), SparseMatrix.stack(seconds)
        if not lasting or _fills_in(first):
            return FixedShift((first, second.T), symmetric)
        # This comes out in compressed columns, so that changing to rows sorts it for free.
        product = second.to_scipy(copy=False).T @ first.to_scipy(copy=False)
        return FixedShift((SparseMatrix.from_scipy(product, first.device),), symmetric)

    def learned(self, X: CellComplex, key: Hashable, dtype: torch.dtype) -> LearnedMatrix | Shift:
        """The shift as one matrix whose entries follow the weights, unless a hub would fill it.

        ``X`` keeps the matrix's pattern under ``key``.
        """
        found = X.cached(("pattern", key), self._pattern)
        if found is None:
            return self
        pattern, sums, on_diagonal = found
        terms = []
        for gram, matrix in zip(self.grams, sums, strict=True):
            ones = torch.ones(matrix.shape[1], dtype=dtype, device=matrix.device)
            values = matrix @ scale_rows(ones, gram.middle)
            for factors, places in ((gram.left, pattern.rows), (gram.right, pattern.columns)):
                values = values if factors is None else values * factors.index_select(0, places)
            terms.append(values)
        values = sum(terms[1:], terms[0])
        if self.diagonal is not None:
            values = values.index_add(0, on_diagonal, self.diagonal)
        return LearnedMatrix(pattern, values)

    def _pattern(self) -> tuple[SparseMatrix, list[SparseMatrix], Tensor] | None:
        """The pattern, each map from a ``middle`` to the entries, and the diagonal's places."""
        matrices = [gram.matrix for gram in self.grams]
        if _fills_in(SparseMatrix.stack(matrices)):
            return None
        size = matrices[0].shape[1]
        pairs = [entry_pairs(matrix) for matrix in matrices]
        keys = [rows * size + columns for rows, columns, _, _ in pairs]
        keys.append(torch.arange(size, device=matrices[0].device) * (size + 1))
        distinct, places = torch.cat(keys).unique(return_inverse=True)
        *slots, on_diagonal = places.split([len(part) for part in keys])
        sums = [
            SparseMatrix.from_entries(slot, shared, terms, (len(distinct), matrix.shape[0]))
            for slot, (_, _, shared, terms), matrix in zip(slots, pairs, matrices, strict=True)
        ]
        entries = distinct // max(size, 1), distinct % max(size, 1), torch.ones_like(distinct)
        return SparseMatrix.from_sorted(*entries, (size, size)), sums, on_diagonal.clone()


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

    def to(self, device: torch.device, dtype: torch.dtype) -> FixedShift:
        return FixedShift(tuple(f.narrowed(dtype).to(device) for f in self.factors), self.symmetric)


def laplacian_shift(
    X: CellComplex, k: int, half: Half, signed: bool, span: Span, dtype: torch.dtype = torch.float64
) -> Shift:
    """``L_k`` or one half of it, with its spectrum mapped into ``span`` if that is given.

    The unsigned form is the graph Laplacian of the cells that share a face or a coface.
    """
    grams = _halves(X, k, dtype)
    chosen = [grams[name] for name in (["lower", "upper"] if half == "both" else [half])]
    scale, offset = torch.ones(X.shape[k], dtype=dtype, device=X.device), 0.0
    if span is not None:
        scale, offset = (span[1] - span[0]) / spectral_bound(X, k, signed, dtype), span[0]
    if signed:
        diagonal = torch.full_like(scale, offset) if offset else None
        return Shift(tuple(gram.times(scale) for gram in chosen), diagonal)
    diagonal = offset + scale * sum(_row_sums(gram, X, k, dtype) for gram in chosen)
    unsigned = (replace(gram, matrix=gram.matrix.abs()) for gram in chosen)
    return Shift(tuple(gram.times(-scale) for gram in unsigned), diagonal)


def spectral_bound(X: CellComplex, k: int, signed: bool, dtype: torch.dtype) -> Tensor:
    """For each k-cell, a bound on the spectrum of ``L_k`` in its component, or one if that is zero.

    One bound for the whole complex would let a graph's output depend on the rest of its batch.
    """
    if X.prepared is not None and (given := X.prepared.bound(k, signed, dtype)) is not None:
        return given
    # Row sums bound each half. The signed halves act on orthogonal spaces, so don't add up.
    sums = (_row_sums(gram, X, k, dtype) for gram in _halves(X, k, dtype).values())
    rows, labels = (torch.maximum if signed else torch.add)(*sums), components(X, k)
    largest = torch.zeros_like(rows).scatter_reduce(0, labels, rows, "amax")
    return torch.where(largest > 0, largest, 1).index_select(0, labels)


def fixed_shift(
    X: CellComplex, k: int, half: Half, signed: bool, span: Span, dtype: torch.dtype = torch.float64
) -> FixedShift:
    """``laplacian_shift`` with the weights taken as constants, cached on the complex."""

    def build(Y: CellComplex, dtype: torch.dtype) -> FixedShift:
        usual = (k, half, signed, dtype) == (1, "both", True, torch.float32)
        if usual and (ready := _prepared_shift(Y, span)) is not None:
            return ready
        shift = laplacian_shift(Y, k, half, signed, span, dtype)
        return shift.assemble(Y.weights(k) is None, is_lasting(Y, k))

    return set_up(X, k, ("shift", k, half, signed, span), build, dtype)


def is_lasting(X: CellComplex, k: int) -> bool:
    """Whether a thorough set-up is likely to pay. It doesn't for what a loader yields."""
    if X.prepared is None:
        return X.batch(k) is None
    return X.batch(k) is None and X.shape[k] >= LARGE and X.prepared.follows_weights


class _Movable(Protocol):
    def to(self, device: torch.device, dtype: torch.dtype) -> Self: ...


_M = TypeVar("_M", bound=_Movable)


def set_up(
    X: CellComplex,
    k: int,
    key: tuple[Any, ...],
    build: Callable[[CellComplex, torch.dtype], _M],
    dtype: torch.dtype,
) -> _M:
    """Build something that depends on the weights round dimension ``k``, and keep it on ``X``.

    A lasting complex is set up on the CPU in float64. Any other stays in its device and ``dtype``.
    """
    near = k - 1, k, k + 1
    if not is_lasting(X, k):
        return X.cached((*key, dtype), lambda: build(X, dtype), weights=near)

    def lasting() -> _M:
        built = build(X.to("cpu"), torch.float64).to(X.device, dtype)
        if X.shape[k] >= _HUGE and sys.platform == "linux":
            # glibc keeps the set-up's freed arrays, and never lends that memory to larger ones.
            getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        return built

    return X.cached((*key, dtype), lasting, weights=near)


def _prepared_shift(X: CellComplex, span: Span) -> FixedShift | None:
    if X.prepared is None or span is None or any(X.weights(j) is not None for j in range(3)):
        return None
    if (matrix := X.prepared.edge_laplacian()) is None:
        return None
    if span != (0, 1):
        values = (span[1] - span[0]) * matrix.values
        matrix = matrix.with_values(values.add_(matrix.rows == matrix.columns, alpha=span[0]))
    return FixedShift((matrix,), True)


def _halves(X: CellComplex, k: int, dtype: torch.dtype) -> dict[str, Gram]:
    below, here, above = (X.metric(j, dtype) for j in (k - 1, k, k + 1))
    return {
        "lower": Gram(reciprocal(here), X.incidence(k), below, None),
        "upper": Gram(None, X.incidence(k + 1).T, reciprocal(above), here),
    }


def _row_sums(gram: Gram, X: CellComplex, k: int, dtype: torch.dtype) -> Tensor:
    # Weights that are learned come back at every step, and the others once.
    factors = gram.left, gram.middle, gram.right
    learned = any(factor is not None and factor.requires_grad for factor in factors)
    return gram.row_sums(dtype, learned and is_lasting(X, k))


def _fills_in(matrix: SparseMatrix) -> bool:
    """Whether ``A^T A`` has far more terms than ``A`` has entries."""
    return bool(matrix.starts.diff().square().sum() > _FILL * len(matrix.values))
