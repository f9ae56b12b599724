"""The norm of a homology class: the least norm of a cycle in it."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.algebra.cycles import check_cycle, is_boundary
from torch_gtsp.algebra.loops import LabelledGraph, is_graphlike, odd_part
from torch_gtsp.algebra.reduction import classes_of
from torch_gtsp.algebra.search import descend, eliminate
from torch_gtsp.groups import Group, Integers, IntegersMod, VectorSpace
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.hodge.objective import Encoding, Objective
from torch_gtsp.linalg.exact.congruences import lightest_solution
from torch_gtsp.linalg.exact.integer import as_columns, from_columns, matrix_of, rows_of
from torch_gtsp.linalg.solve import ConvergenceWarning
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.signals import check_exponent, checked_signal, norm


@dataclass(frozen=True)
class LeastCycle(TensorRecord):
    """The answer of ``class_norm``.

    Attributes:
        norm: The weighted p-norm of ``cycle``, one for each signal in a batch.
        cycle: The lightest cycle found. It always lies in the class.
        exact: Whether no cycle of the class is lighter: proved for integers, and to the solver's
            tolerance for floats. If not, ``norm`` is an upper bound.
    """

    norm: Tensor
    cycle: Tensor
    exact: bool


def class_norm(
    x: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    group: Group | str = "R",
    p: float = 2,
    *,
    time_limit: float = 30.0,
) -> LeastCycle:
    """The cycle of least weighted p-norm that differs from ``x`` by a boundary.

    In a vector space the problem is convex, and the result is differentiable. Over ``Z`` and
    ``Z/n`` it is NP-hard in general, and is solved by shortest paths for edges over ``Z/2``, by
    dynamic programming for residues on a narrow complex, and else as an integer program.

    Args:
        x: A cycle, ``[cells]`` or ``[..., cells, channels]``.
        X: The complex, or a bare ``edge_index``.
        k: The dimension of the cells that carry ``x``.
        group: ``Z``, ``Z/n`` or a vector space.
        p: The exponent, from 1 to infinity.
        time_limit: The seconds after which integer programs settle for the best cycle so far.

    Examples:
        >>> from torch_gtsp.topology import circle
        >>> least = class_norm(torch.tensor([5, 0, 0]), circle(3), k=0, group="Z")
        >>> sorted(least.cycle.tolist()), float(least.norm), least.exact
        ([1, 2, 2], 3.0, True)
    """
    x, X, group = checked_signal(x, X, k, group)
    check_exponent(p)
    if not time_limit >= 0:
        raise ValueError(f"time_limit must be at least 0 seconds, but is {time_limit}.")
    if not isinstance(group, VectorSpace | Integers | IntegersMod):
        raise TypeError(f"Expected Z, Z/n or a vector space, but got {group}.")
    check_cycle(x, X, k, group)
    if len(X.incidence(k + 1).values) == 0 or x.numel() == 0:
        cycle, exact = x.clone(), True
    elif isinstance(group, VectorSpace):
        cycle, exact = _least_real(x, X, k, group, p)
    else:
        deadline = time.monotonic() + time_limit
        found = [_least_whole(column, X, k, group, p, deadline) for column in as_columns(x).T]
        cycle = from_columns(torch.stack([column for column, _ in found], dim=1), x)
        exact = all(proved for _, proved in found)
    return LeastCycle(norm(cycle, X, k, group, p), cycle, exact)


def _least_real(
    x: Tensor, X: CellComplex, k: int, group: VectorSpace, p: float
) -> tuple[Tensor, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        wide = x.to(torch.complex128 if x.is_complex() else torch.float64)
        # Starting from the answer for p = 2 keeps a large boundary from costing accuracy.
        cycle = wide - hodge_decompose(wide, X, k).curl
        if p != 2:
            tables = cycle[None, :, None] if x.dim() == 1 else cycle.reshape(-1, *x.shape[-2:])
            cycle = torch.stack([_least_convex(t, X, k, group, p) for t in tables]).view(x.shape)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)
    return cycle.to(x.dtype), not any(w.category is ConvergenceWarning for w in caught)


def _least_convex(x: Tensor, X: CellComplex, k: int, group: VectorSpace, p: float) -> Tensor:
    encoding = Encoding(x, group)
    objective = Objective(X, k, encoding)
    cycle = objective.variable(k + 1).mapped(X.incidence(k + 1)) + encoding.table(x)
    objective.penalize(cycle, k, 1.0, p, powered=False)
    return encoding.signal(cycle.at(objective.problem.solve().variables))


def _least_whole(
    x: Tensor, X: CellComplex, k: int, group: Group, p: float, deadline: float
) -> tuple[Tensor, bool]:
    if is_boundary(x, X, k, group):
        return torch.zeros_like(x), True
    modulus = modulus_of(group) or 0
    classes, checks = classes_of(X, k, modulus), X.incidence(k)
    count = len(classes.orders)
    readers = matrix_of(classes.readers(count), (len(x), count), modulus).T.to(x.device)
    weights = torch.ones(len(x), device=x.device) if (w := X.weights(k)) is None else w.detach()
    weights = weights.double() / weights.max()
    # A high power of a size or a weight can leave the range of floats.
    in_range = p == math.inf or p * math.log(max(modulus, 2) / float(weights.min())) < 600
    if modulus == 2 and p < math.inf and in_range and is_graphlike(checks := odd_part(checks)):
        graph = LabelledGraph(checks, readers)
        if graph.has_small_cover:
            target = sum(bit << i for i, bit in enumerate(((readers @ x) % 2).tolist()))
            return graph.lightest(target, weights**p), True
    hamming, upper = isinstance(group, IntegersMod) and not group.lee, X.incidence(k + 1)
    cost = partial(_cost, weights.tolist(), modulus, hamming)
    if modulus and in_range:
        power = partial(cost, 1 if p == math.inf else p)
        if (c := eliminate(x.tolist(), rows_of(upper), power, modulus, p)) is not None:
            chain = x.new_tensor([c.get(cell, 0) for cell in range(upper.shape[1])])
            return group.add(x, group.combine(upper, chain)), True
    # A good start narrows the integer program, and is the answer if that is cut short.
    start = x if modulus else _rounded(x, X, k, p)
    lower = descend(start.tolist(), rows_of(upper.T), partial(cost, min(p, 8)), modulus, deadline)
    if max(map(abs, lower)) < 2**63:
        start = min(start, x.new_tensor(lower), key=lambda y: norm(y, X, k, group, p).item())
    moduli = [modulus] * checks.shape[0] + [modulus or order for order in classes.orders]
    return lightest_solution(
        SparseMatrix.stack([checks, readers]),
        moduli,
        start,
        modulus=modulus,
        hamming=hamming,
        weights=weights,
        p=p,
        time_limit=deadline - time.monotonic(),
    )


def _cost(w: list[float], n: int, hamming: bool, p: float, cell: int, value: int) -> float:
    size = abs(value) if not n else value % n != 0 if hamming else min(value % n, -value % n)
    return math.pow(w[cell] * size, p)


def _rounded(x: Tensor, X: CellComplex, k: int, p: float) -> Tensor:
    """A cycle of the same class near the real optimum. Floats only choose the exact steps."""
    while True:
        with torch.no_grad():
            step = hodge_decompose(x.double(), X, k).circulation.round().clamp(-(2**62), 2**62)
        try:
            nearer = Integers().subtract(x, X.incidence(k + 1) @ step.long())
        except OverflowError:
            return x
        if norm(nearer, X, k, p=p) >= norm(x, X, k, p=p):
            return x
        x = nearer
