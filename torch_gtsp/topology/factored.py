"""The signed shift as a product through the faces and the cofaces.

If ``S = c + second @ first``, a polynomial in ``S`` is one of lower degree in
``c + first @ second``. That acts on the faces and the cofaces, which no caller sees, so they can be
numbered to suit the processor's cache.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp.linalg.learned import LearnedMatrix
from torch_gtsp.linalg.sparse import SparseMatrix, runs, scale_rows
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.connectivity import breadth_first_rows
from torch_gtsp.topology.shift import FixedShift, Gram, Half, Shift, Span, laplacian_shift, set_up

_CACHE_ROWS = 5000  # fewer rows than this stay in the cache in any order


@dataclass(frozen=True)
class FactoredShift:
    """The shift ``c + second @ first``, with ``swapped = c + first @ second``."""

    first: FixedShift | LearnedMatrix
    swapped: FixedShift | LearnedMatrix | Shift
    second: FixedShift | LearnedMatrix

    def to(self, device: torch.device, dtype: torch.dtype) -> FactoredShift:
        parts = self.first, self.swapped, self.second
        return FactoredShift(*(p.to(device, dtype) for p in parts if isinstance(p, FixedShift)))


def fixed_factors(
    X: CellComplex, k: int, half: Half, span: Span, dtype: torch.dtype
) -> FactoredShift:
    """The signed ``fixed_shift`` in this form, cached on the complex."""

    def build(Y: CellComplex, wide: torch.dtype) -> FactoredShift:
        shift = laplacian_shift(Y, k, half, True, span, wide)
        stack = _Stack(shift)
        first, swapped, second = stack.weighted(shift, span)
        outer = [
            FixedShift((matrix.with_values(values).narrowed(dtype),), False)
            for matrix, values in ((stack.matrix, first), (stack.matrix.T, second))
        ]
        del shift, stack, first, second  # the product below is the peak of the set-up's memory
        return FactoredShift(outer[0], swapped.assemble(swapped.grams[0].right is None), outer[1])

    return set_up(X, k, ("factors", k, half, span), build, dtype)


def learned_factors(
    X: CellComplex, k: int, half: Half, span: Span, dtype: torch.dtype
) -> FactoredShift:
    """The signed ``laplacian_shift`` in this form, with entries that follow the weights."""
    shift, key = laplacian_shift(X, k, half, True, span, dtype), ("stack", k, half)
    stack = X.cached(key, lambda: _Stack(shift))
    first, swapped, second = stack.weighted(shift, span)
    return FactoredShift(
        LearnedMatrix(stack.matrix, first.to(dtype)),
        swapped.learned(X, key, dtype),
        LearnedMatrix(stack.matrix.T, second),
    )


class _Stack:
    """The boundaries in a shift's halves, one above the other, with their rows renumbered.

    Attributes:
        order: The old number of each row.
        apart: ``matrix``, with columns of its own for each half. The halves annihilate each other,
            and this leaves out the products that would cancel.
    """

    def __init__(self, shift: Shift) -> None:
        blocks = [gram.matrix for gram in shift.grams]
        whole, width = SparseMatrix.stack(blocks), blocks[0].shape[1]
        height, device = whole.shape[0], whole.device
        self.order = torch.arange(height, device=device)
        if height >= _CACHE_ROWS:
            self.order = breadth_first_rows(whole)
        rows, entries = runs(whole.starts[self.order], whole.starts.diff()[self.order])
        columns, values = whole.columns[entries], whole.values[entries]
        self.matrix = SparseMatrix.from_sorted(rows, columns, values, whole.shape)
        offsets = width * (self.order >= blocks[0].shape[0])
        shape = height, width * len(blocks)
        self.apart = SparseMatrix(self.matrix.starts, columns + offsets[rows], values, shape)
        self._transposed_slots = self.matrix.T.rows + offsets[self.matrix.T.columns]

    def weighted(self, shift: Shift, span: Span) -> tuple[Tensor, Shift, Tensor]:
        """The entries of ``first``, then ``swapped``, then the entries of ``second``."""
        grams, transpose = shift.grams, self.matrix.T
        cells = [transpose.shape[0]] * len(grams)
        left = _joined([gram.left for gram in grams], cells)
        right = _joined([gram.right for gram in grams], cells)
        middle = _joined([gram.middle for gram in grams], [gram.matrix.shape[0] for gram in grams])
        assert left is not None
        middle = None if middle is None else middle.index_select(0, self.order)
        second = transpose.scaled(None, middle).values
        diagonal = left.new_full(self.order.shape, span[0]) if span and span[0] else None
        return (
            self.apart.scaled(None, right).values,
            Shift((Gram(None, self.apart.T, scale_rows(left, right), middle),), diagonal),
            second * left.index_select(0, self._transposed_slots),
        )


def _joined(factors: list[Tensor | None], sizes: list[int]) -> Tensor | None:
    """The factors end to end, where ``None`` stands for ones."""
    given = [factor for factor in factors if factor is not None]
    if not given:
        return None
    pairs = zip(factors, sizes, strict=True)
    return torch.cat([given[0].new_ones(n) if factor is None else factor for factor, n in pairs])
