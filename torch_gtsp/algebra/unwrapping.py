"""Phase unwrapping: real differences that agree with wrapped ones, and close round every face."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp.groups import Group, Phases, as_group
from torch_gtsp.linalg.sparse import on_columns
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.signals import checked_signal

# With no weights, many answers add as few turns. This share of a turn's cost prefers the smoothest.
_TIE_BREAK = 1e-4
_CLOSED = 1e-3  # of a turn, by which the sum round a face may miss a whole number


def unwrap(x: Tensor, X: CellComplex | Tensor, *, group: Group | str = "R/Z") -> Tensor:
    """The real signal on the edges that equals ``x`` up to whole turns, and has no curl.

    Of all such signals it adds the fewest turns, in absolute value and by ``X``'s weights, to the
    representative of ``x`` that is nearest to zero. On an orientable surface that is a least-cost
    flow (Costantini 1998), which a linear program solves exactly. Elsewhere it is an integer
    program, which may be slow. The result has the gradient of ``x``.

    Args:
        x: Differences of phases, ``[edges]`` or ``[..., edges, channels]``.
        X: The complex. For an image, give it a face between each four pixels.
        group: ``"R/Z"``, or ``Phases(period)``.

    Raises:
        ValueError: If ``x`` doesn't add up to whole turns round some face, or has no such lift.

    Examples:
        >>> unwrap(torch.tensor([0.25, 0.5625, 0.3125]), CellComplex.from_simplices([(0, 1, 2)]))
        tensor([0.2500, 0.5625, 0.3125])
    """
    phases = as_group(group)
    if not isinstance(phases, Phases):
        raise ValueError(f"Only phases can be unwrapped, but the group is {phases}.")
    x, Y, _ = checked_signal(x, X, 1, phases)
    if not x.isfinite().all():
        raise ValueError("x must be finite, but holds NaN or infinity. hodge_learn allows gaps.")
    x = phases.nearest(x)

    def turns(columns: Tensor) -> Tensor:
        sums = Y.incidence(2).T @ columns
        for face, column in ((sums - sums.round()).abs() > _CLOSED).nonzero()[:1].tolist():
            raise ValueError(
                f"Round face {face}, x adds up to {float(sums[face, column]):.4g} turns, but "
                "differences of phases add up to whole turns."
            )
        added = torch.zeros_like(columns)
        for column in sums.round().any(0).nonzero()[:, 0].tolist():
            added[:, column] = _fewest_turns(columns[:, column], sums[:, column].round(), Y)
        return added

    return x + phases.period * on_columns(turns, x.detach().double() / phases.period).to(x.dtype)


def _fewest_turns(x: Tensor, residues: Tensor, X: CellComplex) -> Tensor:
    """The variables are the turns added to each edge, and then those taken from it."""
    from scipy.optimize import linprog
    from scipy.sparse import hstack

    w, curl = X.weights(1), X.incidence(2).T.to_scipy()
    costs = (
        1 + _TIE_BREAK * torch.cat([x, -x]) if w is None else (w.double() / w.median()).repeat(2)
    )
    program: dict[str, Any] = {"A_eq": hstack([curl, -curl]), "b_eq": -residues.cpu().numpy()}
    program |= {"c": costs.numpy(force=True), "options": {"presolve": False, "mip_rel_gap": 0}}
    found = linprog(**program, method="highs-ds")
    if found.success and abs(found.x - found.x.round()).max() > _CLOSED:
        found = linprog(**program, integrality=1)
    if not found.success:
        raise ValueError(
            "No real signal without curl equals x up to whole turns: round a closed surface of "
            "the complex, the faces' turns don't cancel."
        )
    up, down = torch.from_numpy(found.x.round()).to(x).chunk(2)
    return up - down
