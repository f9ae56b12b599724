"""Observed cells to hide for the self-check, laid out like the gaps that are to be filled."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data.flows import Flows

_SHARE = 0.1
_MOST = 20_000
_TURNS = 20


def cells_like_the_gaps(flows: Flows) -> Tensor:
    """About a tenth of the observed cells, under copies of real gaps moved in time.

    The choice depends only on where the gaps are. Every edge that has values keeps some.
    """
    generator = torch.Generator().manual_seed(0)
    grid, observed = flows.grid, flows.observed
    steps, edges = len(grid.times), flows.num_edges
    wanted = min(_SHARE * int(observed.sum()), _MOST)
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
        add(observed & (torch.rand(len(chosen), generator=generator) < share))
    return chosen


def _label_gaps(gaps: Tensor, blackout: Tensor) -> Tensor:
    """Number the runs of ``[edges, steps]`` from 1. A blackout of all edges is one run."""

    def runs(hidden: Tensor) -> Tensor:
        starts = hidden.clone()
        starts[:, 1:] &= ~hidden[:, :-1]
        return starts.flatten().cumsum(0).view_as(hidden) * hidden

    separate = runs(gaps & ~blackout)
    return torch.where(blackout, separate.max() + runs(blackout[None]), separate)
