"""Ways to choose observed cells to hide, so that a model can be scored on them.

Each function returns true for the cells to pass to ``Flows.hide``. It hides about ``share``
of the observed cells, at least one and never all, and draws from ``generator`` alone, or else
from torch's global one.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data.flows import Flows
from torch_gtsp.errors import InputError, whole_number

__all__ = ["clocks", "edges", "future", "gaps", "points"]


def points(flows: Flows, share: float, *, generator: torch.Generator | None = None) -> Tensor:
    """Scattered cells.

    Examples:
        >>> flows = Flows.from_matrix(torch.ones(5, 2), torch.tensor([[0, 1], [1, 2]]))
        >>> int(points(flows, 0.3).sum())
        3
    """
    return _hide_groups(flows, torch.arange(len(flows.edge)), share, generator, "cells")


def gaps(
    flows: Flows, share: float, *, length: int = 24, generator: torch.Generator | None = None
) -> Tensor:
    """Outages of ``length`` steps, which start at other steps on each edge and may adjoin."""
    length = whole_number(length, "length", 1)
    length = min(length, len(flows.grid.times))
    offset = torch.randint(length, (flows.num_edges,), generator=generator)
    run = (flows.grid.step + offset[flows.edge]) // length
    return _hide_groups(flows, run * flows.num_edges + flows.edge, share, generator, "gaps")


def edges(flows: Flows, share: float, *, generator: torch.Generator | None = None) -> Tensor:
    """Whole edges."""
    return _hide_groups(flows, flows.edge, share, generator, "edges")


def future(
    flows: Flows,
    share: float,
    *,
    length: int | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """All cells of the last steps that have readings: ``length`` of them, if that is given."""
    if flows.time is None:
        raise InputError("A static table has no future. Hide points or edges instead.")
    steps, sizes = flows.grid.step[flows.observed].unique(return_counts=True)
    _check(share, len(steps), "steps")
    if length is None:
        total = sizes.flip(0).cumsum(0).double()
        length = int((total[:-1] - share * total[-1]).abs().argmin()) + 1
    length = whole_number(length, "length", 1, len(steps) - 1)
    return flows.observed & flows.grid.step.ge(steps[-length])


def clocks(flows: Flows, share: float, *, generator: torch.Generator | None = None) -> Tensor:
    """All but evenly spaced readings, taken at another rate and phase on each edge.

    The fastest clock runs up to three times as fast as the slowest.
    """
    if flows.time is None:
        raise InputError("A static table has no clocks. Hide points or edges instead.")
    cells = flows.observed.nonzero()[:, 0]
    _check(share, len(cells), "cells")
    cells = cells[flows.time[cells].argsort(stable=True)]
    cells = cells[flows.edge[cells].argsort(stable=True)]
    edge = flows.edge[cells]
    turn = torch.arange(len(cells)) - torch.searchsorted(edge, edge)
    speed, phase = torch.rand(2, flows.num_edges, generator=generator, dtype=torch.float64)[:, edge]
    rate = 1 - share + min(share, 1 - share) * (speed - speed.mean()) * 0.9
    kept = (phase + rate * (turn + 1)).floor() > (phase + rate * turn).floor()
    if kept.all() or not kept.any():
        one = torch.randint(len(kept), (), generator=generator)
        kept[one] = ~kept[one]
    return torch.zeros_like(flows.observed).index_fill_(0, cells[~kept], True)


def _hide_groups(
    flows: Flows, group: Tensor, share: float, generator: torch.Generator | None, name: str
) -> Tensor:
    """Hide whole groups of cells, in random order, until the share is as near as it gets."""
    observed = flows.observed
    sizes = torch.bincount(group[observed], minlength=int(group.max()) + 1)
    used = sizes.nonzero()[:, 0]
    _check(share, len(used), name)
    order = used[torch.randperm(len(used), generator=generator)]
    total = sizes[order].cumsum(0).double()
    count = int((total[:-1] - share * total[-1]).abs().argmin()) + 1
    chosen = torch.zeros(len(sizes), dtype=torch.bool).index_fill_(0, order[:count], True)
    return chosen[group] & observed


def _check(share: float, available: int, name: str) -> None:
    if not isinstance(share, int | float) or not 0 < share < 1:
        raise InputError(f"The share to hide must be above 0 and below 1, but is {share!r}.")
    if available < 2:
        raise InputError(
            f"Hiding some {name} and keeping others takes at least two with values, "
            f"but the data has {available}."
        )
