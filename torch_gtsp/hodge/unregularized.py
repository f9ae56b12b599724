"""The learning problem with no regulariser, which needs only graph-sized least squares.

The fit can match any change of the data but a harmonic one that is zero in the gaps. So with
``H`` the projection onto those, the problem is to minimise ``|x0| + fidelity * |e|`` over cycles
``x0`` and misfits ``e`` with ``H(z + e - x0) = 0``. For p = 2 the answer is a multiple of ``H z``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.groups import ComplexNumbers, Reals
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.hodge.objective import Objective
from torch_gtsp.hodge.observed import Observed
from torch_gtsp.hodge.problem import Costs
from torch_gtsp.linalg.convex.affine import Affine, Array, to_array
from torch_gtsp.linalg.convex.least_squares import TIE_BREAK, LeastSquares
from torch_gtsp.linalg.convex.proximal import NormProximal
from torch_gtsp.linalg.convex.splitting import split
from torch_gtsp.linalg.convex.terms import NormTerm
from torch_gtsp.linalg.solve import warn_if_short


def solve_unregularized(
    objective: Objective, observed: Observed, costs: Costs, tolerance: float, max_steps: int
) -> tuple[Tensor, Tensor | None] | None:
    """The signal and ``x0``, if that isn't its harmonic part. ``None`` if this way is closed."""
    X, k, z, seen = objective.X, objective.k, observed.values, observed.seen
    if not (costs.charges_only_cycles and costs.fidelity > 0 and observed.is_direct and z.numel()):
        return None
    if costs.p == 2 and seen.all():
        return z - (1 - _kept(costs)) * hodge_decompose(z, X, k).harmonic, None
    inputs = z, costs.fidelity, costs.harmonic_weight, *(X.weights(j) for j in (k - 1, k, k + 1))
    if torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in inputs):
        return None
    if not isinstance(objective.group, Reals | ComplexNumbers) or (seen != seen[:, :1]).any():
        return None
    feasible = _Feasible(objective, observed)
    unmatched = feasible.matched.settle(feasible.z)
    if costs.p == 2:
        kept = float(_kept(costs))
        return feasible.signal(kept * unmatched, (kept - 1) * unmatched), None
    if not seen.any():
        return torch.zeros_like(z), None
    table, members = Affine.constant(z), X.batch(k)
    terms = [
        NormProximal(
            NormTerm(
                table,
                strength,
                costs.p,
                costs.powered,
                objective.encoding.width,
                members,
                X.num_members,
            )
        )
        for strength in (costs.harmonic_weight, costs.fidelity)
    ]
    typical = max(unmatched.std(), 1e-6 * abs(feasible.z).max()) or 1.0
    scales = np.sqrt([term.stiffness(typical) for term in terms])
    scales[1] = min(scales[1], 2 * scales[0])
    end = split(terms, feasible, scales, tolerance=tolerance, max_steps=max_steps)
    warn_if_short("The convex solver", end.error, tolerance)
    x0, misfit = feasible.last / end.scales[:, None, None]
    return feasible.signal(x0, misfit), feasible.table(x0)


def _kept(costs: Costs) -> Tensor | float:
    """The share of the harmonic part that the fit keeps, for p = 2."""
    if costs.powered and costs.fidelity < math.inf:
        return costs.fidelity / (costs.fidelity + costs.harmonic_weight)
    return float(costs.fidelity >= costs.harmonic_weight)


class _Range:
    """The range of a matrix on the ``seen`` rows. Each call starts from the last one's answer."""

    def __init__(self, matrix: Any, seen: Array, channels: int) -> None:
        self.seen, self.scales = 1.0 * seen, np.where(seen, 1, math.sqrt(TIE_BREAK))
        self.solver = LeastSquares(matrix, tolerance=3e-3)
        self.solver.rescale(self.scales)
        self.fitted = np.zeros((channels, len(seen)))

    def reject(self, v: Array) -> Array:
        """What is left of each channel after its projection onto the range."""
        for target, fitted in zip(v, self.fitted, strict=True):
            fitted += self.solver.scaled @ self.solver.step((target - fitted) * self.seen)
        left: Array = (v - self.fitted) * self.seen
        return left

    def settle(self, v: Array) -> Array:
        """Repeat ``reject`` until the damping's bias is gone, or stops shrinking."""
        left, change = self.reject(v), math.inf
        for _ in range(200):
            before, left = left, self.reject(v)
            earlier, change = change, float(np.linalg.norm(left - before))
            if change >= 0.99 * earlier or change <= 1e-14 * np.linalg.norm(v):
                break
        return left

    def extend(self, v: Array) -> Array:
        """The point of the range that is ``v`` on the seen rows, and nearest to it elsewhere."""
        for target, fitted in zip(v, self.fitted, strict=True):
            fitted[:] = self.solver.scaled @ self.solver.step(target * self.scales)
        self.settle(v)
        whole: Array = self.fitted / self.scales
        return whole


class _Feasible:
    """The pairs of ``x0`` and misfit that some signal has, weighted, channel by channel."""

    inertia = 1.0

    def __init__(self, objective: Objective, observed: Observed) -> None:
        from scipy.sparse import diags_array, hstack

        X, k = objective.X, objective.k
        weights, self.device = X.weights(k), X.device
        w = observed.values.new_ones(X.shape[k]) if weights is None else weights.detach().double()
        self.weights, self.seen = to_array(w), observed.seen[:, 0].cpu().numpy()
        self.z = to_array(observed.values.T * w).reshape(-1, len(w))
        self._gradient = diags_array(1 / self.weights) @ X.incidence(k).T.to_scipy()
        curl = diags_array(self.weights) @ X.incidence(k + 1).to_scipy()
        self.matched = _Range(hstack([self._gradient, curl], "csr"), self.seen, len(self.z))
        self._gradients: _Range | None = None

    def rescale(self, scales: Array) -> None:
        self.scales = scales

    def magnitude(self) -> Array:
        sizes: Array = self.scales * np.linalg.norm(self.z)
        return sizes

    def project(self, v: Array) -> Array:
        if self._gradients is None:
            self._gradients = _Range(self._gradient, np.ones_like(self.seen), len(self.z))
        x0, misfit = v.reshape(2, -1, len(self.z)).transpose(0, 2, 1)
        first, second = 1 / self.scales
        excess = self.matched.reject(self.z + second * misfit - first * x0)
        excess /= first**2 + second**2
        self.last = np.stack(
            [self._gradients.reject(x0) + first * excess, misfit * self.seen - second * excess]
        )
        return self.last.transpose(0, 2, 1).ravel()

    def signal(self, x0: Array, misfit: Array) -> Tensor:
        """The smallest signal with this ``x0`` and this misfit."""
        known = self.z + misfit
        return self.table(np.where(self.seen, known, x0 + self.matched.extend(known - x0)))

    def table(self, x: Array) -> Tensor:
        return torch.tensor((x / self.weights).T, device=self.device).contiguous()
