"""Flows drawn on their network."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.plot.canvas import (
    DOUBT,
    MUTED,
    Floats,
    as_floats,
    check_network,
    literal,
    new_figure,
    root_figure,
)
from torch_gtsp.plot.placement import layout

_SIZES = ListedColormap(colormaps["YlGnBu"](np.linspace(0.25, 1, 256))).with_extremes(bad=MUTED)
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
_MOST_ARROWS, _MOST_DASHES, _MOST_NAMES, _MOST_VECTORS = 400, 1000, 70, 5000


def network(
    flows: Flows,
    values: Tensor | None = None,
    *,
    potential: Tensor | None = None,
    unobserved: Tensor | None = None,
    limit: float | None = None,
    title: str = "",
    ax: Axes | None = None,
    doubtful: Tensor | None = None,
) -> Figure:
    """Draw a flow. Colour and width show its size, and on a small network arrows show its way.

    Args:
        flows: The network. Its nodes are laid out if it has no positions.
        values: One flow an edge. The default is the mean of its observed cells. NaN is grey.
        potential: One value a node, shown as its colour.
        unobserved: True for edges that were never observed. They are dotted, up to 1,000 edges.
        limit: The size at the top of the colour scale. The default leaves out the largest 1%.
        title: Drawn as it is.
        ax: Where to draw. The default is a new figure.
        doubtful: True for edges that have doubtful readings. They are crossed.
    """
    check_network(flows)
    ax = ax or new_figure(7, 6).add_subplot()
    edges = flows.num_edges
    flow = as_floats(
        flows.matrix().nanmean(0) if values is None else values, edges, "values", "edges"
    )
    points = layout(flows).detach().cpu().double().numpy()
    size = np.abs(flow)
    limit = limit or usual_limit(size)
    share = np.nan_to_num(np.minimum(size, limit) / limit)
    boldness = float(np.clip(30 / np.sqrt(edges), 0.3, 2.6))
    paths = _paths(points, flows.edge_index.cpu().numpy())
    broken = np.isnan(flow)
    if unobserved is not None:
        broken = as_floats(unobserved, edges, "unobserved", "edges") > 0

    order = share.argsort(kind="stable")
    scale = ScalarMappable(Normalize(0, limit), _SIZES)
    colours = _SIZES(np.where(np.isnan(flow), np.nan, share))
    lines = LineCollection(
        list(paths[order]),
        colors=colours[order],
        linewidths=boldness * (0.35 + share[order]),
        linestyles=[":" if b else "-" for b in broken[order]] if edges <= _MOST_DASHES else "-",
        rasterized=edges > _MOST_VECTORS,
    )
    ax.add_collection(lines)
    if unobserved is not None and broken.any() and edges <= _MOST_DASHES:
        sample = Line2D([], [], color=MUTED, linestyle=":", label="never observed")
        ax.legend(
            handles=[sample], loc="upper right", bbox_to_anchor=(1, 0), frameon=False, fontsize=8
        )
    if edges <= _MOST_ARROWS:
        _arrows(
            ax, paths[share > 1e-6], np.sign(flow[share > 1e-6]), colours[share > 1e-6], boldness
        )
    if doubtful is not None and doubtful.any():
        crossed = paths[as_floats(doubtful, edges, "doubtful", "edges") > 0, paths.shape[1] // 2]
        ax.plot(*crossed.T, "x", color=DOUBT, markersize=7, mew=1.5, zorder=5, label="doubtful")
    _bar(ax, scale, "size of the flow", "max" if (size > limit).any() else "neither")
    _nodes(ax, flows, points, potential)
    ax.title.update(literal(title, 100) | {"fontsize": 10})
    ax.margins(0.06)
    ax.autoscale_view()
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return root_figure(ax)


def usual_limit(size: Floats) -> float:
    """The top of a colour scale that a few outliers don't wash out."""
    positive = size[size > 0]
    return float(np.quantile(positive, 0.99, method="higher")) if len(positive) else 1.0


def _paths(points: Floats, edge_index: np.typing.NDArray[np.int64]) -> Floats:
    """Points along each edge. Edges on the same nodes bow apart, and a loop is a ring."""
    source, target = edge_index
    pairs = edge_index.min(0) * len(points) + edge_index.max(0)
    _, pair, together = np.unique(pairs, return_inverse=True, return_counts=True)
    turn = pair.argsort(kind="stable").argsort() - (together.cumsum() - together)[pair]
    bow = (turn - (together[pair] - 1) / 2) / together[pair] * np.sign(target - source) * 1.2
    place = points[:, 0] + 1j * points[:, 1]
    start, span = place[source, None], (place[target] - place[source])[:, None]
    t = np.linspace(0, 1, 21 if len(source) <= _MOST_DASHES else 3)
    paths = start + span * (t + 1j * bow[:, None] * t * (1 - t))
    loops = source == target
    radius = 0.12 * (np.abs(span).mean() or 1) * (1 + turn[loops, None] / 2)
    paths[loops] += 1j * radius * (1 - np.exp(2j * np.pi * t))
    return np.stack([paths.real, paths.imag], axis=-1)


def _arrows(ax: Axes, paths: Floats, signs: Floats, colours: Floats, boldness: float) -> None:
    middle = paths.shape[1] // 2
    way = (paths[:, middle + 1] - paths[:, middle - 1]) * signs[:, None]
    if len(way):
        angle = np.arctan2(way[:, 1], way[:, 0])
        ax.quiver(
            *paths[:, middle].T,
            np.cos(angle),
            np.sin(angle),
            color=colours,
            pivot="middle",
            units="inches",
            scale=17 / boldness,
            scale_units="inches",
            width=0.017 * boldness,
            headwidth=3,
            headlength=3.8,
            headaxislength=3.2,
            minshaft=0.5,
            zorder=2.5,
        )


def _nodes(ax: Axes, flows: Flows, points: Floats, potential: Tensor | None) -> None:
    count, (x, y) = len(points), points.T
    area = float(np.clip(4000 / count, 0.6, 90))
    if potential is not None:
        level = as_floats(potential, count, "potential", "nodes")
        top = usual_limit(np.abs(level))
        dots = ax.scatter(x, y, s=area, c=level / top, cmap="coolwarm", vmin=-1, vmax=1)
        dots.set(zorder=3, linewidth=0, rasterized=count > _MOST_VECTORS)
        _bar(ax, ScalarMappable(Normalize(-top, top), "coolwarm"), "potential", "neither", 0.55)
    elif count <= _MOST_DASHES:
        ax.scatter(x, y, s=area / 4, color="#444b54", linewidth=0, zorder=3)
    if count <= _MOST_NAMES:
        for name, point in zip(flows.nodes, points.tolist(), strict=True):
            label = ax.annotate("", point, (4, 4), textcoords="offset points", fontsize=7, zorder=4)
            label.update(literal(name, 20) | {"in_layout": False, "bbox": _BACKING})


def _bar(ax: Axes, scale: ScalarMappable, label: str, extend: str, left: float = 0.05) -> None:
    place = ax.inset_axes((left, -0.035, 0.4, 0.02))
    bar = ax.figure.colorbar(scale, cax=place, orientation="horizontal", extend=extend)
    bar.set_label(label, fontsize=8)
    place.tick_params(labelsize=7)
    place.xaxis.get_offset_text().set_fontsize(7)
    place.locator_params(axis="x", nbins=4)
