"""One figure for a filled table."""

from __future__ import annotations

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.models import Screening
from torch_gtsp.plot.canvas import (
    FILL,
    INK,
    MUTED,
    Floats,
    as_band,
    as_floats,
    check_network,
    mark_doubts,
    new_figure,
    tidy,
)
from torch_gtsp.plot.graph import network
from torch_gtsp.plot.timeline import series, telling_edges


def overview(
    flows: Flows,
    filled: Tensor | None = None,
    std: Tensor | None = None,
    truth: Tensor | None = None,
    *,
    interval: tuple[Tensor, Tensor] | None = None,
    screening: Screening | None = None,
) -> Figure:
    """The filled network, and beside it some series or, if it is static, the filled values.

    The arguments are those of ``series``.
    """
    check_network(flows)
    count, found = len(flows.edge), screening or Screening.trusting(flows)
    estimate = as_floats(flows.value if filled is None else filled, count, "filled", "cells")
    complete = flows.value.where(flows.observed, torch.from_numpy(estimate))
    complete[found.cells] = found.expected
    timed = len(flows.grid.times) > 1
    edges = telling_edges(flows, screening) if timed else [0]
    figure = new_figure(13, 6.5)
    widths = 5 if flows.k == 1 else 1e-3, 6 if timed else 4
    grid = figure.add_gridspec(len(edges), 2, width_ratios=widths)
    if flows.k == 1:
        network(
            flows.with_values(complete),
            unobserved=found.flows.readings_per_edge == 0,
            title=("Mean flow" if timed else "Flow")
            + ", with the gaps filled" * (filled is not None),
            ax=figure.add_subplot(grid[:, 0]),
            doubtful=flows.edge[found.cells].bincount(minlength=flows.num_edges) > 0,
        )
    axes = [figure.add_subplot(grid[0, 1])]
    if timed:
        axes += [figure.add_subplot(grid[row, 1], sharex=axes[0]) for row in range(1, len(edges))]
        series(
            flows, filled, std, truth, edges=edges, axes=axes, interval=interval, screening=found
        )
        for ax in axes[:-1]:
            ax.tick_params(labelbottom=False)
            ax.xaxis.get_offset_text().set_visible(False)
        return figure
    gaps = ~flows.observed.numpy() & ~np.isnan(estimate)
    if truth is None:
        band = [end[gaps] for end in as_band(count, filled, std, interval).values()]
        _ranked(axes[0], found, estimate[gaps], band)
    else:
        _against_truth(axes[0], as_floats(truth, count, "truth", "cells")[gaps], estimate[gaps])
    tidy(axes[0])
    return figure


def _ranked(ax: Axes, found: Screening, filled: Floats, ends: list[Floats]) -> None:
    observed, order = np.sort(found.trusted.value[found.trusted.observed].numpy()), filled.argsort()
    for values, colour, label in ((observed, INK, "observed"), (filled[order], FILL, "filled")):
        rank = 100 * (np.arange(len(values)) + 0.5) / max(len(values), 1)
        ax.plot(rank, values, ".-" if len(values) <= 100 else "-", color=colour, label=label)
    if ends and len(filled) and np.isfinite(ends).all():
        stairs = np.linspace(0, 100, len(filled) + 1)
        band = ax.stairs(ends[1][order], stairs, baseline=ends[0][order], fill=True)
        band.set(color=FILL, alpha=0.25, linewidth=0, rasterized=True, label="90% band")
    expected = found.expected.numpy()
    rank = 100 * observed.searchsorted(expected) / max(len(observed), 1)
    mark_doubts(ax, rank.clip(1, 99), found.flows.value[found.cells].numpy(), expected)
    ax.set(xlabel="rank among its kind, in %", ylabel="flow", xlim=(0, 100))
    ax.set_title("Observed and filled values, each sorted", fontsize=10)
    ax.legend(frameon=False, fontsize=8, loc="upper left")


def _against_truth(ax: Axes, truth: Floats, filled: Floats) -> None:
    area = float(np.clip(6000 / max(len(truth), 1), 1.5, 30))
    ax.scatter(truth, filled, s=area, color=FILL, alpha=0.6, linewidth=0, rasterized=True)
    ends = [min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())]
    ax.plot(ends, ends, color=MUTED, linewidth=0.8, zorder=0)
    ax.set(xlabel="true", ylabel="filled", xlim=ends, ylim=ends)
    ax.set_title("Filled against true values", fontsize=10)
