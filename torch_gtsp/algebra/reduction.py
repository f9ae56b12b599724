"""Exact coordinates for the cycles and the classes of a complex, over ``Z`` or ``Z/n``."""

from __future__ import annotations

from torch_gtsp.linalg.exact.elimination import Rows
from torch_gtsp.linalg.exact.integer import rows_of
from torch_gtsp.linalg.exact.smith import SmithForm, add_multiple
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex


def maps_at(X: CellComplex, k: int, dual: bool) -> tuple[SparseMatrix, SparseMatrix]:
    """The map out of the k-cells and the map into them, for chains or else for cochains."""
    lower, upper = X.incidence(k), X.incidence(k + 1)
    return (upper.T, lower.T) if dual else (lower, upper)


class Cycles:
    """The kernel of the map out of the k-cells.

    The map's image lies among the cycles one step on, so it is written in their coordinates. That
    leaves a far smaller matrix, and the same Smith form then describes the classes there.

    Attributes:
        form: The Smith form of the map.
        steps: The kernel's coordinates, each with what its values are multiples of.
    """

    def __init__(self, X: CellComplex, k: int, modulus: int, dual: bool) -> None:
        self.modulus, self.cells = modulus, X.num_cells(k)
        rows = rows_of(maps_at(X, k, dual)[0])
        if rows:
            rows = cycles_of(X, k + 1 if dual else k - 1, modulus, dual).coordinates(rows)
        self.form = SmithForm(rows, modulus)
        self.steps = self.form.kernel_steps(self.cells)
        self._readers = self.form.right_inverse_transpose({c: {c: 1} for c in self.steps})

    def coordinates(self, cycles: Rows) -> Rows:
        """Each column in the kernel's coordinates."""
        found: Rows = {}
        for cell, line in cycles.items():
            for coordinate, multiple in self._readers.get(cell, {}).items():
                add_multiple(found.setdefault(coordinate, {}), multiple, line, self.modulus)
        return found


class Classes:
    """Cycles modulo boundaries, as a sum of cyclic groups.

    Attributes:
        orders: The order of each generator: first the free ones, whose order is the modulus, then
            the others, each dividing the next.
    """

    def __init__(self, X: CellComplex, k: int, modulus: int, dual: bool) -> None:
        self.modulus, self.cycles = modulus, cycles_of(X, k, modulus, dual)
        incoming, steps = maps_at(X, k, dual)[1], self.cycles.steps
        if all(step == 1 for step in steps.values()):
            self._form = cycles_of(X, k - 1 if dual else k + 1, modulus, dual).form
        else:
            # Modulo a composite number a cycle can have a lower order, which is one more relation.
            relations = self.cycles.coordinates(rows_of(incoming))
            for c, step in steps.items():
                relations[c] = {j: v // step for j, v in relations.get(c, {}).items()}
                relations[c][incoming.shape[1] + c] = modulus // step
            self._form = SmithForm(relations, modulus)
        divisors = self._form.row_divisors()
        self._rows = [c for c in steps if c not in divisors]
        self.rank = len(self._rows)
        self._rows += [c for c, divisor in divisors.items() if divisor > 1]
        self.orders = [divisors.get(c, modulus) for c in self._rows]

    def generators(self, count: int) -> Rows:
        """The first ``count`` generators, one a column."""
        lifted = {
            c: {j: v * self.cycles.steps[c] for j, v in line.items()}
            for c, line in self._form.left_inverse(self._units(count)).items()
        }
        return self.cycles.form.right(lifted)

    def readers(self, count: int) -> Rows:
        """Columns whose products with a cycle give the first ``count`` coordinates of its class.

        Over ``Z``, a product counts modulo the generator's order. Over ``Z/n`` it counts modulo n,
        and is n / order times the coordinate, since only that is linear in the cells.
        """
        n, steps, orders = self.modulus, self.cycles.steps, self.orders
        rows = self._form.left_transpose(self._units(count))
        if n:
            rows = {
                c: {j: v * (n // steps[c]) // orders[j] for j, v in line.items()}
                for c, line in rows.items()
            }
        rows = self.cycles.form.right_inverse_transpose(rows)
        if not n:
            rows = {
                cell: {j: v % orders[j] if orders[j] else v for j, v in line.items()}
                for cell, line in rows.items()
            }
        return rows

    def _units(self, count: int) -> Rows:
        return {c: {j: 1} for j, c in enumerate(self._rows[:count])}


def cycles_of(X: CellComplex, k: int, modulus: int, dual: bool = False) -> Cycles:
    """The complex's own copy of its ``Cycles``."""
    return X.cached(("cycles", k, modulus, dual), lambda: Cycles(X, k, modulus, dual))


def classes_of(X: CellComplex, k: int, modulus: int, dual: bool = False) -> Classes:
    """The complex's own copy of its ``Classes``."""
    return X.cached(("classes", k, modulus, dual), lambda: Classes(X, k, modulus, dual))
