"""The learning problem over R/Z, as a series of convex ones."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp.groups import Phases
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.hodge.fit import HodgeFit, cost_of
from torch_gtsp.hodge.objective import Encoding, Objective
from torch_gtsp.hodge.observed import Observed
from torch_gtsp.hodge.problem import Costs, assemble
from torch_gtsp.hodge.synchronization import synchronized
from torch_gtsp.topology.complex import CellComplex

_ROUNDS = 30
_SETTLED = 1e-4  # the share of the objective that a round must gain for another to follow


def learn_phases(
    X: CellComplex,
    k: int,
    encoding: Encoding,
    observed: Observed,
    costs: Costs,
    tolerance: float,
    max_steps: int,
) -> HodgeFit:
    """Fit one table, with parts that are still real numbers.

    Each round fixes the whole turns in every term as they were after the last, and solves that
    convex problem. So the objective never rises, and ends at a local minimum.
    """
    bare, around, best = X._reweighted({}), _start(X, k, encoding, observed, costs), None
    for _ in range(_ROUNDS):
        objective = Objective(X, k, encoding)
        objective.around = around
        signal_at, curl_at = assemble(objective, observed, costs)
        around = objective.problem.solve(tolerance=tolerance, max_steps=max_steps).variables
        signal = signal_at.at(around)
        parts = hodge_decompose(signal, bare, k)
        within = parts if curl_at is None else hodge_decompose(curl_at.at(around), bare, k)
        named = {"gradient": parts.gradient, "curl": within.curl}
        named["harmonic"] = signal - parts.gradient - within.curl
        cost = cost_of(Objective(X, k, encoding), signal, named, observed, costs)
        named |= {"potential": parts.potential, "circulation": within.circulation}
        last, best = best, HodgeFit(**named, signal=signal, objective=cost)
        if last is not None and (cost >= (1 - _SETTLED) * last.objective).all():
            break
    assert best is not None
    return best


@torch.no_grad()
def _start(X: CellComplex, k: int, encoding: Encoding, observed: Observed, costs: Costs) -> Tensor:
    """A first value for the variables of ``assemble``: the signal, its potential and its curl's."""
    z, seen, group = observed.values, observed.seen, encoding.group
    assert isinstance(group, Phases)
    potential, circulation = (z.new_zeros(X.num_cells(j), z.shape[1]) for j in (k - 1, k + 1))
    if k == 1 and costs.charges_parts:
        metric = X.metric(1)
        weight = seen * (z.new_ones(()) if metric is None else metric[:, None])
        potential = synchronized(z, weight, X, group.period)
        guess = X.incidence(1).T @ potential
    else:
        guess = _spread(z * math.tau / group.period, seen, X, k) * group.period / math.tau
    signal = guess + seen * group.nearest(z - guess)
    return torch.cat([part.flatten() for part in (signal, potential, circulation)])


def _spread(angles: Tensor, seen: Tensor, X: CellComplex, k: int) -> Tensor:
    """Give each gap the mean direction of its neighbours, from the observed cells inwards."""
    lower, upper = X.incidence(k).abs(), X.incidence(k + 1).abs()
    units = torch.polar(seen.to(angles), angles)
    while True:
        near = (lower.T @ (lower @ units) + upper @ (upper.T @ units)).sgn() * (units == 0)
        if not near.any():
            return units.angle()
        units = units + near
