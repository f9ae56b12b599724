"""Minimising a sum of weighted p-norms of sparse affine maps, with implicit gradients."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.errors import whole_number
from torch_gtsp.linalg.convex.affine import Affine, Array, to_array
from torch_gtsp.linalg.convex.least_squares import LeastSquares
from torch_gtsp.linalg.convex.proximal import NormProximal, Proximal, SmoothProximal
from torch_gtsp.linalg.convex.splitting import Iterate, blocks_of, split
from torch_gtsp.linalg.convex.terms import NormTerm, SmoothTerm, Term
from torch_gtsp.linalg.solve import ConvergenceWarning, first_order, implicit, warn_if_short

TOLERANCE = 5e-5
MAX_STEPS = 20_000


@dataclass(frozen=True)
class Solution:
    """The minimiser, to give to ``Affine.at``, and the minimum of each member of a batch."""

    variables: Tensor
    objective: Tensor


class ConvexProblem:
    """Variables, and terms to minimise over them.

    The solution has first derivatives in every tensor that the terms were built from.

    Examples:
        >>> problem = ConvexProblem()
        >>> x = problem.variable(1, 1)
        >>> for value in (1.0, 2.0, 7.0):
        ...     problem.add(NormTerm(x - torch.tensor([[value]]), p=1))
        >>> round(float(x.at(problem.solve().variables)), 6)
        2.0
    """

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.terms: list[Term] = []
        self.size = 0
        self._smallest: list[slice] = []

    def variable(self, rows: int, channels: int, *, smallest: bool = False) -> Affine:
        """A new table of variables. Among equal minima, prefer the ``smallest`` such table."""
        start, self.size = self.size, self.size + rows * channels
        if smallest:
            self._smallest.append(slice(start, self.size))
        return Affine.variable(start, rows, channels)

    def add(self, *terms: Term) -> None:
        """Add terms to the objective."""
        self.terms += terms

    def name(self, expression: Affine) -> Affine:
        """Variables tied to an expression, so that using it in many rows stays sparse."""
        if expression.matrix is None:
            return expression
        named = self.variable(*expression.shape)
        self.add(NormTerm(named - expression, math.inf))
        return named

    def cost(self, variables: Tensor | None = None) -> Tensor:
        """The objective as ``[..., members]``. If all terms are constants, give no variables."""
        u = torch.zeros(0, device=self.device) if variables is None else variables
        costs = [term.cost(term.residual.at(u)) for term in self.terms]
        return sum(costs[1:], costs[0]) if costs else u.new_zeros(1)

    def solve(self, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS) -> Solution:
        """Minimise, and warn if the objective's relative error may be above ``tolerance``.

        Small problems are solved to rounding error where that comes cheaply.
        """
        u = torch.zeros(self.size, dtype=torch.float64, device=self.device)
        wanted = self.cost(u).requires_grad
        active = [term for term in self.terms if _is_active(term)]
        if not active:
            return Solution(u, self.cost(u))
        smallest = np.zeros(self.size, bool)
        for block in self._smallest:
            smallest[block] = True
        with torch.inference_mode(False), torch.no_grad():
            system = _System(active, u, smallest)
            end = split(
                system.terms, system, system.scales, tolerance=tolerance, max_steps=max_steps
            )
        if any(term.is_stuck for term in system.terms):
            message = (
                "The convex solver stopped short, since a function in the objective isn't smooth "
                "and convex. Write a kink as a built-in norm, such as Sparsity or TotalVariation."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        else:
            warn_if_short("The convex solver", end.error, tolerance)
        if smallest.any() and system.hard.any():
            system.break_ties()
        u = torch.tensor(system.u, device=self.device)
        return self._differentiable(u, system, end) if wanted else Solution(u, self.cost(u))

    def _differentiable(self, u: Tensor, system: _System, end: Iterate) -> Solution:
        """Tie the solution to its optimality conditions, ``A^T y = 0`` and ``y`` a subgradient."""
        multipliers = torch.tensor((end.state - end.point) * system.row_scales, device=self.device)
        found = {id(term): multipliers[block] for term, block in system.pairs}
        probe = u.clone().requires_grad_()
        residuals, costs, lagrangian = [], [], 0 * probe.sum()
        for term in self.terms:
            r, y = term.residual.at(u), found.get(id(term))
            if y is not None:
                residuals.append(r.flatten())
            if isinstance(term, SmoothTerm):
                costs.append(term.cost(r))
                pull = SmoothProximal(term, self.device).gradient(r.detach().flatten())[1]
            elif y is None:
                costs.append(term.cost(r))
                pull = term.strength * _subgradient(term, r) if term.strength == 0 else 0 * r
            else:
                # On a kink only the multiplier knows how the minimum moves with the residual.
                moved = (y.view(r.shape) * (r - r.detach())).sum(1)
                costs.append(term.cost(r.detach()) + _by_member(moved, term))
                pull, strength = y, term.strength
                if isinstance(strength, Tensor) and not term.is_constraint:
                    pull = y * (strength.double() / strength.detach())
            lagrangian = lagrangian + (pull.flatten() * term.residual.at(probe).flatten()).sum()
        (stationarity,) = torch.autograd.grad(lagrangian, probe, create_graph=True)

        def adjoint(gradient: Tensor) -> list[Tensor]:
            return [gradient.new_tensor(part) for part in system.adjoint(end, to_array(gradient))]

        tied = implicit(u, adjoint, torch.cat(residuals), stationarity)
        return Solution(tied, first_order(sum(costs[1:], costs[0])))


def check_limits(tolerance: float, max_steps: int) -> None:
    """Raise unless a solver can work with these."""
    whole_number(max_steps, "max_steps", 1)
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must be between 0 and 1, but is {tolerance}.")


def _is_active(term: Term) -> bool:
    if term.residual.matrix is None or 0 in term.residual.shape:
        return False
    if isinstance(term, SmoothTerm):
        return True
    return bool(term.strength != 0 and term.residual.matrix.nnz)


def _subgradient(term: NormTerm, r: Tensor) -> Tensor:
    at = r.detach().requires_grad_()
    return torch.autograd.grad(replace(term, strength=1.0).cost(at).sum(), at)[0]


def _by_member(rows: Tensor, term: NormTerm) -> Tensor:
    if term.members is None:
        return rows.sum()[None] / term.num_members
    return rows.new_zeros(term.num_members).index_add(0, term.members, rows)


class _System:
    """The stacked residuals ``A u + b`` as an affine set."""

    inertia = 1.5

    def __init__(self, terms: Sequence[Term], zero: Tensor, smallest: Array) -> None:
        from scipy.sparse import vstack

        self.terms: list[Proximal] = [
            NormProximal(t) if isinstance(t, NormTerm) else SmoothProximal(t, zero.device)
            for t in terms
        ]
        self.blocks = blocks_of(self.terms)
        self.pairs = list(zip(terms, self.blocks, strict=True))
        self.sizes = [term.size for term in self.terms]
        matrices = [term.residual.padded(len(zero)) for term in terms]
        self.matrix = vstack(matrices, format="csr")
        self.offset = np.concatenate([to_array(term.residual.at(zero)) for term in terms])
        self.hard = hard = np.array([term.is_constraint for term in self.terms])
        self.solver = LeastSquares(
            self.matrix, apart=np.repeat(hard, self.sizes), smallest=smallest
        )
        self.u = np.zeros(len(zero))
        self.scales = self._first_scales(matrices, hard)

    def _first_scales(self, matrices: Sequence[Any], hard: Array) -> Array:
        """Each term's stiffness where the variables are about as large as the data."""
        lengths = np.array([np.linalg.norm(matrix.data) for matrix in matrices])
        data = np.array([np.linalg.norm(self.offset[block]) for block in self.blocks])
        self.unit = float((data / lengths).max()) or 1.0
        self._gains = gains = lengths / np.sqrt(self.sizes)
        stiffness = np.ones(len(hard))
        for index in np.flatnonzero(~hard):
            stiffness[index] = self.terms[index].stiffness(0.3 * self.unit * gains[index])
        if not hard.all():
            usual = np.exp(np.log(stiffness * gains**2)[~hard].mean())
            stiffness[hard] = 1e5 * usual / gains[hard] ** 2
        self._magnitude = np.maximum(data, lengths * self.unit * data.any())
        return np.sqrt(stiffness)

    def rescale(self, scales: Array) -> None:
        self.scales, self.row_scales = scales, np.repeat(scales, self.sizes)
        self.solver.rescale(self.row_scales)
        self._offset = self.row_scales * self.offset
        self._image = self.solver.scaled @ self.u + self._offset

    def magnitude(self) -> Array:
        scaled: Array = self.scales * self._magnitude
        return scaled

    def project(self, v: Array) -> Array:
        self.u += self.solver.step(v - self._image)
        image: Array = self.solver.scaled @ self.u + self._offset
        self._image = image
        return image

    def break_ties(self) -> None:
        """Find the residuals again from zero, without the stiff constraints that drown ties."""
        scales = np.repeat(1 / self._gains, self.sizes)
        self.solver.rescale(scales)
        image = self.solver.scaled @ self.u
        u = self.solver.fit(image, steps=5)
        if np.linalg.norm(self.solver.scaled @ u - image) <= 1e-13 * np.linalg.norm(image):
            self.u = u

    def adjoint(self, end: Iterate, gradient: Array) -> tuple[Array, Array]:
        """How ``gradient . u`` changes with the residuals' offsets, and with ``A^T y``.

        With ``P`` the projection onto the range and ``J`` the slope of the proximal map, the
        linearised fixed point is a symmetric system in ``P - J``.
        """
        from scipy.sparse.linalg import LinearOperator, minres

        self.solver.rescale(self.row_scales)
        solver, a = self.solver, self.solver.scaled
        slopes = [
            (term.slope(end.state[block], scale), block)
            for term, block, scale in zip(self.terms, self.blocks, end.scales, strict=True)
        ]

        def slope(w: Array) -> Array:
            return np.concatenate([apply(w[block]) for apply, block in slopes])

        def difference(w: Array) -> Array:
            image: Array = a @ solver.fit(w) - slope(w)
            return image

        lifted = np.zeros(a.shape[0])
        for _ in range(3):
            lifted += a @ solver.solve(gradient - a.T @ lifted)
        operator = LinearOperator((len(lifted), len(lifted)), difference, dtype=float)
        w, short = minres(operator, slope(lifted), rtol=1e-11, maxiter=min(5 * len(lifted), 3000))
        if short:
            left = np.linalg.norm(difference(w) - slope(lifted)) / np.linalg.norm(lifted)
            warn_if_short("The gradient of the convex solver", float(left), 1e-5)
        v = solver.fit(w)
        return -(lifted + w - a @ v) * self.row_scales, -v
