"""The learning problem seen through a filter whose coefficients are unknown."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.groups import Group, as_group
from torch_gtsp.hodge.fit import HodgeFit, fit_of, stacked
from torch_gtsp.hodge.objective import Encoding, Objective, check_vector_space
from torch_gtsp.hodge.observed import Observed, observe
from torch_gtsp.hodge.problem import Costs, assemble
from torch_gtsp.hodge.regularizers import RegularizerLike, as_regularizer
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.linalg.convex.problem import TOLERANCE, check_limits
from torch_gtsp.linalg.convex.terms import NormTerm
from torch_gtsp.linalg.solve import warn_if_short
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex


@dataclass(frozen=True)
class FilterFit(HodgeFit):
    """A fit, and the filter that it was observed through.

    Attributes:
        coefficients: The real factor of each filter in the family.
        filtered: The signal after that filter, which is the estimate of ``z``.
    """

    coefficients: Tensor = field(kw_only=True)
    filtered: Tensor = field(kw_only=True)


@torch.no_grad()
def learn_filter(
    z: Tensor,
    X: CellComplex | Tensor,
    filters: Sequence[Any],
    k: int = 1,
    *,
    source: Tensor | None = None,
    group: Group | str = "R",
    mask: Tensor | None = None,
    p: float = 2,
    fidelity: float = 2.0,
    regularizer: RegularizerLike | None = None,
    harmonic_weight: float = 1.0,
    gradient_weight: float = 0.0,
    curl_weight: float = 0.0,
    powered: bool = False,
    tolerance: float = TOLERANCE,
    max_steps: int = 50,
) -> FilterFit:
    """Fit a signal ``x`` and coefficients ``a`` so that ``sum_i a_i F_i x`` is what was observed.

    This is ``hodge_learn`` with that filter in the misfit. It isn't convex, so the answer is
    a local minimum, and it has no gradients. All signals of the leading axes share ``a``.
    The arguments not listed here are those of ``hodge_learn``.

    Args:
        z: What was observed after the filter. NaN marks a gap.
        X: The complex, or a bare ``edge_index``.
        filters: The ``F_i``, as dense or sparse real matrices ``[cells, cells]``.
        source: What was observed before the filter, with NaN in its gaps. Its misfit is charged
            like that of ``z``. Without it nothing fixes the signal's scale, so ``a_0`` is one.
        max_steps: The most Gauss-Newton steps, each of which solves two convex problems.

    Examples:
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> L, x = X.laplacian(1), torch.tensor([1.0, 2.0, 3.0, 4.0, 5.0])
        >>> learn_filter(2 * x - 0.5 * (L @ x), X, [torch.eye(5), L], source=x).coefficients
        tensor([ 2.0000, -0.5000])
    """
    X, group = as_complex(X, z, k), as_group(group)
    check_vector_space(group, "learn_filter")
    check_limits(tolerance, max_steps)
    penalty = None if regularizer is None else as_regularizer(regularizer)
    costs = Costs(p, fidelity, penalty, harmonic_weight, gradient_weight, curl_weight, powered)
    if fidelity == math.inf:
        raise ValueError("fidelity must be finite to fit a filter, but is infinite.")
    after, encoding = observe(z, X, k, group, mask)
    if source is not None and source.shape != z.shape:
        raise ValueError(f"source must have z's shape {list(z.shape)}, not {list(source.shape)}.")
    before = None if source is None else observe(source, X, k, group, None, name="source")[0]
    family = _Family(_matrices(filters, X, k), X, k, encoding, costs, after, before)
    a, fits, cost = family.solve(family.first_guess())
    damping, gain = 1e-6, math.inf
    for _ in range(max_steps):
        proposal, promised = family.propose(a, fits, damping * cost)
        gain = (cost - promised) / max(cost, 1e-300)
        if gain <= tolerance or cost <= 1e-12 * float(after.values.abs().sum()):
            gain = 0.0
            break
        trial = family.solve(proposal)
        damping *= 0.2 if cost - trial[2] > 0.25 * (cost - promised) else 30
        a, fits, cost = min((a, fits, cost), trial, key=lambda state: state[2])
    warn_if_short("The fit of the filter", gain, tolerance)
    filtered = torch.stack([family.each(fit.signal) @ a for fit in fits]).view_as(after.values)
    fit = stacked(fits, X, k, encoding, after, z.dtype)
    return FilterFit(
        **vars(fit),
        coefficients=a.to(fit.objective.dtype),
        filtered=encoding.signal(filtered).to(fit.signal.dtype),
    )


def _matrices(filters: Sequence[Any], X: CellComplex, k: int) -> list[SparseMatrix]:
    matrices = [SparseMatrix.convert(matrix).to(X.device) for matrix in filters]
    if not matrices:
        raise ValueError("Expected at least one filter, but the list is empty.")
    for i, matrix in enumerate(matrices):
        if matrix.shape != (X.shape[k],) * 2 or matrix.values.is_complex():
            raise ValueError(
                f"Each filter must be a real matrix of shape {[X.shape[k]] * 2}, but filter {i} is "
                f"{matrix.values.dtype} of shape {list(matrix.shape)}."
            )
    return [matrix.with_values(matrix.values.double()) for matrix in matrices]


@dataclass(frozen=True)
class _Family:
    matrices: list[SparseMatrix]
    X: CellComplex
    k: int
    encoding: Encoding
    costs: Costs
    after: Observed
    before: Observed | None

    def each(self, x: Tensor) -> Tensor:
        """Each filter's output, on a new last axis."""
        return torch.stack([matrix @ x for matrix in self.matrices], -1)

    def first_guess(self) -> Tensor:
        z, seen = self.after.values, self.after.seen
        if self.before is None:
            return torch.eye(len(self.matrices), dtype=z.dtype, device=z.device)[0]
        a: Tensor = torch.linalg.pinv(self.each(self.before.values)[seen]) @ z[seen]
        return a

    def solve(self, a: Tensor) -> tuple[Tensor, list[HodgeFit], float]:
        """The best signals for these coefficients, and their total cost."""
        fits = []
        for after, before in self._pairs():
            objective, through = self._objective(), replace(after, filter=partial(self._sum, a))
            signal_at, curl_at = self._assemble(objective, through, before)
            solution = objective.problem.solve()
            curl = None if curl_at is None else curl_at.at(solution.variables)
            signal = signal_at.at(solution.variables)
            fit = fit_of(signal, self.X, self.k, self.encoding, through, self.costs, curl=curl)
            fits.append(replace(fit, objective=solution.objective))
        return a, fits, sum(float(fit.objective.sum()) for fit in fits)

    def propose(self, a: Tensor, fits: list[HodgeFit], damping: float) -> tuple[Tensor, float]:
        """The minimiser and the minimum with ``a`` times the signal taken to first order."""
        objective, fixed = self._objective(), int(self.before is None)
        if len(a) == fixed:
            return a, math.inf
        change = objective.problem.variable(len(a) - fixed, 1)
        outputs = [self.each(fit.signal).flatten(0, 1) for fit in fits]
        for (after, before), output in zip(self._pairs(), outputs, strict=True):
            moved = change.mapped(SparseMatrix.convert(output[:, fixed:]))
            moved = moved.reshaped(*after.values.shape)
            through = replace(after, filter=partial(self._sum, a, plus=moved))
            self._assemble(objective, through, before)
        every = torch.cat(outputs)
        shares = every[:, fixed:].norm(dim=0) / (every @ a).norm().clamp_min(1e-100)
        objective.problem.add(NormTerm(change.scaled(shares), damping, powered=True))
        solution = objective.problem.solve()
        step = torch.cat([a.new_zeros(fixed), change.at(solution.variables)[:, 0]])
        return a + step, float(solution.objective.sum())

    def _objective(self) -> Objective:
        return Objective(self.X, self.k, self.encoding)

    def _pairs(self) -> list[tuple[Observed, Observed | None]]:
        if self.before is None:
            return [(after, None) for after in self.after]
        return list(zip(self.after, self.before, strict=True))

    def _sum(self, a: Tensor, x: Affine, plus: Affine | None = None) -> Affine:
        terms = [
            x.mapped(matrix).scaled(c[None]) for matrix, c in zip(self.matrices, a, strict=True)
        ]
        return sum(terms[1:], terms[0] if plus is None else terms[0] + plus)

    def _assemble(
        self, objective: Objective, after: Observed, before: Observed | None
    ) -> tuple[Affine, Affine | None]:
        signal, curl = assemble(objective, after, self.costs)
        if before is not None:
            replace(self.costs, regularizer=None).add_signal(objective, signal, before)
        return signal, curl
