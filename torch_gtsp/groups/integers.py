"""The integers and their residues, exact in int64."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp.errors import whole_number
from torch_gtsp.groups.base import Group
from torch_gtsp.linalg.sparse import SparseMatrix

_LARGEST = 2**63 - 1


class Integers(Group):
    """``Z``, with the absolute value. A result that doesn't fit in int64 is an error."""

    dtype = torch.int64

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(self.check(a, "a"), self.check(b, "b"))
        total = a + b
        wrapped = ((a ^ total) & (b ^ total)) < 0
        if wrapped.any():
            raise OverflowError(f"{int(a[wrapped][0])} + {int(b[wrapped][0])} overflows int64.")
        return total

    def subtract(self, a: Tensor, b: Tensor) -> Tensor:
        # -b can overflow where a - b doesn't. Flipping every bit gives -1 - a, which can't.
        try:
            return ~self.add(~self.check(a, "a"), b)
        except OverflowError:
            raise OverflowError("A difference overflows int64.") from None

    def negate(self, a: Tensor) -> Tensor:
        a = self.check(a, "a")
        if (a < -_LARGEST).any():
            raise OverflowError(f"The negative of {-_LARGEST - 1} overflows int64.")
        return -a

    def norm(self, a: Tensor) -> Tensor:
        return self.negate(a).abs()

    def sample(self, *size: int, generator: torch.Generator | None = None) -> Tensor:
        return torch.randint(-9, 10, size, generator=generator)

    def combine(self, matrix: SparseMatrix, x: Tensor) -> Tensor:
        return matrix.multiply(x)

    def __repr__(self) -> str:
        return "Z"


class IntegersMod(Group):
    """``Z/n``, stored as 0 to n - 1. Any other integer is read as its residue.

    Args:
        n: The modulus, prime or not.
        norm: ``"hamming"`` counts what isn't zero. ``"lee"`` is the shorter way round to zero.

    Examples:
        >>> IntegersMod(5, norm="lee").norm(torch.arange(5))
        tensor([0, 1, 2, 2, 1])
    """

    dtype = torch.int64

    def __init__(self, n: int, *, norm: Literal["hamming", "lee"] = "hamming") -> None:
        self.modulus = whole_number(n, "The modulus", 2)
        if self.modulus > _LARGEST:
            raise OverflowError(f"The modulus {n} overflows int64.")
        if norm not in ("hamming", "lee"):
            raise ValueError(f"norm must be 'hamming' or 'lee', but is {norm!r}.")
        self.lee = norm == "lee"

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        # a + b could overflow for a large modulus, but this difference can't.
        return (self.check(a, "a") - (self.modulus - self.check(b, "b"))) % self.modulus

    def negate(self, a: Tensor) -> Tensor:
        return -self.check(a, "a") % self.modulus

    def norm(self, a: Tensor) -> Tensor:
        a = self.check(a, "a")
        return torch.minimum(a, self.modulus - a) if self.lee else (a != 0).long()

    def sample(self, *size: int, generator: torch.Generator | None = None) -> Tensor:
        return torch.randint(self.modulus, size, generator=generator)

    def check(self, x: Tensor, name: str = "x") -> Tensor:
        return super().check(x, name) % self.modulus

    def combine(self, matrix: SparseMatrix, x: Tensor) -> Tensor:
        if x.dim() == 1:
            return self.combine(matrix, x.unsqueeze(1)).squeeze(1)
        return _residue_product(x, matrix, self.modulus)

    def __repr__(self) -> str:
        return f"IntegersMod({self.modulus}, norm='lee')" if self.lee else f"Z/{self.modulus}"


@operator(
    "residue_product",
    lambda x, matrix, _: ((*x.shape[:-2], matrix.shape[0], x.shape[-1]), torch.int64),
    signals=1,
)
def _residue_product(x: Tensor, matrix: SparseMatrix, modulus: int) -> Tensor:
    try:
        return (matrix @ x) % modulus
    except OverflowError:
        return Group.combine(IntegersMod(modulus), matrix, x)


def modulus_of(group: Group) -> int | None:
    """n for ``Z/n``, zero for ``Z``, and ``None`` for any other group."""
    if isinstance(group, IntegersMod):
        return group.modulus
    return 0 if isinstance(group, Integers) else None
