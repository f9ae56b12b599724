"""The interface of a coefficient group."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, cell_axis


class Group(ABC):
    """An abelian group with a norm, whose elements are held in plain tensors.

    A new group needs ``add``, ``negate``, ``norm`` and ``sample``, and
    ``zero`` if that isn't stored as 0. Each works on many elements at once.

    Attributes:
        shape: ``()`` if an element is one number, so that each channel of a signal is an element
            of its own. ``(n,)`` if an element fills the last axis.
        dtype: What new elements are stored as.
    """

    shape: tuple[int, ...] = ()
    dtype: torch.dtype = torch.float64

    @abstractmethod
    def add(self, a: Tensor, b: Tensor) -> Tensor:
        """The sum ``a + b``."""

    @abstractmethod
    def negate(self, a: Tensor) -> Tensor:
        """The inverse ``-a``."""

    @abstractmethod
    def norm(self, a: Tensor) -> Tensor:
        """The size of each element. The axes in ``shape`` are used up."""

    @abstractmethod
    def sample(self, *size: int, generator: torch.Generator | None = None) -> Tensor:
        """Random elements, ``[*size, *shape]``."""

    def zero(self, *size: int) -> Tensor:
        """Neutral elements, ``[*size, *shape]``."""
        return torch.zeros((*size, *self.shape), dtype=self.dtype)

    def subtract(self, a: Tensor, b: Tensor) -> Tensor:
        """The difference ``a - b``."""
        return self.add(a, self.negate(b))

    def equal(self, a: Tensor, b: Tensor) -> bool:
        """Whether all elements agree: exactly for integers, and up to rounding for floats."""
        if not (a.is_floating_point() or a.is_complex()):
            return bool((self.check(a) == self.check(b)).all())
        gap = self.norm(self.subtract(a, b))
        size = 1 + self.norm(a) + self.norm(b)
        return bool((gap <= torch.finfo(a.dtype).eps ** 0.5 * size).all())

    def check(self, x: Tensor, name: str = "x") -> Tensor:
        """Return ``x`` as this group stores it, or raise if it doesn't hold this group's elements.

        Narrow integers widen to int64 and real numbers to complex ones. Nothing is rounded.
        """
        if not isinstance(x, Tensor):
            raise TypeError(f"{name} must be a tensor, but is {type(x).__name__}.")
        if self.shape and x.shape[-1:] != self.shape:
            raise ValueError(
                f"An element of {self} takes {self.shape[0]} numbers on the last axis, "
                f"but {name} has shape {list(x.shape)}."
            )
        if self.dtype.is_complex:
            if x.is_complex() or x.is_floating_point():
                return x.to(torch.promote_types(x.dtype, torch.complex64))
            expected, advice = "complex numbers", "Convert it with .cdouble()"
        elif self.dtype.is_floating_point:
            if x.is_floating_point():
                return x
            expected = "real floats"
            advice = (
                "Use a complex group" if x.is_complex() else "Use Z, or convert it with .double()"
            )
        else:
            if not (x.is_floating_point() or x.is_complex() or x.dtype == torch.uint64):
                return x.long()
            expected, advice = "int64", "If it holds whole numbers, convert it with .long()"
        raise TypeError(f"{self} is stored as {expected}, but {name} is {x.dtype}. {advice}.")

    def combine(self, matrix: SparseMatrix, x: Tensor) -> Tensor:
        """Apply an integer matrix to ``[cells]`` or ``[..., cells, channels]``.

        This version only adds and negates. A group with a faster way overrides it.
        """
        axis = cell_axis(x)
        terms = self._multiples(matrix.values, x.movedim(axis, 0)[matrix.columns])
        rows = matrix.rows
        # Adding neighbours in pairs takes a logarithmic number of passes, even at a hub.
        while len(rows) > 1 and (follows := rows[1:] == rows[:-1]).any():
            even = (torch.arange(len(rows), device=x.device) - torch.searchsorted(rows, rows)) % 2
            left = (follows & (even[:-1] == 0)).nonzero()[:, 0]
            terms = terms.index_copy(0, left, self.add(terms[left], terms[left + 1]))
            terms, rows = terms[even == 0], rows[even == 0]
        out = self.zero().to(x).expand(matrix.shape[0], *terms.shape[1:])
        return out.index_copy(0, rows, terms).movedim(0, axis)

    def _multiples(self, counts: Tensor, terms: Tensor) -> Tensor:
        """``counts[i]`` times ``terms[i]``, by doubling."""
        negative = (counts < 0).nonzero()[:, 0]
        terms = terms.index_copy(0, negative, self.negate(terms[negative]))
        total, left = self.zero().to(terms).expand_as(terms), counts.abs()
        while left.any():
            odd = (left % 2).nonzero()[:, 0]
            total = total.index_copy(0, odd, self.add(total[odd], terms[odd]))
            left = left // 2
            more = left.nonzero()[:, 0]
            terms = terms.index_copy(0, more, self.add(terms[more], terms[more]))
        return total

    def _key(self) -> Hashable:
        """What tells this group from others of its class."""
        return repr(self) if type(self).__repr__ is not Group.__repr__ else repr(vars(self))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((type(self), self._key()))

    def __repr__(self) -> str:
        return type(self).__name__
