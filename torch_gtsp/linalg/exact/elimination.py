"""Diagonalising a sparse matrix over ``Z`` or ``Z/n``, with a record of the steps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from itertools import pairwise
from math import gcd
from typing import Any

Line = dict[int, int]
Rows = dict[int, Line]  # a sparse matrix, by row and then by column

_DENSE = 24  # rows and columns from which a dense remainder goes to FLINT


@dataclass
class Mix:
    """A step that multiplies some lines by a unimodular FLINT matrix."""

    lines: list[int]
    matrix: Any

    @cached_property
    def inverse(self) -> Any:
        return self.matrix.inv().numer_denom()[0]


class Steps:
    """Row operations in order. Most take multiples of a pivot's line from other lines.

    A pair for each step would make Python's garbage collector walk all of them again and again.
    """

    def __init__(self) -> None:
        self._pivots: list[int] = []
        self._changes: list[Line | Mix] = []

    def append(self, pivot: int, change: Line | Mix) -> None:
        self._pivots.append(pivot)
        self._changes.append(change)

    def __iter__(self) -> Iterator[tuple[int, Line | Mix]]:
        return zip(self._pivots, self._changes, strict=True)

    def __reversed__(self) -> Iterator[tuple[int, Line | Mix]]:
        return zip(reversed(self._pivots), reversed(self._changes), strict=True)


def _transposed(rows: Rows) -> Rows:
    """The same entries, by column."""
    columns: Rows = {}
    for i, line in rows.items():
        for j, entry in line.items():
            columns.setdefault(j, {})[i] = entry
    return columns


def reduced(rows: Rows, modulus: int) -> Rows:
    """A copy with no zeros, whose residues are the ones nearest to zero."""
    if not modulus:
        return {i: {j: v for j, v in line.items() if v} for i, line in rows.items()}
    half = (modulus - 1) // 2
    return {
        i: {j: (v + half) % modulus - half for j, v in line.items() if v % modulus}
        for i, line in rows.items()
    }


class Elimination:
    """The matrix while it shrinks, held by row and by column. Side 0 is rows, and 1 is columns."""

    def __init__(self, rows: Rows, modulus: int) -> None:
        self.modulus = modulus
        rows = reduced(rows, modulus)
        self.lines = rows, _transposed(rows)
        self.steps = Steps(), Steps()
        self.pivots: list[tuple[int, int, int]] = []
        # Lines wait in a stack for each length, as twice their index plus their side. Taking the
        # latest first keeps the work in one neighbourhood, and so in the processor's cache.
        self.queued: dict[int, int] = {}
        self.stacks: dict[int, list[int]] = {}
        self.lengths: list[int] = []
        for side in (0, 1):
            self._enqueue(side, list(self.lines[side])[::-1])

    def run(self) -> None:
        """Make the matrix diagonal, then mix pairs of entries until all divide one another."""
        by_divisor: dict[int, list[tuple[int, int, int]]] = {}
        while True:
            self._diagonalise()
            for pivot in self.pivots:
                by_divisor.setdefault(gcd(pivot[2], self.modulus), []).append(pivot)
            divisors = sorted(divisor for divisor, held in by_divisor.items() if held)
            clash = next(((a, b) for a, b in pairwise(divisors) if b % a), None)
            if clash is None:
                self.pivots = [pivot for divisor in divisors for pivot in by_divisor[divisor]]
                return
            self.pivots = []
            small, large = sorted((by_divisor[d].pop() for d in clash), key=lambda p: abs(p[2]))
            for row, column, value in (small, large):
                self.lines[0][row], self.lines[1][column] = {column: value}, {row: value}
            self._subtract(0, large[0], {small[0]: -1})
            self._pivot(small[0], small[1])

    def _diagonalise(self) -> None:
        self._eliminate_units()
        condensed = bool(self.modulus)  # residues can't grow
        while True:
            if not condensed and self._is_dense():
                self._condense()
                condensed = True
            elif not self._shrink_entries():
                return
            self._eliminate_units()

    def _is_dense(self) -> bool:
        sizes = [sum(map(bool, side.values())) for side in self.lines]
        return min(sizes) >= _DENSE and sum(map(len, self.lines[0].values())) >= 8 * max(sizes)

    def _condense(self) -> None:
        """Go to the Hermite form, which is mostly units. Euclid alone would make entries swell."""
        from flint import fmpz_mat

        used = [[i for i, line in side.items() if line] for side in self.lines]
        side = int(len(used[1]) < len(used[0]))
        lines, across, own, others = self.lines[side], self.lines[1 - side], *used[:: 1 - 2 * side]
        dense = fmpz_mat([[lines[i].get(j, 0) for j in others] for i in own])
        hermite, change = dense.hnf(transform=True)
        self.steps[side].append(own[0], Mix(own, change))
        for i, entries in zip(own, hermite.tolist(), strict=True):
            lines[i] = {j: int(v) for j, v in zip(others, entries, strict=True) if v}
        across.clear()
        across.update(_transposed(lines))
        for s in (0, 1):
            self._enqueue(s, used[s])

    def _eliminate_units(self) -> None:
        lengths, queued, modulus = self.lengths, self.queued, self.modulus
        while lengths:
            length = lengths[0]
            name = self.stacks[length].pop()
            if not self.stacks[length]:
                del self.stacks[heappop(lengths)]
            if queued.get(name) != length:
                continue
            del queued[name]
            index, side = divmod(name, 2)
            line, across = self.lines[side].get(index), self.lines[1 - side]
            if not line:
                continue
            if len(line) > length:
                self._enqueue(side, (index,))
                continue
            units = [(len(across[j]), j) for j, v in line.items() if gcd(v, modulus) == 1]
            if units:
                other = min(units)[1]
                self._pivot(*((other, index) if side else (index, other)))

    def _shrink_entries(self) -> bool:
        """One round of Euclid's steps, on small entries that don't disturb each other."""
        rows, columns = self.lines
        mass = [{i: sum(map(abs, line.values())) for i, line in s.items()} for s in self.lines]
        entries = sorted(
            (abs(v), mass[0][i] * mass[1][j], i, j) for i in rows for j, v in rows[i].items()
        )
        spent_rows: set[int] = set()
        spent_columns: set[int] = set()
        for _, _, i, j in entries:
            if i not in spent_rows and j not in spent_columns:
                spent_rows.update(columns[j])
                spent_columns.update(rows[i])
                self._pivot(i, j)
            spent_rows.add(i)
            spent_columns.add(j)
        return bool(entries)

    def _pivot(self, row: int, column: int) -> None:
        """Reduce the entry's row and column by it, and retire it if nothing else is left there."""
        rows, columns = self.lines
        value, modulus = rows[row][column], self.modulus
        touched = list(columns[column]), list(rows[row])
        inverse = 0
        if gcd(value, modulus) == 1:
            inverse = value if abs(value) == 1 else pow(value, -1, modulus)
        for side, own, crossing in ((0, row, columns[column]), (1, column, rows[row])):
            multiples = {
                other: v * inverse if inverse else (2 * v + value) // (2 * value)
                for other, v in crossing.items()
                if other != own
            }
            self._subtract(side, own, multiples)
        if len(rows[row]) == len(columns[column]) == 1:
            self.pivots.append((row, column, value))
            del rows[row], columns[column]
        self._enqueue(0, touched[0])
        self._enqueue(1, touched[1])

    def _subtract(self, side: int, own: int, multiples: Line) -> None:
        if not multiples:
            return
        self.steps[side].append(own, multiples)
        lines, across, modulus = self.lines[side], self.lines[1 - side], self.modulus
        source, half = list(lines[own].items()), (modulus - 1) // 2
        for i, multiple in multiples.items():
            line = lines[i]
            for j, entry in source:
                total = line.get(j, 0) - multiple * entry
                if modulus:
                    total = (total + half) % modulus - half
                if total:
                    line[j] = across[j][i] = total
                elif j in line:
                    del line[j], across[j][i]

    def _enqueue(self, side: int, indices: Iterable[int]) -> None:
        lines, queued = self.lines[side], self.queued
        for index in indices:
            if line := lines.get(index):
                name, length = 2 * index + side, len(line)
                # A line that has grown keeps its place, and is put back when it comes up.
                if length < queued.get(name, length + 1):
                    queued[name] = length
                    if length not in self.stacks:
                        self.stacks[length] = []
                        heappush(self.lengths, length)
                    self.stacks[length].append(name)
            else:
                lines.pop(index, None)
