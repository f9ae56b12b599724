"""The learning problem over a vector space: its terms, and its best parts for a given signal."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp._dispatch.eager import eager
from torch_gtsp._dispatch.tracing import values_are_hidden
from torch_gtsp.groups import Phases, VectorSpace
from torch_gtsp.hodge.decompose import HodgeParts, hodge_decompose
from torch_gtsp.hodge.objective import Encoding, Objective, check_strength, matters
from torch_gtsp.hodge.observed import Observed
from torch_gtsp.hodge.regularizers import Regularizer, add_regularizer
from torch_gtsp.hodge.synchronization import whole_turns
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.linalg.convex.terms import NormTerm
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.signals import check_exponent


@dataclass(frozen=True)
class Costs:
    """What the objective charges for, and how much."""

    p: float = 2
    fidelity: Tensor | float = 2.0
    regularizer: Regularizer | None = None
    harmonic_weight: Tensor | float = 1.0
    gradient_weight: Tensor | float = 0.0
    curl_weight: Tensor | float = 0.0
    powered: bool = False

    def __post_init__(self) -> None:
        check_exponent(self.p)
        check_strength(self.fidelity, "fidelity", infinite=True)
        for name in ("harmonic_weight", "gradient_weight", "curl_weight"):
            check_strength(getattr(self, name), name)

    @property
    def charges_parts(self) -> bool:
        return any(map(matters, (self.harmonic_weight, self.gradient_weight, self.curl_weight)))

    @property
    def charges_only_cycles(self) -> bool:
        """Whether gradients and curls cost nothing but their misfit."""
        others = matters(self.gradient_weight) or matters(self.curl_weight)
        return self.regularizer is None and not others and bool(self.harmonic_weight > 0)

    @property
    def splits_orthogonally(self) -> bool:
        """Whether the Hodge decomposition is a best split of every signal."""
        return not matters(self.curl_weight) and (self.p == 2 or not matters(self.harmonic_weight))

    def add_parts(self, objective: Objective, **parts: Affine) -> None:
        """Charge for any of ``harmonic``, ``gradient`` and ``curl``."""
        for name, part in parts.items():
            weight = getattr(self, f"{name}_weight")
            if matters(weight):
                objective.penalize(part, objective.k, weight, self.p, self.powered)

    def add_signal(self, objective: Objective, x: Affine, observed: Observed) -> None:
        """Charge for the misfit and the regulariser."""
        width = None if observed.basis is None else 1
        misfit = observed.misfit(x)
        objective.penalize(misfit, objective.k, self.fidelity, self.p, self.powered, width=width)
        add_regularizer(self.regularizer, objective, x)


def assemble(
    objective: Objective, observed: Observed, costs: Costs
) -> tuple[Affine, Affine | None]:
    """Add the whole problem. Returns the signal, and the curl unless that is simply Hodge's."""
    X, k = objective.X, objective.k
    signal = objective.variable(k, smallest=True)
    costs.add_signal(objective, signal, observed)
    if not costs.charges_parts:
        return signal, None
    gradient = objective.adjoint(k, objective.variable(k - 1))
    curl = objective.variable(k + 1).mapped(X.incidence(k + 1))
    costs.add_parts(objective, harmonic=signal - gradient - curl, gradient=gradient, curl=curl)
    # Where gradients are orthogonal to cycles, the least remainder is a cycle of its own accord.
    orthogonal = isinstance(objective.group, VectorSpace)
    free = costs.p == 2 and costs.harmonic_weight > 0 and not matters(costs.gradient_weight)
    if not (orthogonal and free):
        divergence = (signal - gradient).mapped(X.incidence(k))
        objective.problem.add(NormTerm(divergence.scaled(_even_rows(X, k)), torch.inf))
    return signal, None if orthogonal and costs.splits_orthogonally else curl


def break_ties(objective: Objective, signal: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and the curl within the gaps whose addition makes a table smallest."""
    X, k = objective.X, objective.k
    gradient = objective.adjoint(k, objective.variable(k - 1))
    curl = objective.variable(k + 1).mapped(X.incidence(k + 1))
    objective.penalize(gradient + curl + signal, k, 1.0, 2, True, width=1)
    objective.penalize((gradient + curl).scaled(seen), k, torch.inf, 2, False, width=1)
    u = objective.problem.solve().variables
    return gradient.at(u), curl.at(u)


def _even_rows(X: CellComplex, k: int) -> Tensor:
    """The factors that give each row of ``B_k`` length one in the weighted norm."""
    metric = X.metric(k)
    ones = torch.ones(X.shape[k], dtype=torch.float64, device=X.device)
    squares = X.incidence(k).abs() @ (ones if metric is None else 1 / metric.detach())
    return torch.where(squares > 0, squares, 1).rsqrt()


def cost_at(
    x: Tensor, X: CellComplex, k: int, encoding: Encoding, observed: Observed, costs: Costs
) -> Tensor:
    """The objective at the table ``x``, with its best parts, as ``[..., members]``."""
    objective = Objective(X, k, encoding)
    costs.add_signal(objective, Affine.constant(x), observed)
    if not costs.charges_parts:
        return objective.problem.cost()
    if isinstance(encoding.group, Phases):  # whose gradients and cycles know nothing of weights
        bare = X._reweighted({})
        parts = hodge_decompose(
            x + whole_turns(x.detach(), bare, k, encoding.group.period), bare, k
        )
    else:
        parts = hodge_decompose(x, X, k)
    costs.add_parts(objective, gradient=Affine.constant(parts.gradient))
    if costs.splits_orthogonally or X.num_cells(k + 1) == 0 or x.numel() == 0:
        costs.add_parts(objective, harmonic=Affine.constant(parts.harmonic))
        return objective.problem.cost()
    return objective.problem.cost() + _least_split(parts, X, k, encoding, costs)


@eager
def _least_split(
    parts: HodgeParts, X: CellComplex, k: int, encoding: Encoding, costs: Costs
) -> Tensor:
    """The least cost of the harmonic part and the curl, when any curl may move between them."""
    if values_are_hidden():
        raise NotImplementedError(
            "On a complex with faces, a curl_weight or p other than 2 needs the convex solver, "
            "which runs under plain autograd only: not under torch.func, export or tracing."
        )
    least, x = [], parts.harmonic
    tables = (part.reshape(-1, *x.shape[-2:]).double() for part in (parts.harmonic, parts.curl))
    for harmonic, curl in zip(*tables, strict=True):
        search = Objective(X, k, encoding)
        moved = search.variable(k + 1).mapped(X.incidence(k + 1))
        costs.add_parts(search, harmonic=moved + harmonic, curl=-moved + curl)
        least.append(search.problem.solve().objective)
    return torch.stack(least).view(*x.shape[:-2], -1).to(x.dtype)
