"""Points of an integer lattice that are near, or nearest, to a real vector."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_gtsp.linalg.convex.affine import Array
from torch_gtsp.linalg.exact.integer import integer_kernel
from torch_gtsp.linalg.sparse import SparseMatrix


class Lattice:
    """The integer combinations of a matrix's columns, in an LLL-reduced basis. It is dense.

    Attributes:
        basis: Short independent vectors, ``[dimension, rank]``.
        combinations: Each of them in terms of the columns that were given, ``[columns, rank]``.

    Examples:
        >>> even_sum = Lattice(np.array([[1, 1], [1, -1]]))
        >>> (even_sum.basis @ even_sum.nearest(np.array([1.2, 0.3]))[0]).tolist()
        [1, 1]
    """

    def __init__(self, generators: Array, weights: Array | None = None) -> None:
        from flint import fmpz_mat

        self.combinations = np.zeros((generators.shape[1], 0), np.int64)
        if generators.any():
            reduced, change = fmpz_mat(generators.T.tolist()).lll(transform=True)
            kept = np.array(reduced.tolist(), np.int64).any(1)
            self.combinations = np.array(change.tolist(), np.int64)[kept].T
        self.basis = generators @ self.combinations
        self._weights = np.ones(len(generators)) if weights is None else weights
        self._frame, self._triangle = np.linalg.qr(self._weights[:, None] * self.basis)

    def near(self, target: Array) -> Array:
        """The coordinates of Babai's point, which takes the nearest plane for each in turn."""
        left, r = self._frame.T @ (self._weights * target), self._triangle
        point = np.zeros(len(r), np.int64)
        for i in reversed(range(len(r))):
            point[i] = round((left[i] - r[i] @ point) / r[i, i])
        return point

    def nearest(self, target: Array, max_nodes: int = 10**6) -> tuple[Array, bool]:
        """The coordinates of the nearest point in the weighted 2-norm, by enumeration.

        Returns:
            The best point found, and whether the search ended within ``max_nodes``.
        """
        start, r = self.near(target), self._triangle
        left = self._frame.T @ (self._weights * (target - self.basis @ start))
        best, least = np.zeros_like(start), float(left @ left)
        point, nodes = np.zeros_like(start), 0

        def descend(i: int, spent: float) -> None:
            nonlocal best, least, nodes
            if i < 0:
                best, least = point.copy(), spent
                return
            centre = (left[i] - r[i, i + 1 :] @ point[i + 1 :]) / r[i, i]
            value = round(centre)
            jump = 1 if centre > value else -1
            # Values are tried in the order of their distance, so the first miss ends the loop.
            while (cost := spent + (r[i, i] * (value - centre)) ** 2) < least * (1 - 1e-12):
                if (nodes := nodes + 1) > max_nodes:
                    return
                point[i] = value
                descend(i - 1, cost)
                value, jump = value + jump, -jump - int(math.copysign(1, jump))

        descend(len(r) - 1, 0.0)
        return start + best, nodes <= max_nodes


def round_preimage(matrix: SparseMatrix, u: Array) -> Array:
    """Integers ``v`` with ``A v`` near ``A u``, for columns ``u``, at any size.

    Plain rounding would miss ``A u`` even when that is in the lattice, since ``u`` may be off by
    a fraction of a kernel vector. So first those fractions are taken out.
    """
    kernel = integer_kernel(matrix)
    rounded: Array = np.rint(u - kernel.to_scipy() @ _coordinates(kernel, u)).astype(np.int64)
    return rounded


def round_in_kernel(matrix: SparseMatrix, x: Array) -> Array:
    """An integer vector with ``A v = 0`` near the real one ``x``, at any size.

    Each entry goes up or down if that can be done, as it always can on a graph.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    a, rounded = matrix.to_scipy(), np.rint(x).astype(np.int64)
    if not (a @ rounded).any():
        return rounded
    floor = np.floor(x).astype(np.int64)
    found = milp(
        1 - 2 * (x - floor),
        constraints=LinearConstraint(a, -(a @ floor), -(a @ floor)),
        integrality=np.ones(len(x)),
        bounds=Bounds(0, 1),
        options={"node_limit": 100},
    )
    if found.x is not None:
        chosen: Array = floor + np.rint(found.x).astype(np.int64)
        return chosen
    kernel = integer_kernel(matrix)
    steps = torch.from_numpy(np.rint(_coordinates(kernel, x[:, None])).astype(np.int64))
    return (kernel.to("cpu") @ steps)[:, 0].numpy()


def _coordinates(basis: SparseMatrix, x: Array) -> Array:
    """How much of each basis vector is in ``x``, read off a row that it has to itself, or zero."""
    b = basis.to_scipy()
    rows = np.flatnonzero(np.diff(b.indptr) == 1)
    rows = rows[np.argsort(-abs(b.data[b.indptr[rows]]), kind="stable")]
    amounts = np.zeros((b.shape[1], x.shape[1]))
    amounts[b.indices[b.indptr[rows]]] = x[rows] / b.data[b.indptr[rows], None]
    return amounts
