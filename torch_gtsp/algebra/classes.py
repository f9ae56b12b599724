"""Homology and cohomology."""

from __future__ import annotations

from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from torch_gtsp.algebra.cycles import check_cycle
from torch_gtsp.algebra.reduction import classes_of
from torch_gtsp.errors import whole_number
from torch_gtsp.groups import DirectSum, Group, Phases, VectorSpace, as_group
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.linalg.exact.elimination import Rows
from torch_gtsp.linalg.exact.integer import as_columns, from_columns, matrix_of
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.signals import checked_signal


class Homology:
    """A homology or cohomology group: ``rank`` copies of the coefficients, plus finite parts.

    Get one from ``homology`` or ``cohomology``. It prints as, say, ``Z^2 + Z/2``. Two are
    equal if their three attributes are.

    Attributes:
        group: The coefficient group.
        rank: How many copies of the coefficient group it holds. Over a field, the Betti number.
        torsion: The orders of the other cyclic parts, each of which divides the next.
    """

    def __init__(self, X: CellComplex | Tensor, k: int, group: Group | str, dual: bool) -> None:
        self.group, self._complex, self._dual = as_group(group), as_complex(X), dual
        self._k, modulus = whole_number(k, "k", 0), modulus_of(self.group)
        if modulus is None and not isinstance(self.group, VectorSpace | Phases):
            hint = "Homology over a sum is the sum over its parts: ask for each of group.parts."
            raise TypeError(
                f"Expected Z, Z/n, R/Z or a vector space, but got {self.group}."
                + (f" {hint}" if isinstance(self.group, DirectSum) else "")
            )
        self._classes = classes_of(self._complex, self._k, modulus or 0, dual)
        self.rank = self._classes.rank
        self.torsion = () if modulus is None else tuple(self._classes.orders[self.rank :])
        # Over R/Z, a chain whose boundary is d times another is a cycle at multiples of 1 / d.
        pivots = self._classes.cycles.form.pivots if isinstance(self.group, Phases) else []
        self._roots = [column for _, column, value in pivots if abs(value) > 1]
        self.torsion += tuple(abs(value) for _, _, value in pivots if abs(value) > 1)

    @property
    def generators(self) -> Tensor:
        """One cycle a row: ``rank`` free ones, then one for each order in ``torsion``.

        They are whole numbers, held as floats for a vector space and for ``R/Z``. Multiply them by
        the coordinates from ``class_of`` and add them up to get a cycle of that class.
        """
        return self.sparse_generators.to_dense()

    @property
    def sparse_generators(self) -> Tensor:
        """``generators`` as a sparse tensor, for when there are many."""
        return self._generators.to_torch(self.group.dtype)

    def class_of(self, x: Tensor) -> Tensor:
        """The coordinates of a cycle's class, one row a generator. All are zero for a boundary.

        Two cycles lie in the same class just when their coordinates agree.
        """
        x, X, group = checked_signal(x, self._complex, self._k, self.group)
        check_cycle(x, X, self._k, group, self._dual)
        found, modulus = group.combine(self._readers, x), modulus_of(group)
        if modulus is None or not self.torsion:
            return found
        free, finite = as_columns(found).split([self.rank, len(self.torsion)])
        orders = found.new_tensor(self.torsion)[:, None]
        finite = finite // (modulus // orders) if modulus else finite % orders
        return from_columns(torch.cat([free, finite]), x)

    @cached_property
    def _generators(self) -> SparseMatrix:
        count, cycles = self.rank + len(self.torsion) - len(self._roots), self._classes.cycles
        roots = cycles.form.right({c: {count + j: 1} for j, c in enumerate(self._roots)})
        return self._matrix(self._classes.generators(count), roots)

    @cached_property
    def _readers(self) -> SparseMatrix:
        count, form = self.rank + len(self.torsion) - len(self._roots), self._classes.cycles.form
        roots = form.right_inverse_transpose({c: {count + j: 1} for j, c in enumerate(self._roots)})
        return self._matrix(self._classes.readers(count), roots)

    def _matrix(self, columns: Rows, more: Rows) -> SparseMatrix:
        for cell, line in more.items():
            columns.setdefault(cell, {}).update(line)
        shape = self._classes.cycles.cells, self.rank + len(self.torsion)
        return matrix_of(columns, shape, self._classes.modulus).T.to(self._complex.device)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Homology) and self._kind == other._kind

    def __hash__(self) -> int:
        return hash(self._kind)

    @property
    def _kind(self) -> tuple[Group, int, tuple[int, ...]]:
        return self.group, self.rank, self.torsion

    def __str__(self) -> str:
        modulus = modulus_of(self.group)
        names = [f"Z/{modulus}" if modulus else str(self.group)] * self.rank
        terms = []
        for name, run in groupby(names + [f"Z/{order}" for order in self.torsion]):
            count = len(list(run))
            if count == 1 or (len(name) > 1 and count <= 3):
                terms += [name] * count
            else:
                terms.append(f"{name}^{count}" if len(name) == 1 else f"({name})^{count}")
        return " + ".join(terms) or "0"

    def __repr__(self) -> str:
        return f"{'Cohomology' if self._dual else 'Homology'}({self})"


def homology(X: CellComplex | Tensor, k: int, group: Group | str = "Z") -> Homology:
    """``H_k``, the k-cycles modulo the boundaries, computed exactly.

    Args:
        X: The complex, or a bare ``edge_index``. Its weights don't matter.
        k: The dimension. Above that of the complex, the group is zero.
        group: ``Z``, ``Z/n`` for any n, ``R/Z``, or a vector space such as ``R``.

    Examples:
        >>> from torch_gtsp.topology import klein_bottle
        >>> H = homology(klein_bottle(), 1)
        >>> str(H), H.rank, H.torsion
        ('Z + Z/2', 1, (2,))
        >>> H.class_of(3 * H.generators[0] + 5 * H.generators[1])
        tensor([3, 1])
    """
    return Homology(X, k, group, dual=False)


def cohomology(X: CellComplex | Tensor, k: int, group: Group | str = "Z") -> Homology:
    """``H^k``, the k-cocycles modulo the coboundaries. The arguments are as in ``homology``.

    Examples:
        >>> from torch_gtsp.topology import projective_plane
        >>> [str(cohomology(projective_plane(), k)) for k in range(3)]
        ['Z', '0', 'Z/2']
    """
    return Homology(X, k, group, dual=True)
