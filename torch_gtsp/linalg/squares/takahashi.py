"""A sparse ``L D L^T`` factor in a given order, and its inverse on the factor's own pattern.

A matrix is its upper triangle in compressed columns. Entries may be complex, and are then not
conjugated, so that a complex step gives a derivative. Numba compiles each function once, and
keeps the result on disk.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from torch_gtsp.linalg.symmetric import Array

_F = TypeVar("_F", bound=Callable[..., Any])


def _compiled(function: _F) -> _F:
    try:
        return cast(_F, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # no folder can be written to
        return cast(_F, numba.njit(function, error_model="numpy"))


@_compiled
def elimination_tree(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Each column's parent, and the starts of the columns of ``L``."""
    size = len(starts) - 1
    parent, visited, counts = np.full(size, -1), np.full(size, -1), np.zeros(size + 1, np.int64)
    for k in range(size):
        visited[k] = k
        for i in rows[starts[k] : starts[k + 1]]:
            while visited[i] != k:
                parent[i] = k if parent[i] < 0 else parent[i]
                counts[i + 1] += 1
                visited[i], i = k, parent[i]
    return parent, counts.cumsum()


@_compiled
def factor(
    starts: Array,
    rows: Array,
    values: Array,
    parent: Array,
    bounds: Array,
    dropped: Array,
    zero: float,
) -> tuple[Array, Array, Array]:
    """The rows and the entries of ``L``, and one over each pivot, row by row.

    A row that is ``dropped`` gets zero for that. With a positive ``zero``, so does one whose pivot
    cancels to that share of its terms, and it is marked in ``dropped``.
    """
    size = len(parent)
    below, entries = np.empty(bounds[-1], np.uint32), np.empty(bounds[-1], values.dtype)
    inverse, work = np.zeros(size, values.dtype), np.zeros(size, values.dtype)
    stops, visited, stack = bounds[:-1].copy(), np.full(size, -1), np.empty(size, np.int64)
    for k in range(size):
        visited[k], top = k, size
        for p in range(starts[k], starts[k + 1]):
            i, depth = rows[p], 0
            work[i] = values[p]
            while visited[i] != k:
                stack[depth], visited[i] = i, k
                i, depth = parent[i], depth + 1
            while depth:
                top, depth = top - 1, depth - 1
                stack[top] = stack[depth]
        pivot, terms, work[k] = work[k], abs(work[k]), 0
        for i in stack[top:]:
            value, work[i] = work[i], 0
            places, column = below[bounds[i] : stops[i]], entries[bounds[i] : stops[i]]
            for p in range(len(places)):
                work[places[p]] -= column[p] * value
            below[stops[i]], entries[stops[i]] = k, value * inverse[i]
            pivot -= value * value * inverse[i]
            terms += abs((value * value * inverse[i]).real)
            stops[i] += 1
        dropped[k] |= zero > 0 and abs(pivot) <= zero * terms
        inverse[k] = 0 if dropped[k] else 1 / pivot
    return below, entries, inverse


@_compiled
def selected_inverse(
    starts: Array, rows: Array, bounds: Array, below: Array, entries: Array, inverse: Array
) -> Array:
    """The inverse at the matrix's own entries, by Takahashi's recurrence. It overwrites ``L``."""
    size, diagonal = len(inverse), inverse.copy()
    column, found = np.zeros(size, entries.dtype), np.zeros(size, entries.dtype)
    for j in range(size - 1, -1, -1):
        own = below[bounds[j] : bounds[j + 1]]
        for p, i in enumerate(own):
            column[i], found[i] = entries[bounds[j] + p], 0
        for k in own:
            factor, total = column[k], diagonal[k] * column[k]
            places, known = below[bounds[k] : bounds[k + 1]], entries[bounds[k] : bounds[k + 1]]
            for p in range(np.searchsorted(places, own[-1], side="right")):
                total += known[p] * column[places[p]]
                found[places[p]] -= known[p] * factor
            found[k] -= total
        for p, i in enumerate(own):
            diagonal[j] -= found[i] * column[i]
            entries[bounds[j] + p], column[i] = found[i], 0
    picked, stops = np.empty(len(rows), entries.dtype), bounds[:-1].copy()
    for k in range(size):
        for p in range(starts[k], starts[k + 1]):
            i = rows[p]
            while i != k and below[stops[i]] != k:
                stops[i] += 1
            picked[p] = diagonal[k] if i == k else entries[stops[i]]
    return picked
