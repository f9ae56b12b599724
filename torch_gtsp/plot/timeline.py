"""Series with their gaps and bands."""

from __future__ import annotations

from collections.abc import Sequence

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
    as_band,
    as_floats,
    as_times,
    check_network,
    literal,
    mark_doubts,
    new_figure,
    root_figure,
    tidy,
)

_BREAK = 50  # times the usual wait between two cells


def series(
    flows: Flows,
    filled: Tensor | None = None,
    std: Tensor | None = None,
    truth: Tensor | None = None,
    *,
    edges: Sequence[int | str] | None = None,
    axes: Sequence[Axes] | None = None,
    interval: tuple[Tensor, Tensor] | None = None,
    screening: Screening | None = None,
) -> Figure:
    """Draw edges over time: the observed values, and in the gaps the estimate and its 90% band.

    Args:
        flows: The cells, with their gaps.
        filled: The estimate of each cell.
        std: Its standard deviation.
        truth: The true value of each cell, where that is known.
        edges: Their numbers, or their names as ``A->B``. The default is up to four, with doubtful
            readings or gaps if any have some.
        axes: Where to draw, one an edge. The default is a new figure.
        interval: The lower and upper ends of the band, in place of those that ``std`` implies.
        screening: Its doubtful readings are crossed, and what was expected is ringed.
    """
    check_network(flows)
    if flows.time is None:
        raise ValueError("Expected flows with times, but these are static. Use plot.network.")
    names = flows.edge_names
    edges = [edges] if isinstance(edges, str | int) else edges
    chosen = [
        _number(e, names) for e in (telling_edges(flows, screening) if edges is None else edges)
    ]
    if axes is None:
        figure = new_figure(9, 0.6 + 1.7 * len(chosen))
        axes = list(figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0])
    given = {"flows": flows.value, "filled": filled, "truth": truth}
    cells = {
        name: as_floats(values, len(flows.edge), name, "cells")
        for name, values in given.items()
        if values is not None
    }
    cells |= as_band(len(flows.edge), filled, std, interval)
    found = screening or Screening.trusting(flows)
    cells["flows"][found.cells.numpy()] = np.nan
    for ax, edge in zip(axes, chosen, strict=True):
        own = (flows.edge == edge).nonzero()[:, 0]
        own = own[flows.time[own].argsort()]
        part = {name: values[own.cpu().numpy()] for name, values in cells.items()}
        time, gaps = as_times(flows, flows.time[own]), ~flows.observed[own].numpy()
        # No line crosses a break in the table's times.
        waits = flows.time[own].diff()
        breaks = np.flatnonzero(waits > _BREAK * waits.median()) + 1
        time, gaps = np.insert(time, breaks, time[breaks - 1]), np.insert(gaps, breaks, False)
        part = {name: np.insert(values, breaks, np.nan) for name, values in part.items()}
        if "truth" in part:
            ax.plot(time, part["truth"], color=MUTED, linewidth=0.8, label="true")
        if "filled" in part:
            line = np.where(gaps, part["filled"], part["flows"])
            # A gap's line runs on to the observed value at each side.
            near = np.convolve(np.pad(gaps, 1), np.ones(3), "valid") > 0
            ax.plot(time, np.where(near, line, np.nan), color=FILL, linewidth=1, label="filled")
            if len(time) <= 100:
                ax.plot(time[gaps], line[gaps], ".", color=FILL, markersize=5)
            if "lower" in part:
                low, high = (np.where(gaps, part[end], line) for end in ("lower", "upper"))
                band = ax.fill_between(time, low, high, where=near, label="90% band")
                band.set(color=FILL, alpha=0.22, linewidth=0)
        dot = 5 if len(time) <= 100 else 3 if (~gaps).sum() <= 300 else 1.5
        ax.plot(time, part["flows"], ".-", color=INK, markersize=dot, lw=0.7, label="observed")
        here = flows.edge[found.cells] == edge
        doubted = found.cells[here]
        read, expected = found.flows.value[doubted].numpy(), found.expected[here].numpy()
        mark_doubts(ax, as_times(flows, flows.time[doubted]), read, expected)
        ax.set_title("", loc="left", fontsize=9).update(literal(names[edge]))
        tidy(ax, dated=flows.dated)
    axes[0].legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=6,
        fontsize=8,
        frameon=False,
        borderaxespad=0,
    )
    return root_figure(axes[0])


def telling_edges(flows: Flows, screening: Screening | None = None, count: int = 4) -> list[int]:
    """The edges with the most doubtful readings, and then others of all sizes that have gaps."""
    if screening is not None and len(screening.cells):
        edges, doubts = flows.edge[screening.cells].unique(return_counts=True)
        worst: list[int] = edges[doubts.argsort(descending=True, stable=True)].tolist()
        return list(dict.fromkeys(worst + telling_edges(screening.trusted, None, count)))[:count]
    cells = torch.bincount(flows.edge, minlength=flows.num_edges)
    seen = flows.readings_per_edge
    total = flows.value.new_zeros(flows.num_edges)
    size = total.index_add_(0, flows.edge, flows.value.nan_to_num().abs()) / seen.clamp_min(1)
    order = size.argsort(descending=True, stable=True)
    if (seen < cells).any():
        order = order[(seen < cells)[order]]
    picks = order[:: max(len(order) // (2 * count), 1)][:count].tolist()
    unseen = (seen == 0).nonzero()[:1, 0].tolist()
    return [edge for edge in picks if edge not in unseen][: count - len(unseen)] + unseen


def _number(edge: int | str, names: list[str]) -> int:
    if edge in names:
        return names.index(str(edge))
    if isinstance(edge, str) or not 0 <= edge < len(names):
        raise ValueError(f"Expected an edge's number, or a name like {names[0]!r}, not {edge!r}.")
    return edge
