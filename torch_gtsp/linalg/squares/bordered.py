"""Variances and determinants in least squares, exact at zero and infinite weights.

With ``R`` the rows of ``A`` times the roots of their weights, and ``C`` the constraints, all comes
from the matrix ``[[diag(own), R^T, C^T], [R, -I, 0], [C, 0, 0]]``. No ridge is added. Instead an
unknown with no weight is eliminated after its rows, and a constraint after its unknowns. A pivot is
then zero only if the unknown is undetermined, or the constraint redundant, and that row is dropped.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_gtsp.linalg.solve import first_order
from torch_gtsp.linalg.squares import takahashi
from torch_gtsp.linalg.squares.problem import ConstrainedLeastSquares
from torch_gtsp.linalg.symmetric import Array

_ZERO_PIVOT = 1e-10  # as a share of its terms, with all weights at one
_COMPLEX_STEP = 1e-100
_KEPT = 4


class Bordered:
    """That matrix's pattern and order, for one choice of which weights are zero or infinite.

    Attributes:
        free: The unknowns that are not fixed. They are the matrix's first rows.
        dropped: For each of its rows, whether the pivot is zero.
        hard: For each of its rows, whether it is a constraint.
        origin: For each of its rows, the unknown, or else the number of unknowns plus the row of A.
    """

    def __init__(self, problem: ConstrainedLeastSquares, own: Array, weights: Array) -> None:
        A = problem.matrix
        self.free = free = np.flatnonzero(np.isfinite(own))
        hard = np.flatnonzero(np.isinf(weights))
        self._soft = np.flatnonzero((weights > 0) & np.isfinite(weights))
        # A constraint's square is zero where it holds. Added as a term, it gives unknowns a pivot.
        self._twins = hard[(abs(A) @ (own == 0))[hard] > 0]
        listed = np.concatenate([self._soft, self._twins, hard])
        numbered = sparse.csr_array((np.arange(1, A.nnz + 1), A.indices, A.indptr), A.shape)
        part = numbered[listed][:, free].tocoo()
        self._entries, self._rows = part.data - 1, part.row
        size = len(free) + len(listed)
        self.origin = np.concatenate([free, len(own) + listed])
        self.hard = np.arange(size) >= size - len(hard)
        rows, columns = part.row + len(free), part.col
        place = _order(size, rows, columns, own[free][columns] == 0, self.hard[rows])
        self._place, self._ends = place, np.concatenate([np.arange(size), rows])
        a, b = place[self._ends], place[np.concatenate([np.arange(size), columns])]
        self._sorted = np.argsort(np.maximum(a, b), kind="stable")
        starts = np.append(0, np.bincount(np.maximum(a, b), minlength=size).cumsum())
        self._pattern = starts, np.minimum(a, b)[self._sorted]
        self._tree = takahashi.elimination_tree(*self._pattern)
        self._default, self.dropped = torch.from_numpy(A.data), np.zeros(size, bool)
        if len(hard) or (own == 0).any():
            even = (torch.from_numpy(part > 0).double() for part in (own, weights))
            self.dropped = self.zero_pivots(self.values(*even))

    @classmethod
    def of(cls, problem: ConstrainedLeastSquares, own: Tensor, weights: Tensor) -> Bordered:
        """The one for these weights. ``problem`` keeps the last few."""
        arrays = own.numpy(force=True), weights.numpy(force=True)
        key = b"".join(np.packbits([part == 0, np.isinf(part)]).tobytes() for part in arrays)
        kept = problem.bordered
        found: Bordered = kept.get(key) or cls(problem, *arrays)
        problem.bordered = dict([*kept.items()][-_KEPT:]) | {key: found}
        return found

    def values(self, own: Tensor, weights: Tensor, entries: Tensor | None = None) -> Tensor:
        """The matrix's diagonal, and then its other entries."""
        own, soft = own[self.free], weights[self._soft]
        sizes = torch.cat([own, soft]).detach()
        usual = sizes[sizes > 0].log().mean().exp().nan_to_num(1.0)
        constraints = own.new_zeros(int(self.hard.sum()))
        scales = torch.cat([soft, usual.expand(len(self._twins))]).sqrt()
        entries = (self._default if entries is None else entries)[self._entries]
        entries = entries * torch.cat([scales, constraints + 1])[self._rows]
        return torch.cat([own, -torch.ones_like(scales), constraints, entries])

    def zero_pivots(self, values: Tensor) -> Array:
        """The rows that are dropped already, and those whose pivots vanish with these values."""
        return self._factor(values.numpy(force=True), _ZERO_PIVOT)[1]

    def variances(self, values: Tensor) -> Tensor:
        """The inverse's diagonal on the free unknowns, with first derivatives."""
        inverse: Tensor = _Inverse.apply(first_order(values), self)  # type: ignore[no-untyped-call]
        return inverse[: len(self.free)]

    def log_determinants(self, values: Tensor, block: Array, blocks: int) -> Tensor:
        """The log of the determinant's size in each of the diagonal blocks that rows belong to."""
        found: Tensor = _LogDeterminants.apply(values, self, block, blocks)  # type: ignore[no-untyped-call]
        return found

    def _factor(self, values: Array, zero: float = 0.0) -> tuple[tuple[Array, ...], Array]:
        dropped = np.empty_like(self.dropped)
        dropped[self._place] = self.dropped
        parts = takahashi.factor(*self._pattern, values[self._sorted], *self._tree, dropped, zero)
        return parts, dropped[self._place]

    def _inverse(self, values: Array) -> Array:
        """The derivative of the log determinant: an entry off the diagonal stands for two."""
        found = np.empty_like(values)
        parts = self._factor(values)[0]
        found[self._sorted] = takahashi.selected_inverse(*self._pattern, self._tree[1], *parts)
        found[len(self.origin) :] *= 2
        return found


def _order(size: int, rows: Array, columns: Array, loose: Array, hard: Array) -> Array:
    """Each row's place in a minimum degree order, with those that have to wait moved back."""
    from qdldl import Solver

    if size == 0:
        return np.zeros(0, np.int64)
    links = sparse.coo_array((np.ones(len(rows)), (columns, rows)), (size, size))
    order = Solver((links + size * sparse.eye_array(size)).tocsc(), upper=True).factors()[2]
    key = np.argsort(order).astype(float)
    np.maximum.at(key, columns[loose & ~hard], key[rows[loose & ~hard]] + 0.25)
    np.maximum.at(key, rows[hard], key[columns[hard]] + 0.25)
    return np.argsort(np.argsort(key, kind="stable"))


class _Inverse(torch.autograd.Function):
    """Its own derivative is the determinant's second, which is symmetric: one complex step."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, matrix: Bordered) -> Tensor:
        ctx.matrix, ctx.values = matrix, values.numpy(force=True)
        return torch.from_numpy(matrix._inverse(ctx.values))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        step = _COMPLEX_STEP / (float(grads[0].norm()) or 1.0)
        moved = ctx.matrix._inverse(ctx.values + 1j * step * grads[0].numpy())
        return torch.from_numpy(moved.imag / step), None


class _LogDeterminants(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, matrix: Bordered, block: Array, blocks: int) -> Tensor:
        ctx.save_for_backward(values)
        ctx.matrix, ctx.block = matrix, block
        inverse = matrix._factor(values.numpy(force=True))[0][2][matrix._place]
        logs = -np.log(np.abs(inverse) + matrix.dropped)
        return torch.from_numpy(np.bincount(block, logs, blocks).astype(float))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        inverse = _Inverse.apply(first_order(*ctx.saved_tensors), ctx.matrix)  # type: ignore[no-untyped-call]
        return inverse * grads[0][ctx.block[ctx.matrix._ends]], None, None, None
