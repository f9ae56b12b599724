"""The Smith form of a sparse matrix over ``Z`` or ``Z/n``, in Python's unbounded integers."""

from __future__ import annotations

from collections.abc import Iterable
from math import gcd
from typing import Any

from torch_gtsp.linalg.exact.elimination import Elimination, Line, Mix, Rows, Steps, reduced


class SmithForm:
    """``P A Q = D``, where ``D`` has at most one entry in each row and column.

    Units are eliminated first, on the shortest lines, which for most complexes leaves almost
    nothing. Euclid's algorithm does the rest, after FLINT's Hermite form if that rest is dense.
    ``P`` and ``Q`` are kept as lists of steps, since as matrices they would be dense.

    Args:
        rows: The matrix ``A``, which is left unchanged.
        modulus: n for ``Z/n``, or zero for ``Z``.

    Attributes:
        pivots: The row, column and value of each entry of ``D``. Taken as divisors of the modulus,
            the values divide one another.
    """

    def __init__(self, rows: Rows, modulus: int = 0) -> None:
        work = Elimination(rows, modulus)
        work.run()
        self.modulus, self.pivots = modulus, work.pivots
        self._row_steps, self._column_steps = work.steps

    def row_divisors(self) -> Line:
        """For each row with a pivot, what a right-hand side must be a multiple of."""
        return {row: gcd(value, self.modulus) for row, _, value in self.pivots}

    def kernel_steps(self, columns: int) -> Line:
        """The coordinates of ``Q^-1 x`` that can be non-zero in the kernel, and their step."""
        steps = dict.fromkeys(range(columns), 1)
        for _, column, value in self.pivots:
            divisor = gcd(value, self.modulus)
            if self.modulus and divisor > 1:
                steps[column] = self.modulus // divisor
            else:
                del steps[column]
        return steps

    def left(self, x: Rows) -> Rows:
        """``P x``."""
        return self._scatter(self._row_steps, x, -1)

    def left_inverse(self, x: Rows) -> Rows:
        """``P^-1 x``."""
        return self._scatter(reversed(self._row_steps), x, 1)

    def left_transpose(self, x: Rows) -> Rows:
        """``P^T x``."""
        return self._gather(self._row_steps, x)

    def right(self, x: Rows) -> Rows:
        """``Q x``."""
        return self._gather(self._column_steps, x)

    def right_inverse_transpose(self, x: Rows) -> Rows:
        """``Q^-T x``."""
        return self._scatter(reversed(self._column_steps), x, 1)

    def solve(self, b: Rows) -> Rows | None:
        """Some ``x`` with ``A x = b``, or ``None`` if any column of ``b`` has none."""
        n, left, y = self.modulus, self.left(b), {}
        for row, column, value in self.pivots:
            if line := left.pop(row, None):
                divisor = gcd(value, n)
                if any(entry % divisor for entry in line.values()):
                    return None
                inverse = pow(value // divisor, -1, n // divisor) if n else value // divisor
                y[column] = {j: entry // divisor * inverse for j, entry in line.items()}
        return None if any(left.values()) else self.right(y)

    def _scatter(self, steps: Iterable[tuple[int, Line | Mix]], x: Rows, sign: int) -> Rows:
        x = reduced(x, self.modulus)
        for pivot, step in steps:
            if isinstance(step, Mix):
                _mix(x, step.lines, step.inverse if sign > 0 else step.matrix)
            elif line := x.get(pivot):
                for other, multiple in step.items():
                    add_multiple(x.setdefault(other, {}), sign * multiple, line, self.modulus)
        return x

    def _gather(self, steps: Steps, x: Rows) -> Rows:
        x = reduced(x, self.modulus)
        for pivot, step in reversed(steps):
            if isinstance(step, Mix):
                _mix(x, step.lines, step.matrix.transpose())
                continue
            for other, multiple in step.items():
                if line := x.get(other):
                    add_multiple(x.setdefault(pivot, {}), -multiple, line, self.modulus)
        return x


def add_multiple(line: Line, multiple: int, other: Line, modulus: int) -> None:
    """Add a multiple of another line to ``line``, in place."""
    for j, entry in other.items():
        total = line.get(j, 0) + multiple * entry
        if total := total % modulus if modulus else total:
            line[j] = total
        else:
            line.pop(j, None)


def _mix(x: Rows, lines: list[int], matrix: Any) -> None:
    old = [x.pop(i, {}) for i in lines]
    for i, multiples in zip(lines, matrix.tolist(), strict=True):
        for multiple, line in zip(multiples, old, strict=True):
            add_multiple(x.setdefault(i, {}), int(multiple), line, 0)
