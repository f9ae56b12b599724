"""The learning problem: the signal with the least harmonic part that fits what was observed."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from torch import Tensor

from torch_gtsp._dispatch.eager import eager
from torch_gtsp.groups import Group, Phases, as_group
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.hodge.fit import HodgeFit, fit_of, stacked
from torch_gtsp.hodge.integer import learn_integers
from torch_gtsp.hodge.objective import Encoding, Objective, check_vector_space
from torch_gtsp.hodge.observed import Observed, observe
from torch_gtsp.hodge.phases import learn_phases
from torch_gtsp.hodge.problem import Costs, assemble, break_ties
from torch_gtsp.hodge.regularizers import RegularizerLike, as_regularizer
from torch_gtsp.hodge.unregularized import solve_unregularized
from torch_gtsp.linalg.convex.problem import MAX_STEPS, TOLERANCE, check_limits
from torch_gtsp.topology.complex import CellComplex, as_complex


@eager
def hodge_learn(
    z: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    group: Group | str = "R",
    mask: Tensor | None = None,
    p: float = 2,
    fidelity: Tensor | float = 2.0,
    regularizer: RegularizerLike | None = None,
    *,
    times: Tensor | None = None,
    harmonic_weight: Tensor | float = 1.0,
    gradient_weight: Tensor | float = 0.0,
    curl_weight: Tensor | float = 0.0,
    powered: bool = False,
    method: Literal["auto", "round", "near", "nearest", "exact"] = "auto",
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> HodgeFit:
    """Fit a signal ``x = x0 + gradient + curl``, with ``x0`` a cycle, to what was observed.

    It minimises ``|x0|_p + fidelity * |P(x) - z|_p + regularizer(x)``, in the complex's weighted
    norms. With nothing hidden, ``p = 2`` and no regulariser, it is the Hodge decomposition. Over
    a vector space the result has first derivatives in ``z``, the weights and the strengths.

    Args:
        z: What was observed, ``[cells]`` or ``[..., cells, channels]``. NaN marks a gap. Each
            signal of the leading axes is fitted on its own.
        X: The complex, or a bare ``edge_index``.
        k: The dimension of the cells that carry the signal.
        group: ``R``, ``C``, their powers, a function space, ``Z``, ``Z/n`` or phases. Over phases
            the problem is not convex. The fit starts from the eigenvector method, and ends at a
            local minimum, which is the global one if the observed edges are a gradient's.
        mask: True where ``z`` was observed: for each entry, or for each cell.
        p: The exponent of the norms, from 1 to infinity.
        fidelity: The weight of the misfit. Infinity keeps the observed values exactly.
        regularizer: One from ``torch_gtsp.hodge``, a smooth convex function of the signal,
            or a list of them.
        times: In a function space, when the channels of ``z`` were sampled: ``[T]``, or
            ``[cells, T]`` if each cell has its own clock. The result holds coefficients.
        harmonic_weight: The weight of ``|x0|_p``.
        gradient_weight: The weight of ``|gradient|_p``.
        curl_weight: The weight of ``|curl|_p``.
        powered: Raise the norms of the parts and of the misfit to the power p.
        method: Over ``Z`` and ``Z/n``, how to find whole numbers. ``"auto"`` solves the exact
            integer program on small inputs, and takes a near lattice point on others.
        tolerance: The relative error of the objective above which it warns.
        max_steps: The most iterations, or nodes of an integer search.

    Examples:
        >>> import torch
        >>> square = CellComplex.from_simplices([(0, 1), (0, 3), (1, 2), (2, 3)])
        >>> hodge_learn(torch.tensor([1.0, torch.nan, 2.0, 4.0]), square).signal
        tensor([1., 7., 2., 4.])
    """
    X, group = as_complex(X, z, k), as_group(group)
    penalty = None if regularizer is None else as_regularizer(regularizer)
    costs = Costs(p, fidelity, penalty, harmonic_weight, gradient_weight, curl_weight, powered)
    check_limits(tolerance, max_steps)
    if modulus_of(group) is None and not isinstance(group, Phases):
        check_vector_space(group, "hodge_learn", also="Z, Z/n, R/Z, ")
    observed, encoding = observe(z, X, k, group, mask, times)
    if modulus_of(group) is not None:
        return learn_integers(X, k, encoding, observed, costs, method, tolerance, max_steps)
    if method != "auto":
        raise ValueError(f"method is for Z and Z/n, but is {method!r} over {group}.")
    learn = learn_phases if isinstance(group, Phases) else _fit
    fits = [learn(X, k, encoding, one, costs, tolerance, max_steps) for one in observed]
    return stacked(fits, X, k, encoding, observed, z.dtype)


def _fit(
    X: CellComplex,
    k: int,
    encoding: Encoding,
    observed: Observed,
    costs: Costs,
    tolerance: float,
    max_steps: int,
) -> HodgeFit:
    objective = Objective(X, k, encoding)
    found = solve_unregularized(objective, observed, costs, tolerance, max_steps)
    if found is not None:
        signal, x0 = found
        return fit_of(signal, X, k, encoding, observed, costs, x0=x0)
    signal_at, curl_at = assemble(objective, observed, costs)
    solution = objective.problem.solve(tolerance=tolerance, max_steps=max_steps)
    signal = signal_at.at(solution.variables)
    curl = None if curl_at is None else curl_at.at(solution.variables)
    open_gaps = costs.charges_only_cycles and observed.is_direct and not observed.seen.all()
    if open_gaps and signal.requires_grad:
        # The solver prefers the smallest minimiser, but its gradient knows nothing of that.
        added = break_ties(Objective(X, k, encoding), signal, observed.seen)
        signal, curl = signal + added[0] + added[1], None if curl is None else curl + added[1]
    fit = fit_of(signal, X, k, encoding, observed, costs, curl=curl)
    slope = solution.objective - solution.objective.detach()
    return replace(fit, objective=fit.objective.detach() + slope)
