"""The learning problem over Z and Z/n: choosing a method, and reporting its gap."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_gtsp.groups import IntegersMod
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.hodge.fit import HodgeFit, cost_of, stacked
from torch_gtsp.hodge.objective import Encoding, Objective
from torch_gtsp.hodge.observed import Observed
from torch_gtsp.hodge.problem import Costs, assemble
from torch_gtsp.hodge.residues import ResidueObjective, descend
from torch_gtsp.hodge.rounding import REDUCIBLE, Split, lattice_of, split_near
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.linalg.convex.terms import SmoothTerm
from torch_gtsp.linalg.exact.integer import integer_kernel
from torch_gtsp.linalg.exact.integer_program import IntegerProblem
from torch_gtsp.linalg.solve import ConvergenceWarning
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex

_METHODS = ("auto", "round", "near", "nearest", "exact")
_SMALL = 24  # entries up to which "auto" runs the integer program
_EXACT_IN_FLOATS = 2**48


@torch.no_grad()
def learn_integers(
    X: CellComplex,
    k: int,
    encoding: Encoding,
    observed: Observed,
    costs: Costs,
    method: str,
    tolerance: float,
    max_steps: int,
) -> HodgeFit:
    """Fit each signal of ``observed`` in whole numbers."""
    group, device = encoding.group, X.device
    allowed = ("auto", "near", "exact") if modulus_of(group) else _METHODS
    if method not in allowed:
        raise ValueError(f"Over {group}, method must be one of {allowed}, but is {method!r}.")
    largest = max(modulus_of(group) or 0, float(observed.values.abs().sum()))
    if largest > _EXACT_IN_FLOATS:
        raise OverflowError(f"hodge_learn needs sums below 2^48 to be exact, but got {largest:g}.")
    observed = replace(observed, values=observed.values.cpu(), seen=observed.seen.cpu())
    tasks = (_Task(X.to("cpu"), k, encoding, one, costs, tolerance, max_steps) for one in observed)
    fit = stacked([task.solve(method) for task in tasks], X, k, encoding, observed, torch.int64)
    return HodgeFit(**{name: x.to(device) for name, x in vars(fit).items()})


@dataclass(frozen=True)
class _Task:
    X: CellComplex
    k: int
    encoding: Encoding
    observed: Observed
    costs: Costs
    tolerance: float
    max_steps: int

    def solve(self, method: str) -> HodgeFit:
        z = self.observed.values
        probe = Objective(self.X, self.k, self.encoding)
        self.costs.add_signal(probe, Affine.constant(z), self.observed)
        smooth = any(isinstance(term, SmoothTerm) for term in probe.problem.terms)
        modular = isinstance(self.encoding.group, IntegersMod)
        if smooth and (modular or method == "exact"):
            raise ValueError(
                "A regularizer that is a function needs the real problem. Use the built-in "
                "regularisers, or over Z the method 'round', 'near' or 'nearest'."
            )
        if modular:
            fit = self._score(descend(self.X, self.k, self.encoding, self.observed, self.costs))
            bound = torch.zeros_like(fit.objective)
        else:
            fit, bound = self._from_reals(method)
        if method == "exact" or (method == "auto" and z.numel() <= _SMALL and not smooth):
            nodes = self.max_steps if method == "exact" else math.ceil(self.max_steps / 16)
            fit, bound = self._search(fit, bound, nodes)
            if not torch.equal(bound, fit.objective):
                message = (
                    f"The integer search stopped at {float(fit.objective.sum()):.6g}, and the "
                    f"optimum may be as low as {float(bound.sum()):.6g}. "
                    "Raise max_steps, with method='exact'."
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        gap = (fit.objective - bound).clamp_min(0).nan_to_num(0, math.inf)
        return replace(fit, gap=gap)

    def _from_reals(self, method: str) -> tuple[HodgeFit, Tensor]:
        """Whole numbers near the real optimum, and that optimum, which bounds theirs."""
        objective = Objective(self.X, self.k, self.encoding)
        signal_at, curl_at = assemble(objective, self.observed, self.costs)
        solution = objective.problem.solve(tolerance=self.tolerance, max_steps=self.max_steps)
        signal = signal_at.at(solution.variables)
        signal = signal.round() if method == "round" else signal
        curl = None if curl_at is None else curl_at.at(solution.variables)
        nodes = 50 * self.max_steps if method == "nearest" else None
        split = split_near(signal, curl, self.X, self.k, nodes)
        return self._score(split, signal.long() if method == "round" else None), solution.objective

    def _score(self, split: Split, signal: Tensor | None = None) -> HodgeFit:
        """The fit that a split stands for, in exact arithmetic."""
        X, k, group = self.X, self.k, self.encoding.group
        potential, circulation = group.check(split.potential), group.check(split.circulation)
        gradient = group.combine(X.incidence(k).T, potential)
        curl = group.combine(X.incidence(k + 1), circulation)
        x0, whole = group.subtract(split.cycle, curl), group.add(split.cycle, gradient)
        signal = whole if signal is None else signal
        parts = {"gradient": gradient.double(), "curl": curl.double(), "harmonic": x0.double()}
        objective = Objective(X, k, self.encoding)
        cost = cost_of(objective, signal.double(), parts, self.observed, self.costs)
        if self.costs.fidelity == math.inf:
            missed = (signal != self.observed.values) & self.observed.seen
            cost = cost + (math.inf if missed.any() else 0)
        remainder = group.subtract(signal, whole)
        return HodgeFit(gradient, curl, x0, potential, circulation, signal, cost, None, remainder)

    def _search(self, start: HodgeFit, bound: Tensor, nodes: int) -> tuple[HodgeFit, Tensor]:
        """The integer program in steps from a feasible fit, and the best lower bounds known."""
        known = float(start.objective.sum())
        if known < math.inf and known - float(bound.sum()) <= self.tolerance * known:
            return start, start.objective
        X, k, problem = self.X, self.k, IntegerProblem()
        modulus = modulus_of(self.encoding.group)
        objective = (ResidueObjective if modulus else Objective)(X, k, self.encoding, problem)

        def steps(generators: SparseMatrix) -> Affine:
            channels, count = self.encoding.channels, generators.shape[1]
            if modulus:
                return problem.integer(count, channels, 0, modulus - 1)
            if max(generators.shape) > REDUCIBLE:
                return problem.integer(count, channels)
            # Independent short vectors leave the search no free direction to wander along.
            basis = SparseMatrix.convert(lattice_of(generators).combinations)
            return problem.integer(basis.shape[1], channels).mapped(basis)

        kernel = integer_kernel(X.incidence(k), modulus or 0)
        cycle = steps(kernel).mapped(kernel) + (start.harmonic + start.curl).double()
        potential = steps(X.incidence(k).T) + start.potential.double()
        circulation = steps(X.incidence(k + 1)) + start.circulation.double()
        gradient, curl = objective.adjoint(k, potential), circulation.mapped(X.incidence(k + 1))
        self.costs.add_signal(objective, cycle + gradient, self.observed)
        self.costs.add_parts(objective, harmonic=cycle - curl, gradient=gradient, curl=curl)
        u, proven = problem.search(known, self.tolerance, nodes)
        fit = start
        if u is not None:
            found = Split(*(x.at(u).round().long() for x in (cycle, potential, circulation)))
            fit = min(start, self._score(found), key=lambda fit: float(fit.objective.sum()))
        total = float(fit.objective.sum())
        if proven >= total * (1 - self.tolerance) - 1e-6:
            return fit, fit.objective
        return fit, torch.maximum(bound, (fit.objective - (total - proven)).nan_to_num(0))
