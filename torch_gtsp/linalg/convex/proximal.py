"""The proximal map of each kind of term, and its derivative, on flat arrays.

The solver works with ``scale * residual``, so ``prox(v, scale)`` is the ``z`` that minimises
``cost(z / scale) + |z - v|^2 / 2``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.linalg.convex.affine import Array, to_array
from torch_gtsp.linalg.convex.terms import NormTerm, SmoothTerm
from torch_gtsp.linalg.solve import conjugate_gradient

Linear = Callable[[Array], Array]

_TINY = 1e-300
_ON_KINK = 1e-9  # a point this close to leaving a kink is differentiated as if it stayed


class Proximal(Protocol):
    """What the solver asks of a term."""

    size: int
    is_constraint: bool
    is_polyhedral: bool
    is_stuck: bool

    def cost(self, r: Array) -> float:
        """The term's value."""

    def stiffness(self, typical: float) -> float:
        """The slope over the residual, where its entries are about ``typical``."""

    def prox(self, v: Array, scale: float) -> Array:
        """The proximal point."""

    def slope(self, v: Array, scale: float) -> Linear:
        """The derivative of ``prox`` at ``v``, a symmetric map."""


class NormProximal:
    """A norm moves each element towards zero, so only the elements' sizes need solving for."""

    def __init__(self, term: NormTerm) -> None:
        rows, channels = term.residual.shape
        self.size, self.width, self.p = rows * channels, term.width, float(term.p)
        self.strength = float(to_array(torch.as_tensor(term.strength, dtype=torch.float64))[0])
        self.is_constraint, self.is_stuck = term.is_constraint, False
        self.is_polyhedral = self.p == 1 and not term.is_constraint
        self.powered = self.p == 1 or (term.powered and self.p < math.inf)
        self.members, self.num_members = None, term.num_members
        if term.members is not None:
            self.members = np.repeat(term.members.cpu().numpy(), channels // term.width)
        self._share: Array | float = 1.0  # of the norm that the last call kept: a warm start

    def cost(self, r: Array) -> float:
        a = self._sizes(r)
        total = (a if self.p == 1 else a**self.p) if self.powered else self._norm(a, self.p)
        return self.strength * float(total.sum())

    def stiffness(self, typical: float) -> float:
        size = typical * math.sqrt(self.width)
        if self.powered:
            return float(self.strength * self.p * size ** (self.p - 2))
        count = max(1, self.size / self.width / self.num_members)
        return float(self.strength * count ** (1 / self.p - 1) / size)

    def prox(self, v: Array, scale: float) -> Array:
        step = self._step(scale)
        if step == math.inf:
            return np.zeros_like(v)
        if self.p == 1 and self.width == 1:
            shrunk: Array = v - v.clip(-step, step)
            return shrunk
        if self.p == 2 and self.powered:
            return v / (1 + 2 * step)
        if self.p == 2 and self.members is None:
            return v * max(0.0, 1 - step / max(math.sqrt(v @ v), _TINY))
        a = self._sizes(v)
        return self._each(self._shrink(a, step) / np.maximum(a, _TINY), v)

    def slope(self, v: Array, scale: float) -> Linear:
        step = self._step(scale)
        if step == math.inf or (self.p == 2 and self.powered):
            return lambda w: self.prox(w, scale)
        a = self._sizes(v)
        x = self._shrink(a, step)
        if self.p == 1 or not self.powered:
            free = x > _ON_KINK * a if self.p == 1 else self._sum(x) > _ON_KINK * self._sum(a)
            free = free if self.p == 1 else self._spread(free)
        else:
            free = np.ones(len(a), bool)
        along, shared = self._size_slope(a, x, step)
        across = free * np.where(a > 0, x / np.maximum(a, _TINY), along)
        along, shared = free * along, free * shared
        direction = self._each(1 / np.maximum(a, _TINY), v)

        def apply(w: Array) -> Array:
            da = (direction * w).reshape(-1, self.width).sum(1)
            dx = (along - across) * da + shared * self._spread(self._sum(shared * da))
            change: Array = self._each(across, w) + self._each(dx, direction)
            return change

        return apply

    def _size_slope(self, a: Array, x: Array, step: float) -> tuple[Array, Array]:
        """The derivative of the shrunk sizes: a diagonal, and one outer product a member."""
        p = self.p
        if p == 1:
            return np.ones_like(a), np.zeros_like(a)
        if p == math.inf:
            clipped = (x < a).astype(float)
            return 1 - clipped, clipped / np.sqrt(self._spread(self._sum(clipped)).clip(1))
        norm = np.ones(1) if self.powered else self._spread(self._norm(x, p)).clip(1e-150)
        unit = np.maximum(x / norm, 1e-100)
        along = 1 / (1 + step * (p - 1) * (p if self.powered else 1) * unit ** (p - 2) / norm)
        if self.powered:
            return along, np.zeros_like(a)
        weight = step * (p - 1) / norm / self._spread(self._sum(unit**p * along)).clip(1e-150)
        return along, np.sqrt(weight) * unit ** (p - 1) * along

    def _step(self, scale: float) -> float:
        power = -math.log(scale) * (self.p if self.powered else 1)
        return self.strength * math.exp(min(max(power, -600), 600))

    def _shrink(self, a: Array, step: float) -> Array:
        p = self.p
        if p == 1:
            return np.maximum(a - step, 0)
        if self.powered:
            return _balance(a, 1.0, p * step, p)
        if p == math.inf:
            return self._clip(a, step)
        top = self._norm(a, p)
        if p == 2:
            return a * self._spread(np.maximum(1 - step / np.maximum(top, _TINY), 0))
        moves = self._norm(a, p / (p - 1)) > step
        if not moves.any():
            return np.zeros_like(a)
        # The answer is norm * unit, where norm * unit + step * unit^(p-1) = a and |unit|_p = 1.
        top = np.where(moves, top, 1)
        low, high, norm = np.zeros_like(top), top, self._share * top
        for _ in range(200):
            each = self._spread(norm)
            unit = _balance(a, each, step, p)
            powers = unit**p
            total = np.maximum(self._sum(powers), _TINY)
            rate = self._sum(powers * unit / np.maximum((p - 1) * a - (p - 2) * each * unit, _TINY))
            change = moves * (total ** (1 / p) - 1) * total / np.maximum(rate, _TINY)
            if (np.minimum(abs(change), high - low) <= 1e-14 * top).all():
                break
            low, high = np.where(change > 0, norm, low), np.where(change < 0, norm, high)
            norm = norm + change
            norm = np.where((low <= norm) & (norm <= high) & (norm > 0), norm, (low + high) / 2)
        self._share = norm / top
        shrunk: Array = unit * self._spread(norm * moves)
        return shrunk

    def _clip(self, a: Array, step: float) -> Array:
        """Lower the largest sizes to one level, so that they lose ``step`` in all."""
        above = np.ones(len(a), bool)
        while True:
            level = self._spread((self._sum(a * above) - step) / self._sum(1.0 * above).clip(1))
            before, above = above, above & (a >= level)
            if (before == above).all():
                clipped: Array = np.minimum(a, level.clip(0))
                return clipped

    def _sizes(self, v: Array) -> Array:
        if self.width == 1:
            return np.abs(v)
        elements = v.reshape(-1, self.width)
        sizes: Array = np.sqrt(np.einsum("ij,ij->i", elements, elements))
        return sizes

    def _each(self, factors: Array, v: Array) -> Array:
        return (factors[:, None] * v.reshape(-1, self.width)).ravel()

    def _sum(self, a: Array) -> Array:
        if self.members is None:
            return np.array([a.sum()])
        return np.bincount(self.members, a, self.num_members)

    def _spread(self, each: Array) -> Array:
        return each if self.members is None else each[self.members]

    def _norm(self, a: Array, p: float) -> Array:
        top = np.array([a.max(initial=0)]) if self.members is None else np.zeros(self.num_members)
        if self.members is not None:
            np.maximum.at(top, self.members, a)
        if p == math.inf:
            return top
        norms: Array = top * self._sum((a / self._spread(np.maximum(top, _TINY))) ** p) ** (1 / p)
        return norms


def _balance(a: Array, linear: Array | float, step: float, p: float) -> Array:
    """The ``x >= 0`` with ``linear * x + step * x^(p-1) = a``.

    The logarithm of the left side is convex in ``log x``, so Newton's method can't overshoot.
    """
    target = np.log(np.maximum(a, _TINY))
    first, second = np.log(linear) - target, math.log(step) - target
    t = np.minimum(-first, -second / (p - 1))
    for _ in range(60):
        one, other = np.exp(first + t), np.exp(second + (p - 1) * t)
        change = np.log(one + other) * (one + other) / (one + (p - 1) * other)
        t -= change
        if abs(change).max(initial=0) < 1e-8:
            break
    return np.where(a > 0, np.exp(t), 0)


class SmoothProximal:
    """The proximal point of a user's function, by L-BFGS from the last one."""

    def __init__(self, term: SmoothTerm, device: torch.device) -> None:
        self.term, self.device = term, device
        self.is_constraint = self.is_polyhedral = self.is_stuck = False
        self._failures = 0
        self.size = math.prod(term.residual.shape)
        self._last: Array | None = None

    def gradient(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The function and its gradient at a flat ``r``, both of which autograd can follow."""
        with torch.enable_grad():
            r = r if r.requires_grad else r.clone().requires_grad_()
            value = self.term.function(r.view(self.term.residual.shape)) + 0 * r.square().sum()
            return value, torch.autograd.grad(value, r, create_graph=True)[0]

    def cost(self, r: Array) -> float:
        return float(self.term.function(self._tensor(r).view(self.term.residual.shape)).detach())

    def stiffness(self, typical: float) -> float:
        probe = typical * np.sin(np.arange(1.0, self.size + 1) ** 2)
        rise = self._gradient(probe)[1] - self._gradient(0 * probe)[1]
        stiffness = float(np.linalg.norm(rise) / np.linalg.norm(probe))
        return stiffness if 0 < stiffness < math.inf else 1 / typical

    def prox(self, v: Array, scale: float) -> Array:
        from scipy.optimize import minimize

        def objective(z: Array) -> tuple[float, Array]:
            value, gradient = self._gradient(z / scale)
            return value + (z - v) @ (z - v) / 2, gradient / scale + z - v

        z: Array = v if self._last is None else self._last * scale
        size = abs(v).max() + abs(z).max()
        options = {"ftol": 0.0, "gtol": 1e-7 * size, "maxiter": 50}
        z = minimize(objective, z, jac=True, method="L-BFGS-B", options=options).x
        # A line search can't see beyond the root of the rounding error, but a Newton step can.
        left = objective(z)[1]
        polished = z - self._inverse_hessian(z / scale, scale, 1e-6)(left)
        errors = [float(np.linalg.norm(slope)) for slope in (left, objective(polished)[1])]
        z = polished if errors[1] < errors[0] else z
        self._failures += not min(errors) <= 1e-4 * size
        self.is_stuck = self._failures > 30
        self._last = z / scale
        return z

    def slope(self, v: Array, scale: float) -> Linear:
        return self._inverse_hessian(self.prox(v, scale) / scale, scale, 1e-13)

    def _inverse_hessian(self, at: Array, scale: float, tolerance: float) -> Linear:
        r = self._tensor(at).requires_grad_()
        gradient = self.gradient(r)[1]

        def multiply(w: Tensor) -> Tensor:
            return w + torch.autograd.grad(gradient, r, w, retain_graph=True)[0] / scale**2

        return lambda w: to_array(
            conjugate_gradient(multiply, self._tensor(w), tolerance=tolerance)[0]
        )

    def _gradient(self, r: Array) -> tuple[float, Array]:
        value, gradient = self.gradient(self._tensor(r))
        return float(value.detach()), to_array(gradient)

    def _tensor(self, r: Array) -> Tensor:
        return torch.tensor(r, device=self.device)
