"""The result of the learning problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torch_gtsp.groups import Phases
from torch_gtsp.hodge.decompose import HodgeParts, hodge_decompose
from torch_gtsp.hodge.objective import Encoding, Objective
from torch_gtsp.hodge.observed import Observed
from torch_gtsp.hodge.problem import Costs
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.topology.complex import CellComplex

_SCORES = ("objective", "gap")


@dataclass(frozen=True)
class HodgeFit(HodgeParts):
    """The fitted ``signal = gradient + curl + harmonic``.

    ``harmonic`` is the cycle ``x0``. It is in the kernel of the Laplacian where the norms are
    Euclidean and the curl is free. Otherwise it is the cheapest cycle of its class.

    Attributes:
        signal: The fit, with its gaps filled.
        objective: Its cost: one number for each signal, and for each member of a batch.
        gap: Over Z and Z/n, how far ``objective`` may be above the integer optimum.
        remainder: Over Z and Z/n, ``signal`` less its three parts. Only rounding leaves one.
    """

    signal: Tensor
    objective: Tensor
    gap: Tensor | None = None
    remainder: Tensor | None = None


def fit_of(
    signal: Tensor,
    X: CellComplex,
    k: int,
    encoding: Encoding,
    observed: Observed,
    costs: Costs,
    *,
    curl: Tensor | None = None,
    x0: Tensor | None = None,
) -> HodgeFit:
    """Split a table exactly, with the given curl or ``x0``, or else Hodge's, and cost it."""
    parts = hodge_decompose(signal, X, k)
    circulation, cycle = parts.circulation, signal - parts.gradient
    curl = curl if x0 is None else cycle - x0
    if curl is None or X.num_cells(k + 1) == 0:
        curl = parts.curl
    else:
        within = hodge_decompose(curl, X, k)
        curl, circulation = within.curl, within.circulation
    named = {"gradient": parts.gradient, "curl": curl, "harmonic": cycle - curl}
    cost = cost_of(Objective(X, k, encoding), signal, named, observed, costs)
    return HodgeFit(parts.gradient, curl, cycle - curl, parts.potential, circulation, signal, cost)


def cost_of(
    objective: Objective, signal: Tensor, parts: dict[str, Tensor], observed: Observed, costs: Costs
) -> Tensor:
    """The objective of a table and its named parts, for each member of a batch."""
    costs.add_signal(objective, Affine.constant(signal), observed)
    costs.add_parts(objective, **{name: Affine.constant(x) for name, x in parts.items()})
    return objective.problem.cost()


def stacked(
    fits: Sequence[HodgeFit],
    X: CellComplex,
    k: int,
    encoding: Encoding,
    observed: Observed,
    dtype: torch.dtype,
) -> HodgeFit:
    """Fits of single tables as one, in the shape and the type of the caller's signal."""
    leading = observed.values.shape[:-2]
    if not fits:
        raise ValueError(f"Expected at least one signal, but the leading axes are {list(leading)}.")
    score = torch.float64 if dtype == torch.int64 else dtype.to_real()
    dtype = torch.promote_types(dtype, torch.complex64) if encoding.complex else dtype
    joined = {}
    for name in (field.name for field in fields(HodgeFit)):
        if getattr(fits[0], name) is not None:
            x = torch.stack([getattr(fit, name) for fit in fits])
            x = x.reshape(*leading, *x.shape[1:])
            if name not in _SCORES:
                joined[name] = encoding.signal(x).to(dtype)
                if isinstance(encoding.group, Phases):
                    joined[name] = encoding.group.check(joined[name])
            else:
                joined[name] = (x.squeeze(-1) if X.batch(k) is None else x).to(score)
    return HodgeFit(**joined)
