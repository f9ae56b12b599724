"""Searches for a light signal among ``x + B c``, for whole numbers or residues ``c``."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable
from functools import reduce
from heapq import heapify, heappop, heappush
from typing import Any

from torch_gtsp.linalg.exact.elimination import Rows

_LARGEST_TABLE = 2**24
_ALL_TABLES = 2**27
_SWEEPS = 200


def descend(
    x: list[int], columns: Rows, cost: Callable[[int, int], float], modulus: int, deadline: float
) -> list[int]:
    """Add one column at a time while that lowers the sum of ``cost(cell, value)``.

    Residues also take steps that change nothing, at random, which lets a crooked loop straighten.
    """
    y, coin = list(x), random.Random(0)
    for _ in range(_SWEEPS):
        moved = False
        for column in columns.values():
            if not any(y[cell] for cell in column):
                continue
            options = {1, -1, *(-y[cell] * sign for cell, sign in column.items())} - {0}
            now, *after = (
                (sum(cost(cell, y[cell] + step * sign) for cell, sign in column.items()), step)
                for step in (0, *options)
            )
            least, step = min(after)
            if least < now[0] * (1 - 1e-12) or (modulus and least == now[0]):
                moved = True
                if least < now[0] or coin.random() < 0.5:
                    for cell, sign in column.items():
                        y[cell] = (
                            (y[cell] + step * sign) % modulus if modulus else y[cell] + step * sign
                        )
        if not moved or time.monotonic() > deadline:
            break
    return y


def eliminate(
    x: list[int], rows: Rows, cost: Callable[[int, int], float], modulus: int, p: float
) -> dict[int, int] | None:
    """The best residues ``c`` by dynamic programming, or ``None`` if the tables would be too large.

    Each cell's cost is a table over the few ``c`` that touch it. A variable is removed by merging
    its tables and keeping the least along its axis. For infinite p, costs merge by their maximum.
    """
    import numpy as np

    order = _order(rows, modulus)
    if order is None:
        return None
    place = {variable: i for i, variable in enumerate(order)}
    merge, values = np.maximum if p == math.inf else np.add, np.arange(modulus)
    waiting: list[list[tuple[list[int], Any]]] = [[] for _ in order]
    for cell, row in rows.items():
        scope = sorted(place[variable] for variable in row)
        sums = reduce(np.add.outer, (row[order[i]] % modulus * values for i in scope))
        prices = np.array([cost(cell, x[cell] + value) for value in range(modulus)])
        waiting[scope[0]].append((scope, prices[sums % modulus]))
    choices = []
    for tables in waiting:
        scope = sorted({i for own, _ in tables for i in own})
        spread = (t.reshape([modulus if i in own else 1 for i in scope]) for own, t in tables)
        table = reduce(merge, sorted(spread, key=np.size))
        tables.clear()
        choices.append((scope[1:], table.argmin(0).astype(np.min_scalar_type(modulus))))
        if scope[1:]:
            waiting[scope[1]].append((scope[1:], table.min(0)))
    chosen: dict[int, int] = {}
    for i, (later, best) in reversed(list(enumerate(choices))):
        chosen[i] = int(best[tuple(chosen[j] for j in later)])
    return {order[i]: value for i, value in chosen.items()}


def _order(rows: Rows, modulus: int) -> list[int] | None:
    """Variables by fewest neighbours, if that keeps every table small."""
    widest = math.log(_LARGEST_TABLE, modulus)
    neighbours: dict[int, set[int]] = {}
    for row in rows.values():
        if len(row) > widest or modulus > 2**12:
            return None
        for variable in row:
            neighbours.setdefault(variable, set()).update(row)
    queue = [(len(near), variable) for variable, near in neighbours.items()]
    heapify(queue)
    order, entries = [], len(rows) * modulus
    while queue:
        width, variable = heappop(queue)
        if len(neighbours.get(variable, ())) != width:
            continue
        if width > widest or (entries := entries + modulus**width) > _ALL_TABLES:
            return None
        near = neighbours.pop(variable) - {variable}
        order.append(variable)
        for other in near:
            neighbours[other] = (neighbours[other] | near) - {variable}
            heappush(queue, (len(neighbours[other]), other))
    return order
