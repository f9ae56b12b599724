"""Quotients of ``Z^n`` by a lattice."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.groups.integers import Integers, IntegersMod
from torch_gtsp.groups.maps import LinearMap
from torch_gtsp.groups.sums import DirectSum
from torch_gtsp.linalg.exact.integer import matrix_of, smith_form
from torch_gtsp.linalg.sparse import SparseMatrix


class LatticeQuotient(DirectSum):
    """``Z^n`` modulo the lattice that some vectors span, stored as its cyclic parts.

    Args:
        vectors: ``[vectors, n]`` integers, which need not be independent.

    Attributes:
        project: The homomorphism from ``Z^n`` onto the quotient.

    Examples:
        >>> A = LatticeQuotient([[2, 0], [0, 3]])
        >>> A.parts, A.project(torch.tensor([4, -3]))
        ((Z/6,), tensor([0]))
    """

    def __init__(self, vectors: Any) -> None:
        self.vectors = Integers().check(torch.as_tensor(vectors), "vectors").cpu().clone()
        lattice = SparseMatrix.convert(self.vectors).T
        n, form = lattice.shape[0], smith_form(lattice)
        divisors = form.row_divisors()
        kept = sorted((divisors.get(i, 0), i) for i in range(n) if divisors.get(i) != 1)
        if not kept:
            raise ValueError(f"The vectors span all of Z^{n}, so the quotient holds only zero.")
        super().__init__(*(IntegersMod(order) if order else Integers() for order, _ in kept))
        units = {i: {j: 1} for j, (_, i) in enumerate(kept)}
        functionals = {
            i: {j: v % kept[j][0] if kept[j][0] else v for j, v in line.items()}
            for i, line in form.left_transpose(units).items()
        }
        matrix = matrix_of(functionals, (n, len(kept))).T.to_torch().to_dense()
        self.project = LinearMap(f"Z^{n}", self, matrix)
        self._lift = matrix_of(form.left_inverse(units), (n, len(kept)))

    def lift(self, x: Tensor) -> Tensor:
        """A vector of ``Z^n`` that projects to ``x``. This is not additive."""
        return (self._lift.to(x.device) @ self.check(x).unsqueeze(-1)).squeeze(-1)

    def _key(self) -> Hashable:
        return repr(self)

    def __repr__(self) -> str:
        return f"LatticeQuotient({self.vectors.tolist()})"
