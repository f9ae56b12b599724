"""Affine expressions in the variables of a convex problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix

Array = NDArray[Any]


@dataclass(frozen=True)
class Affine:
    """A ``[rows, channels]`` table that is affine in a flat vector of variables.

    It is held twice: as a sparse matrix for the solver, and as a function that autograd can
    follow into the weights and data it was built from.

    Attributes:
        at: The table at given variables. A constant may have leading axes.
        matrix: The linear part, with one row for each entry, or ``None`` for a constant.
        shape: The rows and the channels.
    """

    at: Callable[[Tensor], Tensor]
    matrix: Any
    shape: tuple[int, int]

    @classmethod
    def constant(cls, x: Tensor) -> Affine:
        """A table ``[..., rows, channels]`` that no variable changes."""
        return cls(lambda u: x, None, (x.shape[-2], x.shape[-1]))

    @classmethod
    def variable(cls, start: int, rows: int, channels: int) -> Affine:
        """The variables from ``start`` on, row by row."""
        from scipy.sparse import csr_array

        size = rows * channels
        parts = np.ones(size), start + np.arange(size), np.arange(size + 1)
        return cls(
            lambda u: u[start : start + size].view(rows, channels),
            csr_array(parts, shape=(size, start + size)),
            (rows, channels),
        )

    def mapped(self, operator: SparseMatrix) -> Affine:
        """The product ``operator @ self``."""
        matrix = None
        if self.matrix is not None:
            from scipy.sparse import eye_array, kron

            left = operator.to_scipy().astype(float)
            if self.shape[1] != 1:
                left = kron(left, eye_array(self.shape[1]), format="csr")
            matrix = left @ self.matrix
        return Affine(
            lambda u: operator.multiply(self.at(u)), matrix, (operator.shape[0], self.shape[1])
        )

    def scaled(self, factors: Tensor | None) -> Affine:
        """Each row, or each entry, times its factor. ``None`` stands for ones."""
        if factors is None:
            return self
        each = factors[:, None] if factors.dim() == 1 else factors
        matrix = None
        if self.matrix is not None:
            matrix = self.matrix.copy()
            matrix.data *= np.repeat(to_array(each.expand(self.shape)), np.diff(matrix.indptr))
            matrix.eliminate_zeros()
        return Affine(lambda u: (x := self.at(u)) * each.to(x), matrix, self.shape)

    def mixed(self, mixer: Tensor) -> Affine:
        """Each row times ``mixer``: ``[out, channels]``, or ``[rows, out, channels]``."""
        (rows, channels), out = self.shape, mixer.shape[-2]
        matrix = None
        if self.matrix is not None and mixer.dim() == 2:
            from scipy.sparse import csr_array, eye_array, kron

            block = csr_array(to_array(mixer).reshape(mixer.shape))
            matrix = kron(eye_array(rows), block, format="coo").tocsr() @ self.matrix
        elif self.matrix is not None:
            from scipy.sparse import csr_array

            size = rows, out, channels
            columns = np.broadcast_to(np.arange(rows * channels).reshape(rows, 1, channels), size)
            starts = channels * np.arange(rows * out + 1)
            blocks = to_array(mixer), columns.ravel(), starts
            matrix = csr_array(blocks, shape=(rows * out, rows * channels)) @ self.matrix
        return Affine(
            lambda u: torch.einsum("...oc,...c->...o", mixer.to(x := self.at(u)), x),
            matrix,
            (rows, out),
        )

    def reshaped(self, rows: int, channels: int) -> Affine:
        """The same entries in a table of another shape."""
        return Affine(
            lambda u: (x := self.at(u)).reshape(*x.shape[:-2], rows, channels),
            self.matrix,
            (rows, channels),
        )

    def __add__(self, other: Affine | Tensor) -> Affine:
        that = Affine.constant(other) if isinstance(other, Tensor) else other
        matrix = self.matrix if that.matrix is None else that.matrix
        if self.matrix is not None and that.matrix is not None:
            columns = max(self.matrix.shape[1], that.matrix.shape[1])
            matrix = self.padded(columns) + that.padded(columns)
        return Affine(lambda u: self.at(u) + that.at(u), matrix, self.shape)

    def __neg__(self) -> Affine:
        matrix = None if self.matrix is None else -self.matrix
        return Affine(lambda u: -self.at(u), matrix, self.shape)

    def __sub__(self, other: Affine | Tensor) -> Affine:
        return self + (-other)

    def padded(self, columns: int) -> Any:
        """The linear part in a problem that has ``columns`` variables."""
        from scipy.sparse import csr_array

        shape = self.shape[0] * self.shape[1], columns
        if self.matrix is None:
            return csr_array(shape)
        return csr_array((self.matrix.data, self.matrix.indices, self.matrix.indptr), shape=shape)


def to_array(x: Tensor) -> Array:
    """The entries of a tensor as a flat float64 array."""
    return x.detach().to("cpu", torch.float64).reshape(-1).numpy()
