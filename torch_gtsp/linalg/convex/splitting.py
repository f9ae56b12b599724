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

from torch_gtsp.linalg.convex.affine import Array
from torch_gtsp.linalg.convex.proximal import Proximal

_RELAXATION = 1.6
_SMALL = 3000  # entries up to which extrapolation beats anchoring on every problem
_ROUNDING = 1e-14
_POLISH = 3e6  # entries times steps to spend, at most, on digits beyond the tolerance


class AffineSet(Protocol):
    """The residuals that some value of the variables gives.

    Attributes:
        inertia: The least factor on a scale that is worth a call of ``rescale``.
    """

    inertia: float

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
    """

    state: Array
    point: Array
    scales: Array
    error: float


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
    blocks, first, sizes = blocks_of(terms), scales, [term.size for term in terms]
    feasible.rescale(scales)
    s = feasible.project(np.zeros(sum(sizes)))
    data, z, progress = feasible.magnitude() / scales, np.empty_like(s), _Progress(terms)
    # On large linear programs the iterates spiral, which anchoring damps best.
    anchored = len(s) > _SMALL and any(term.is_polyhedral for term in terms)
    accelerator = _Halpern() if anchored else _Anderson(len(s))
    review, error, last = 5, math.inf, max_steps
    before: tuple[Array, Array] | None = None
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
        if any(term.is_stuck for term in terms):
            break
        if step % 10 == 0 or step == last:
            error = max(progress.error(scales, z, y, f, size), 0.1 * left / size)
            # At a minimum of zero no relative error is small, so compare with the data.
            error = min(error, 1e3 * left / max(float((data * scales).min()), 1e-300))
            if error <= tolerance and last == max_steps:
                last = min(last, max(step, int(_POLISH / (len(s) + 1000))))
            if step == max_steps or (step >= last and error <= tolerance):
                break
        if step == review:
            review = int(1.3 * review) + 6
            factors = _balance(terms, z, y, f, noise)
            flat = [i for i, t in enumerate(terms) if t.is_polyhedral and z[blocks[i]].any()]
            if anchored and flat and before is not None:
                factors[flat] = _balance_travel([blocks[i] for i in flat], z, y, before, step)
            factors = (factors * scales).clip(first / 1e4, first * 1e4) / scales
            before = z.copy(), y
            if abs(np.log(factors)).max() > math.log(feasible.inertia):
                scales, each = scales * factors, np.repeat(factors, sizes)
                feasible.rescale(scales)
                s, before = (z + f) * each + y / each, (z * each, y / each)
                accelerator.restart()
                continue
            if anchored:
                accelerator.restart()
        s = accelerator.advance(s, f, left)
    return Iterate(z + y, z, scales, error)


class _Progress:
    """Estimates the relative error of the cost at the feasible point ``z + f``.

    That cost lies above the tangent at ``z`` by a gap that is known. The tangent's own value
    converges to the minimum, and how far it still moves shows how far it has to go.
    """

    def __init__(self, terms: Sequence[Proximal]) -> None:
        self.terms = terms
        self.tangents: list[float] = []

    def error(self, scales: Array, z: Array, y: Array, f: Array, size: float) -> float:
        gap, total, tangents = 0.0, 1e-300, 0.0
        for term, block, scale in zip(self.terms, blocks_of(self.terms), scales, strict=True):
            tangent = float(y[block] @ f[block])
            if term.is_constraint:  # its multiplier may still be growing, so assume a large one
                gap += size * float(np.linalg.norm(f[block]))
            else:
                cost = term.cost((z[block] + f[block]) / scale)
                tangent += term.cost(z[block] / scale)
                gap, total = gap + abs(cost - tangent), total + abs(cost)
            tangents += tangent
        self.tangents.append(tangents)
        recent = self.tangents[int(0.7 * (len(self.tangents) - 1)) :]
        return (gap + 2 * (max(recent) - min(recent))) / total


def _balance(terms: Sequence[Proximal], z: Array, y: Array, f: Array, noise: float) -> Array:
    """By how much to change each term's scale."""
    factors = np.ones(len(terms))
    for index, block in enumerate(blocks_of(terms)):
        point, slope, left = (float(np.linalg.norm(v[block])) for v in (z, y, f))
        if point <= noise:
            # On its kink a term is a constraint. Stiffen it only if it holds the others up.
            factors[index] = 5 if left**2 > 0.1 * (f @ f) else 1
        elif slope > noise:
            factors[index] = min(max(math.sqrt(slope / point), 0.1), 10)
    return factors


def _balance_travel(
    blocks: Sequence[slice], z: Array, y: Array, before: tuple[Array, Array], step: int
) -> Array:
    """The same for 1-norms, which have no curvature. They differ by how far z and y still move.

    The cost is first order in the error of z, and second order in that of y. So as the errors
    shrink, all these terms are made stiffer.
    """
    point, slope, moved, turned = (
        np.array([np.linalg.norm(v[block]) for block in blocks]) + 1e-100
        for v in (z, y, z - before[0], y - before[1])
    )
    factors = ((turned / moved) ** 0.25).clip(0.5, 2)
    ratio = np.linalg.norm(slope / factors) / np.linalg.norm(point * factors)
    together: Array = factors * np.sqrt(min(1 + step / 60, 4.5) * ratio).clip(0.3, 3)
    return together


class _Halpern:
    """Reflects fully, and pulls back to an anchor with a weight that fades."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.age, self.start = -1, math.inf

    def advance(self, s: Array, f: Array, left: float) -> Array:
        self.age += 1
        if self.age == 0 or left < 0.2 * self.start:
            self.anchor, self.start, self.age = s + f, left, 0
            return self.anchor
        pulled: Array = self.anchor + (s + 2 * f - self.anchor) * ((self.age + 1) / (self.age + 2))
        return pulled


class _Anderson:
    """Extrapolates a fixed-point iteration from its last steps, and undoes a harmful jump."""

    def __init__(self, size: int) -> None:
        memory = 20 if size <= 5000 else 6
        self.images, self.residuals = np.empty((2, memory, size))
        self.gram = np.zeros((memory, memory))
        self.restart()

    def restart(self) -> None:
        self.count = 0
        self.previous: tuple[Array, Array, float] | None = None

    def advance(self, s: Array, residual: Array, left: float) -> Array:
        image = s + _RELAXATION * residual
        previous, self.previous = self.previous, (image, residual, left)
        if previous is None:
            return image
        if self.count and left > 1.5 * previous[2]:
            self.restart()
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
