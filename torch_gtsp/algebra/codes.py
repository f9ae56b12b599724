"""Error-correcting codes from the homology of a complex over ``Z/2``."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.algebra.classes import homology
from torch_gtsp.algebra.loops import LabelledGraph, is_graphlike, odd_part
from torch_gtsp.algebra.reduction import classes_of, maps_at
from torch_gtsp.groups import IntegersMod
from torch_gtsp.linalg.exact.congruences import lightest_solution
from torch_gtsp.linalg.exact.integer import as_columns, from_columns, matrix_of, solve_integer
from torch_gtsp.linalg.sparse import SparseMatrix, cell_axis
from torch_gtsp.topology.complex import CellComplex, as_complex

_BITS = IntegersMod(2)


class HomologicalCode:
    """The binary code with a bit on each k-cell, whose parity checks are the boundary.

    On a graph it is the classical code whose words are the cycles. With (k+1)-cells it is a quantum
    code: its logical bits are the classes of ``H_k``, and the (k+1)-cells are a second set of
    checks, for the other kind of error. Pass ``dual=True`` to a method for that kind.

    Bits are ``[cells]``, or ``[..., cells, shots]`` for many at once.

    Attributes:
        length: The number of bits.
        dimension: The number of logical bits.

    Examples:
        >>> from torch_gtsp.topology import circle, torus
        >>> HomologicalCode(torus(4))
        HomologicalCode([[32, 2, 4]])
        >>> code = HomologicalCode(circle(5))
        >>> code.decode(code.syndrome(torch.tensor([1, 1, 0, 1, 1])))
        tensor([0, 0, 1, 0, 0])
    """

    def __init__(self, X: CellComplex | Tensor, k: int = 1) -> None:
        self._complex, self._k = as_complex(X), k
        self._complex.check_dimension(k)
        self.length, self.dimension = self._complex.shape[k], homology(self._complex, k, _BITS).rank
        self._quantum = self._complex.num_cells(k + 1) > 0
        self._checks = [odd_part(maps_at(self._complex, k, dual)[0]) for dual in (False, True)]
        self._matchings: dict[bool, Any] = {}

    @cached_property
    def distance(self) -> int | None:
        """The fewest flips that pass every check yet change a logical bit, of either kind.

        Weights play no part. It is ``None`` if there are no logical bits. Where a cell meets more
        than two checks, it takes integer programs, which suit only small codes.
        """
        if self.dimension == 0:
            return None
        return min(map(self._distance, (False, True) if self._quantum else (False,)))

    def encode(self, message: Tensor, *, dual: bool = False) -> Tensor:
        """The cycle that carries ``dimension`` logical bits."""
        message = _bits(message, self.dimension, "message", "logical bits")
        return _BITS.combine(self._logicals(dual).T, message)

    def message(self, word: Tensor, *, dual: bool = False) -> Tensor:
        """The logical bits of a word, after correcting it. This undoes ``encode``."""
        flips = self.decode(self.syndrome(word, dual=dual), dual=dual)
        return _BITS.combine(self._logicals(not dual), _BITS.add(word, flips))

    def syndrome(self, word: Tensor, *, dual: bool = False) -> Tensor:
        """The checks that a word, or a pattern of flips, fails."""
        return _BITS.combine(self._checks[dual], _bits(word, self.length, "word", "bits"))

    def decode(self, syndrome: Tensor, *, dual: bool = False) -> Tensor:
        """A lightest pattern of flips with this syndrome, under the complex's weights.

        This is minimum-weight matching if each cell meets at most two checks, and an integer
        program otherwise.
        """
        checks = self._checks[dual]
        syndrome = _bits(syndrome, checks.shape[0], "syndrome", "checks")
        shots = as_columns(syndrome)
        if not shots.any():
            return from_columns(shots.new_zeros(self.length, shots.shape[1]), syndrome)
        flips = self._match(shots, dual) if is_graphlike(checks) else self._search(shots, checks)
        if flips is None or not torch.equal(_BITS.combine(checks, flips), shots):
            raise ValueError(
                "No pattern of flips has this syndrome. On a graph, each component must fail an "
                "even number of checks."
            )
        return from_columns(flips, syndrome)

    def _match(self, shots: Tensor, dual: bool) -> Tensor | None:
        from torch_gtsp.algebra.matching import Matcher

        if dual not in self._matchings:
            self._matchings[dual] = Matcher(self._checks[dual], self._complex.weights(self._k))
        flips = self._matchings[dual](shots.T.byte().cpu().contiguous().numpy())
        return None if flips is None else torch.from_numpy(flips).T.to(shots)

    def _search(self, shots: Tensor, checks: SparseMatrix) -> Tensor | None:
        starts = solve_integer(checks, shots, 2)
        if starts is None:
            return None
        weights, moduli = self._complex.weights(self._k), [2] * checks.shape[0]
        found = [lightest_solution(checks, moduli, s, modulus=2, weights=weights) for s in starts.T]
        return torch.stack([flips for flips, _ in found], dim=1)

    def _logicals(self, dual: bool) -> SparseMatrix:
        """Cycles, or the cocycles that read their coordinates, one a row."""
        X, k, count = self._complex, self._k, self.dimension

        def build() -> SparseMatrix:
            classes = classes_of(X, k, 2)
            columns = classes.readers(count) if dual else classes.generators(count)
            return matrix_of(columns, (self.length, count), 2).T.to(X.device)

        return X.cached(("logicals", k, dual), build)

    def _distance(self, dual: bool) -> int:
        checks, readers = self._checks[dual], self._logicals(not dual)
        if is_graphlike(checks):
            return LabelledGraph(checks, readers).shortest_essential()
        # Sort the logical errors by the first bit they change.
        best, words = self.length, self._logicals(dual).to_torch().to_dense()
        for bit, word in enumerate(words):
            rows = SparseMatrix.stack(
                [checks, SparseMatrix.convert(readers.to_torch().to_dense()[: bit + 1])]
            )
            lightest, _ = lightest_solution(rows, [2] * rows.shape[0], word, modulus=2)
            best = min(best, int(lightest.sum()))
        return best

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_matchings": {}}

    def __repr__(self) -> str:
        # Printing must not set off a long search.
        quick = "distance" in vars(self) or all(map(is_graphlike, self._checks))
        numbers: list[int | None] = [self.length, self.dimension]
        if quick and self.dimension:
            numbers.append(self.distance)
        return f"HomologicalCode({[numbers] if self._quantum else numbers})"


def _bits(x: Tensor, count: int, name: str, what: str) -> Tensor:
    bits = _BITS.check(x, name)
    if bits.dim() == 0 or bits.shape[cell_axis(bits)] != count:
        raise ValueError(
            f"The code has {count} {what}, so {name} must be [{count}] or [..., {count}, shots], "
            f"but is {list(bits.shape)}."
        )
    return bits
