"""Douglas-Rachford splitting: a sum of proximable terms, minimised over an affine set.

The state is ``s = z + y``, a proximal point and its subgradient, in coordinates where each term
has its own scale. The scales follow ``|y| / |z|``, which for a smooth term is its curvature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from torch_gtsp.linalg.affine import Array
from torch_gtsp.linalg.proximal import Proximal

_RELAXATION = 1.6
_ROUNDING = 1e-14
_POLISH = 3e6  # entries times steps to spend, at most, on digits beyond the tolerance


class AffineSet(Protocol):
    """The residuals that some value of the variables gives."""

    def rescale(self, scales: Array) -> None:
        """Multiply each term's residual by its scale from now on."""

    def project(self, v: Array) -> Array:
        """The nearest point of the set."""

    def magnitude(self) -> Array:
        """For each term, the scaled size of the numbers that its residual is a sum of."""


@dataclass(frozen=True)
class Iterate:
    """Where the splitting ended.

    Attributes:
        state: ``z + y``, scaled.
        point: ``z``, scaled.
        scales: The scale of each term.
        error: An estimate of the objective's relative error.
        steps: How many projections it took.
    """

    state: Array
    point: Array
    scales: Array
    error: float
    steps: int


def blocks_of(terms: Sequence[Proximal]) -> list[slice]:
    """Where each term's residual lies in the stack of all."""
    return [slice(*ends) for ends in pairwise(accumulate((t.size for t in terms), initial=0))]


def split(
    terms: Sequence[Proximal],
    feasible: AffineSet,
    scales: Array,
    *,
    tolerance: float,
    max_steps: int,
) -> Iterate:
    """Minimise from these first scales. The set's last projection is the answer."""
    blocks, first = blocks_of(terms), scales
    sizes = [term.size for term in terms]
    feasible.rescale(scales)
    s = feasible.project(np.zeros(sum(sizes)))
    data = feasible.magnitude() / scales
    z, accelerator = np.empty_like(s), _Anderson(len(s))
    review, error, last = 5, math.inf, max_steps
    for step in range(1, max_steps + 1):
        for term, block, scale in zip(terms, blocks, scales, strict=True):
            z[block] = term.prox(s[block], scale)
        y = s - z
        f = feasible.project(z - y) - z
        left, size = math.sqrt(f @ f), math.sqrt(s @ s)
        noise = _ROUNDING * (size + float(np.linalg.norm(data * scales)))
        if left <= noise:
            error = 0.0
            break
        if step % 10 == 0 or step == last:
            gap = _relative_gap(terms, scales, z, y, f, size)
            # The last of these is for a minimum of zero, where no relative error can be small.
            error = min(max(gap, 0.1 * left / max(size, 1e-300)), 1e-10 * left / noise)
            if error <= tolerance and last == max_steps:
                last = min(last, max(step, int(_POLISH / (len(s) + 1000))))
            if step >= last and (error <= tolerance or step == max_steps):
                break
        if step == review:
            review = int(1.5 * review) + 3
            factors = _balance(z, y, f, blocks, noise)
            factors = (factors * scales).clip(first / 1e4, first * 1e4) / scales
            if abs(np.log(factors)).max() > math.log(1.5):
                scales, each = scales * factors, np.repeat(factors, sizes)
                feasible.rescale(scales)
                s, accelerator = z * each + y / each, _Anderson(len(s))
                continue
        s = accelerator.advance(s + _RELAXATION * f, f, left)
    return Iterate(z + y, z, scales, error, step)


def _relative_gap(
    terms: Sequence[Proximal], scales: Array, z: Array, y: Array, f: Array, size: float
) -> float:
    """How far the cost at the feasible ``z + f`` is above its tangent at ``z``."""
    gap, total = 0.0, 1e-300
    for term, block, scale in zip(terms, blocks_of(terms), scales, strict=True):
        if term.is_constraint:  # its multiplier may still be growing, so assume a large one
            gap += size * float(np.linalg.norm(f[block]))
            continue
        cost = term.cost((z[block] + f[block]) / scale)
        gap += abs(cost - term.cost(z[block] / scale) - y[block] @ f[block])
        total += abs(cost)
    return gap / total


def _balance(z: Array, y: Array, f: Array, blocks: list[slice], noise: float) -> Array:
    """By how much to change each term's scale."""
    factors = np.ones(len(blocks))
    for index, block in enumerate(blocks):
        point, slope, left = (float(np.linalg.norm(v[block])) for v in (z, y, f))
        if point <= noise:
            # On its kink a term is a constraint. Stiffen it only if it holds the others up.
            factors[index] = 5 if left**2 > 0.1 * (f @ f) else 1
        elif slope > noise:
            factors[index] = min(max(math.sqrt(slope / point), 0.1), 10)
    return factors


class _Anderson:
    """Extrapolates a fixed-point iteration from its last steps, and undoes a harmful jump."""

    def __init__(self, size: int) -> None:
        memory = 20 if size <= 5000 else 6
        self.images, self.residuals = np.empty((2, memory, size))
        self.gram = np.zeros((memory, memory))
        self.count = 0
        self.previous: tuple[Array, Array, float] | None = None

    def advance(self, image: Array, residual: Array, left: float) -> Array:
        previous, self.previous = self.previous, (image, residual, left)
        if previous is None:
            return image
        if self.count and left > 1.5 * previous[2]:
            self.count, self.previous = 0, None
            return previous[0]
        slot = self.count % len(self.gram)
        self.count += 1
        used = min(self.count, len(self.gram))
        np.subtract(image, previous[0], out=self.images[slot])
        np.subtract(residual, previous[1], out=self.residuals[slot])
        products = self.residuals[:used] @ self.residuals[slot]
        self.gram[slot, :used] = self.gram[:used, slot] = products
        gram = self.gram[:used, :used]
        ridge = 1e-10 * gram.diagonal() + 1e-10 * left**2
        mix = np.linalg.solve(gram + np.diag(ridge), self.residuals[:used] @ residual)
        jump: Array = image - mix @ self.images[:used]
        return jump
