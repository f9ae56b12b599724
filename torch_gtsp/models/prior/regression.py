"""A second opinion on a filled table: each edge as a linear filter of the edges around it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gtsp.models.prior.network import Neighbourhoods
from torch_gtsp.topology import CellComplex

RIDGES = (0.002, 0.02)
_NEIGHBOURS = 160


def regress_on_neighbours(
    X: CellComplex, values: Tensor, mean: Tensor, report: Callable[[float], None]
) -> list[Tensor]:
    """For each of ``RIDGES``, predict every edge from the others at that step and the two beside.

    The prior is fitted on patches and has few numbers an edge. This sees every observed cell and
    has hundreds, so it finds ties between particular edges that the prior smooths over.

    Args:
        X: The network.
        values: What was observed, ``[edges, steps]``.
        mean: The prior's estimate, which stands in wherever a value is missing.
        report: Told the share of the work that is done.
    """
    seen = values.isfinite()
    filled = values.where(seen, mean)
    now = ((filled - filled.mean(1, True)) / filled.std(1, correction=0, keepdim=True)).float()
    now = now.nan_to_num(0, 0, 0)
    beside = (torch.cat([now[:, :1], now[:, :-1]], 1) + torch.cat([now[:, 1:], now[:, -1:]], 1)) / 2
    near = Neighbourhoods(X)
    edges, steps = values.shape
    answers = [mean.clone() for _ in RIDGES]
    for edge in (seen.any(1) & ~seen.all(1)).nonzero()[:, 0].tolist():
        others = torch.from_numpy(near.around(edge, _NEIGHBOURS)[1:])
        inputs = torch.cat([now[others], beside[others]]).T
        known, target = inputs[seen[edge]], values[edge, seen[edge]]
        middle = known.mean(0)
        known = known - middle
        centred = (target - target.mean())[:, None]
        wide = len(known) < known.shape[1]  # then the system over observations is the smaller
        gram = (known @ known.T if wide else known.T @ known).double()
        right = centred if wide else known.T.double() @ centred
        for answer, ridge in zip(answers, RIDGES, strict=True):
            factor = torch.linalg.cholesky(gram + ridge * steps * torch.eye(len(gram)))
            weights = torch.cholesky_solve(right, factor)[:, 0].float()
            weights = known.T @ weights if wide else weights
            answer[edge] = (inputs @ weights - middle @ weights).double() + target.mean()
        report((edge + 1) / edges)
    return answers
