"""The learning problem over Z/n, which has no real problem to start from."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_gtsp.groups import IntegersMod
from torch_gtsp.hodge.objective import Encoding, Objective
from torch_gtsp.hodge.observed import Observed
from torch_gtsp.hodge.problem import Costs
from torch_gtsp.hodge.rounding import Split
from torch_gtsp.linalg.convex.affine import Affine, Array, to_array
from torch_gtsp.linalg.convex.terms import NormTerm
from torch_gtsp.linalg.exact.integer import integer_kernel, solve_integer
from torch_gtsp.linalg.exact.integer_program import IntegerProblem
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex


class ResidueObjective(Objective):
    """Writes the norm of a residue in the linear terms of an integer program."""

    group: IntegersMod
    problem: IntegerProblem

    def sizes(self, x: Affine) -> Affine:
        n, problem = self.group.modulus, self.problem
        # The program picks the multiple of n that leaves least, which is the Lee norm.
        left = x - problem.integer(*x.shape).scaled(torch.tensor([float(n)], dtype=torch.float64))
        if self.group.lee or n <= 3:
            return left
        nonzero = problem.integer(*x.shape, 0, 1)
        reach = nonzero.scaled(torch.tensor([float(n // 2)], dtype=torch.float64))
        problem.limit(left - reach, -left - reach)
        return nonzero


class _Recorder(Objective):
    """Keeps each integer residual aside, so that a term's own residual is just its weights."""

    def __init__(self, X: CellComplex, k: int, encoding: Encoding) -> None:
        super().__init__(X, k, encoding)
        self.residuals: list[Affine] = []

    def sizes(self, x: Affine) -> Affine:
        self.residuals.append(x)
        return Affine.constant(torch.ones(x.shape, dtype=torch.float64))


def descend(X: CellComplex, k: int, encoding: Encoding, observed: Observed, costs: Costs) -> Split:
    """The best of several starts, each improved by adding one generator at a time.

    The starts are zero, and exact fits of the data by more and more of the three parts.
    """
    group, recorder = encoding.group, _Recorder(X, k, encoding)
    assert isinstance(group, IntegersMod)
    faces, kernel = X.incidence(k + 1), integer_kernel(X.incidence(k), group.modulus)
    generators = [X.incidence(k).T, faces, kernel]
    potential, added, amounts, moved = (
        recorder.problem.variable(matrix.shape[1], encoding.channels)
        for matrix in (*generators, faces)
    )
    gradient, circulation = potential.mapped(generators[0]), added + moved
    cycle, curl = added.mapped(faces) + amounts.mapped(kernel), circulation.mapped(faces)
    firm = replace(costs, fidelity=min(float(costs.fidelity), 1e9))
    firm.add_signal(recorder, cycle + gradient, observed)
    firm.add_parts(recorder, harmonic=cycle - curl, gradient=gradient, curl=curl)
    size = recorder.problem.size
    terms = [
        _Tally(term, residual, group, size)
        for term, residual in zip(recorder.problem.terms, recorder.residuals, strict=True)
        if isinstance(term, NormTerm)
    ]
    fits = (_exact_fit(generators[:count], observed, group.modulus) for count in (1, 2, 3))
    starts = [np.zeros(0, np.int64), *(fit for fit in fits if fit is not None)]
    ends = [_improve(np.pad(u, (0, size - len(u))), terms, group.modulus) for u in starts]
    u = torch.from_numpy(min(ends, key=lambda end: end[0])[1])
    return Split(*(group.check(x.at(u)) for x in (cycle, potential, circulation)))


def _exact_fit(generators: list[SparseMatrix], observed: Observed, modulus: int) -> Array | None:
    from scipy.sparse import hstack

    matrix, columns = hstack([part.to_scipy() for part in generators], "csr"), []
    for z, seen in zip(observed.values.T, observed.seen.T, strict=True):
        u = solve_integer(SparseMatrix.convert(matrix[seen.numpy()]), z[seen].long(), modulus)
        if u is None:
            return None
        columns.append(u.numpy())
    return np.array(columns, np.int64).T.ravel()


class _Tally:
    """One term's cost, and how each single move would change it."""

    def __init__(self, term: NormTerm, residual: Affine, group: IntegersMod, size: int) -> None:
        zero = torch.zeros(size, dtype=torch.float64)
        self.group, self.strength = group, float(term.strength)
        self.p = min(term.p, 20)  # a stand-in for the maximum, which single moves rarely lower
        self.root = 1 if term.powered and term.p < math.inf else 1 / self.p
        self.weights = to_array(term.residual.at(zero))
        self.matrix: Any = residual.padded(size).astype(np.int64).tocoo()
        self.offset = to_array(residual.at(zero)).astype(np.int64)

    def _powers(self, r: Array, weights: Array) -> Array:
        powers: Array = (weights * self.group.norm(torch.from_numpy(r)).numpy()) ** self.p
        return powers

    def costs(self, u: Array, steps: list[int]) -> Array:
        """The cost after adding each step to each variable, ``[steps, variables]``."""
        a, r = self.matrix, self.matrix @ u + self.offset
        now, weights = self._powers(r, self.weights), self.weights[a.row]
        changes = (self._powers(r[a.row] + step * a.data, weights) - now[a.row] for step in steps)
        totals = now.sum() + np.array([np.bincount(a.col, change, len(u)) for change in changes])
        costs: Array = self.strength * totals.clip(0) ** self.root
        return costs


def _improve(u: Array, terms: list[_Tally], modulus: int) -> tuple[float, Array]:
    steps = sorted({step % modulus for step in range(-8, 9)})
    while len(u):
        costs = np.sum([term.costs(u, steps) for term in terms], axis=0)
        step, variable = np.unravel_index(costs.argmin(), costs.shape)
        if costs[step, variable] >= costs[0, 0] * (1 - 1e-12):
            return float(costs[0, 0]), u
        u[variable] = (u[variable] + steps[step]) % modulus
    return 0.0, u
