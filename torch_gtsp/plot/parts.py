"""The parts of a Hodge decomposition, and spectra."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.hodge.decompose import HodgeParts
from torch_gtsp.plot import canvas
from torch_gtsp.plot.graph import network, usual_limit
from torch_gtsp.plot.placement import layout

_PARTS = {"gradient": canvas.INK, "curl": canvas.FILL, "harmonic": "#3a9679"}
_MOST_POTENTIALS = 10


def hodge_parts(flows: Flows, parts: HodgeParts, *, step: int | None = None) -> Figure:
    """The three parts on one colour scale, with the potential on the gradient's nodes.

    With several steps, a second row follows the potentials and each part's share over time.

    Args:
        flows: The network and its times.
        parts: Of a signal ``[edges]``, or ``[edges, steps]`` on ``flows.grid``.
        step: The step to draw on the network. The default is the one with the most flow.
    """
    canvas.check_network(flows)
    shape = tuple(parts.gradient.shape)
    steps = shape[1] if len(shape) == 2 else 1
    if len(shape) > 2 or shape[0] != flows.num_edges or steps not in (1, len(flows.grid.times)):
        raise ValueError(
            f"Expected the parts of a signal [{flows.num_edges}] or "
            f"[{flows.num_edges}, {len(flows.grid.times)}], but they are {list(shape)}."
        )
    signals = torch.stack([getattr(parts, name) for name in _PARTS]).detach().cpu().double()
    signals = signals.reshape(3, -1, steps)
    potential = parts.potential.detach().cpu().double().reshape(-1, steps)
    potential = torch.nn.functional.pad(potential, (0, 0, 0, len(flows.nodes) - len(potential)))
    energy = (signals / (signals.abs().max().item() or 1)).square().sum(1)
    shares = (energy / energy.sum(0)).nan_to_num()
    step = int(energy.sum(0).argmax()) if step is None else step
    if not -steps <= step < steps:
        raise ValueError(f"step must be below {steps}, but is {step}.")

    figure = canvas.new_figure(14, 8 if steps > 1 else 5.4)
    grid = figure.add_gridspec(1 + (steps > 1), 3, height_ratios=(2, 1)[: 1 + (steps > 1)])
    placed = replace(flows, positions=layout(flows))
    limit = usual_limit(signals[..., step].abs().amax(0).numpy())
    for i, name in enumerate(_PARTS):
        network(
            placed,
            signals[i, :, step],
            potential=potential[:, step] if name == "gradient" else None,
            limit=limit,
            title=f"{name.capitalize()}: {shares[i, step]:.1%} of the energy",
            ax=figure.add_subplot(grid[0, i]),
        )
    if steps > 1:
        time = canvas.as_times(flows, flows.grid.times)
        shown = np.datetime_as_string(time[step], "s") if flows.dated else f"time {time[step]:g}"
        figure.suptitle(f"At {shown}".replace("T", " ").removesuffix(" 00:00:00"), fontsize=11)
        _potentials(left := figure.add_subplot(grid[1, :2]), flows, potential)
        right = figure.add_subplot(grid[1, 2])
        right.stackplot(time, shares.numpy(), colors=list(_PARTS.values()), labels=list(_PARTS))
        right.set_title("Share of the energy", fontsize=10)
        right.legend(fontsize=8, loc="lower right")
        right.margins(0)
        for ax in (left, right):
            canvas.tidy(ax, dated=flows.dated)
    return figure


def _potentials(ax: Axes, flows: Flows, potential: Tensor) -> None:
    change = potential - potential.mean(1, keepdim=True)
    nodes = change.abs().mean(1).argsort(descending=True, stable=True)[:_MOST_POTENTIALS].tolist()
    lines = ax.plot(
        canvas.as_times(flows, flows.grid.times), change[nodes].T.numpy(), linewidth=0.9
    )
    legend = ax.legend(
        lines,
        [""] * len(lines),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        fontsize=7,
        frameon=False,
    )
    for label, node in zip(legend.get_texts(), nodes, strict=True):
        label.update(canvas.literal(flows.nodes[node], 20))
    which = "each node" if len(nodes) == len(potential) else "the nodes that move most"
    ax.set_title(f"Potential less its mean, for {which}", fontsize=10)


def spectrum(
    eigenvalues: Tensor, coefficients: Tensor, *, label: str = "", ax: Axes | None = None
) -> Figure:
    """The energy of a signal at each frequency. Draw on one ``ax`` again to compare spectra.

    Args:
        eigenvalues: Of the Laplacian, ``[frequencies]``.
        coefficients: The signal in the eigenvectors' basis, ``[frequencies]`` or
            ``[..., frequencies, channels]``. The energy is summed over the other axes.
        label: The name in the legend, drawn as it is.
        ax: Where to draw. The default is a new figure.
    """
    ax = ax or canvas.new_figure(7, 3.5).add_subplot()
    energy = coefficients.detach().abs().double().square()
    if energy.dim() > 1:
        energy = energy.movedim(-2, 0).flatten(1).sum(1)
    count = eigenvalues.numel()
    x = canvas.as_floats(eigenvalues, count, "eigenvalues", "frequencies")
    y = canvas.as_floats(energy, count, "coefficients", "frequencies")
    (dots,) = ax.plot(x, y, "o", markersize=3.5, label=label)
    ax.vlines(x, 0, y, dots.get_color(), linewidth=0.8)
    ax.set(xlabel="eigenvalue", ylabel="energy")
    if named := [line for line in ax.lines if not str(line.get_label()).startswith("_child")]:
        legend = ax.legend(named, [""] * len(named), frameon=False, fontsize=8)
        for text, line in zip(legend.get_texts(), named, strict=True):
            text.update(canvas.literal(str(line.get_label())))
    canvas.tidy(ax)
    return canvas.root_figure(ax)
