"""Real and complex vector spaces, and phases."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp.errors import whole_number
from torch_gtsp.groups.base import Group
from torch_gtsp.linalg.sparse import SparseMatrix


class VectorSpace(Group):
    """A real or complex vector space whose norm comes from an inner product.

    These are the groups that have a Hodge decomposition.
    """

    def whiten(self, a: Tensor) -> Tensor:
        """A linear change of coordinates, on the last axis, after which the norm is Euclidean."""
        return a

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def negate(self, a: Tensor) -> Tensor:
        return -a

    def norm(self, a: Tensor) -> Tensor:
        white = self.whiten(a)
        size: Tensor = torch.linalg.vector_norm(white, dim=-1) if self.shape else white.abs()
        return size

    def sample(self, *size: int, generator: torch.Generator | None = None) -> Tensor:
        return torch.randn((*size, *self.shape), dtype=self.dtype, generator=generator)

    def combine(self, matrix: SparseMatrix, x: Tensor) -> Tensor:
        return matrix.multiply(x)


class Reals(VectorSpace):
    """``R``, or ``R^n`` with the Euclidean norm."""

    def __init__(self, n: int | None = None) -> None:
        self.shape = () if n is None else (whole_number(n, "n", 1),)

    def __repr__(self) -> str:
        return f"R^{self.shape[0]}" if self.shape else "R"


class ComplexNumbers(VectorSpace):
    """``C``, or ``C^n`` with the Euclidean norm."""

    dtype = torch.complex128

    def __init__(self, n: int | None = None) -> None:
        self.shape = () if n is None else (whole_number(n, "n", 1),)

    def __repr__(self) -> str:
        return f"C^{self.shape[0]}" if self.shape else "C"


class Phases(Group):
    """``R/Z``, or the reals modulo another period. The norm is the shorter way round to zero.

    Examples:
        >>> Phases(360).norm(torch.tensor([350.0, 20.0]))
        tensor([10., 20.])
    """

    def __init__(self, period: float = 1.0) -> None:
        if not 0 < period < math.inf:
            raise ValueError(f"period must be positive and finite, but is {period}.")
        self.period = float(period)

    def _wrap(self, a: Tensor) -> Tensor:
        # The remainder of a tiny negative number rounds up to the period itself.
        return a % self.period % self.period

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return self._wrap(a + b)

    def negate(self, a: Tensor) -> Tensor:
        return self._wrap(-a)

    def nearest(self, a: Tensor) -> Tensor:
        """Each element as a real number, from minus half the period to below half of it."""
        return a - self.period * (a / self.period + 0.5).floor()

    def norm(self, a: Tensor) -> Tensor:
        return self.nearest(a).abs()

    def sample(self, *size: int, generator: torch.Generator | None = None) -> Tensor:
        return self.period * torch.rand(size, dtype=self.dtype, generator=generator)

    def check(self, x: Tensor, name: str = "x") -> Tensor:
        return self._wrap(super().check(x, name))

    def combine(self, matrix: SparseMatrix, x: Tensor) -> Tensor:
        return self._wrap(matrix.multiply(x))

    def __repr__(self) -> str:
        return "R/Z" if self.period == 1 else f"Phases({self.period})"
