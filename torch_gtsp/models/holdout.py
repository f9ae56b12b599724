"""Observed cells that a model hides from itself, to learn from them or to check itself."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data import Flows, masks

TRAINING_SHARE = 0.2  # of the observed cells, hidden in each draw that a network learns from
_CHECKED_SHARE = 0.1  # of the observed cells, hidden for a self-check
_CHECKED_CELLS = 20_000  # more would cost time, and sharpen the verdict little
_TURNS = 20  # shifts in time to try on the gaps' own edges, and then on other edges


def scattered(usable: Tensor, share: float, generator: torch.Generator | None = None) -> Tensor:
    """Each true entry of ``usable`` with the chance ``share``. The default draw is fixed."""
    return usable & (torch.rand(usable.shape, generator=generator or _fixed()) < share)


def folds(groups: int, count: int, generator: torch.Generator | None = None) -> Tensor:
    """A fold for each of some groups, with ``count`` folds as equal in size as they can be."""
    return torch.randperm(groups, generator=generator or _fixed()) % count


def gap_length(flows: Flows) -> int:
    """For how many steps a gap tends to persist: one if gaps are scattered, all if edges are out.

    It is ``1 / (1 - r)``, where ``r`` is the correlation between one step's gaps and the next's.
    """
    missing = flows.matrix().isnan()
    share, steps = float(missing.double().mean()), len(missing)
    if steps == 1 or share in (0.0, 1.0):
        return 1
    changes = float((missing[1:] != missing[:-1]).double().mean())
    return max(round(min(2 * share * (1 - share) / max(changes, 1e-12), steps)), 1)


def hold_out(flows: Flows, generator: torch.Generator, share: float, length: int) -> Tensor:
    """About ``share`` of the observed cells, in runs of ``length`` steps. None if there is one."""
    seen = flows.edge[flows.observed]
    if len(seen) < 2:
        return torch.zeros_like(flows.observed)
    if length == 1 or seen.min() == seen.max():
        return masks.points(flows, share=share, generator=generator)
    if 2 * length >= len(flows.grid.times):
        return masks.edges(flows, share=share, generator=generator)
    return masks.gaps(flows, share=share, length=length, generator=generator)


def cells_like_the_gaps(flows: Flows) -> Tensor:
    """About a tenth of the observed cells, under copies of real gaps moved in time.

    The choice depends only on where the gaps are. Every edge that has values keeps some.
    """
    generator = _fixed()
    grid, observed = flows.grid, flows.observed
    steps, edges = len(grid.times), flows.num_edges
    wanted = min(_CHECKED_SHARE * int(observed.sum()), _CHECKED_CELLS)
    counts = flows.readings_per_edge
    gaps = torch.zeros(edges, steps, dtype=torch.bool)
    gaps[flows.edge[~observed], grid.step[~observed]] = True
    gaps &= (counts > 0)[:, None]
    blackout = gaps[counts > 0].all(0)
    label = _label_gaps(gaps, blackout)
    # Where few edges have gaps, those are the ones to learn well, so they give up little.
    gapped = gaps.any(1)
    allowed = torch.where(gapped, 0.15 + 0.6 * gapped.sum() / (counts > 0).sum(), 0.75)
    spare = counts * allowed
    # Only a sliver of a long gap would fit on its own edge, and that is far easier to fill.
    longest = (label.flatten().bincount()[label] * (gaps & ~blackout)).amax(1)
    cramped = longest > allowed * (steps - longest)
    usual = int(gaps.sum()) / max(int(label.max()), 1)
    chosen, enough = torch.zeros_like(observed), min(wanted / 2, max(50, 8 * usual))

    def add(cells: Tensor) -> None:
        fits = flows.edge[chosen | cells].bincount(minlength=edges) <= spare
        chosen.logical_or_(cells & fits[flows.edge])

    def other_edges() -> Tensor:
        return (flows.edge + torch.randint(edges, (), generator=generator)) % edges

    for turn in range(2 * _TURNS):
        short = wanted - int(chosen.sum())
        if short < 0.2 * wanted or (turn >= _TURNS and chosen.sum() >= enough):
            break
        step = (grid.step + torch.randint(steps, (), generator=generator)) % steps
        if turn >= _TURNS:  # the gaps' own edges have no room left
            under = label[other_edges(), step]
        else:
            under = label[flows.edge, step]
            if cramped.any():
                other = other_edges()
                under = label[other, grid.step].where(cramped[other], under) * ~cramped[flows.edge]
        under *= observed & ~chosen
        sizes = under.bincount()
        order = 1 + torch.randperm(len(sizes) - 1, generator=generator)
        order = order[sizes[order] > 0]
        taken = torch.zeros(len(sizes), dtype=torch.bool)
        taken[order[sizes[order].cumsum(0) - sizes[order] / 2 < short]] = True
        add(taken[under])
    if chosen.sum() < min(wanted / 2, 50):  # too few gaps to copy
        share = wanted / max(int(observed.sum()), 1)
        add(scattered(observed, share, generator))
    return chosen


def _label_gaps(gaps: Tensor, blackout: Tensor) -> Tensor:
    """Number the runs of ``[edges, steps]`` from 1. A blackout of all edges is one run."""

    def runs(hidden: Tensor) -> Tensor:
        starts = hidden.clone()
        starts[:, 1:] &= ~hidden[:, :-1]
        return starts.flatten().cumsum(0).view_as(hidden) * hidden

    separate = runs(gaps & ~blackout)
    return torch.where(blackout, separate.max() + runs(blackout[None]), separate)


def _fixed() -> torch.Generator:
    return torch.Generator().manual_seed(0)
