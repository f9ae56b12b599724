"""Making and saving figures, with no use of pyplot or its state."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.output import atomic_write, check_writable

Floats = NDArray[np.float64]

INK, FILL, MUTED, DOUBT = "#1f3a5f", "#d9650d", "#9aa3ad", "#c4145a"
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "webp")


def check_output(path: str | os.PathLike[str]) -> None:
    """Raise ``torch_gtsp.data.InputError`` unless ``save`` could write ``path``."""
    check_writable(path)
    _format(path)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format that the suffix names."""
    form = _format(path)
    with atomic_write(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(temporary, format=form, dpi=140)


def _format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"Can't write {path}: a plot's name must end in .{', .'.join(_FORMATS)}.")
    return suffix


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def check_network(flows: Flows) -> None:
    if not isinstance(flows, Flows):
        raise TypeError(
            f"Expected Flows, but got {type(flows).__name__}. Flows.from_matrix(x, X) makes them "
            "from a signal and its complex."
        )


def root_figure(ax: Axes) -> Figure:
    return ax.figure.figure


def literal(text: str, most: int = 60) -> dict[str, Any]:
    """Arguments that have matplotlib draw a user's text as it is, never as a formula."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text)
    shown = shown if len(shown) <= most else shown[: most - 1] + "…"
    return {"text": shown, "parse_math": False, "usetex": False}


def as_floats(values: Any, count: int, name: str, each: str) -> Floats:
    """One number each. What is not finite becomes NaN, and so is not drawn."""
    if isinstance(values, Estimate):
        raise TypeError(f"{name} must be numbers. Pass the estimate's mean, and its std.")
    values = torch.as_tensor(values)
    if values.is_complex() or values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} must hold one real number for each of the {count} {each}, "
            f"but is {values.dtype} of shape {list(values.shape)}."
        )
    numbers = values.detach().cpu().double().numpy().ravel()
    return np.where(np.isfinite(numbers), numbers, np.nan)


def as_band(
    count: int, filled: Tensor | None, std: Tensor | None, interval: tuple[Tensor, Tensor] | None
) -> dict[str, Floats]:
    """The ``lower`` and ``upper`` ends of a 90% band: the interval's, or a normal error's."""
    if interval is not None:
        lower, upper = (as_floats(end, count, "interval", "cells") for end in interval)
        return {"lower": lower, "upper": upper}
    if filled is None or std is None:
        return {}
    middle = as_floats(filled, count, "filled", "cells")
    half = NINETY_PERCENT * as_floats(std, count, "std", "cells")
    return {"lower": middle - half, "upper": middle + half}


def mark_doubts(ax: Axes, x: NDArray[Any], read: Floats, expected: Floats) -> None:
    """Cross the doubtful readings. One that would flatten the rest is drawn at the border."""
    if len(x) == 0:
        return
    ax.plot(
        x, expected, "o", color=DOUBT, fillstyle="none", markersize=3, mew=0.6, label="expected"
    )
    low, high = ax.get_ylim()
    shown = read.clip(low - (high - low) / 2, high + (high - low) / 2)
    ax.plot(x, shown, "x", color=DOUBT, markersize=5, label="doubtful")
    if (shown != read).any():
        worst = np.abs(shown - read).argmax()
        style: dict[str, Any] = {"textcoords": "offset points", "color": DOUBT, "fontsize": 7}
        ax.annotate(f"{read[worst]:.6g}", (x[worst], shown[worst]), (5, -2), **style)


def as_times(flows: Flows, times: Tensor) -> NDArray[Any]:
    seconds = times.cpu().numpy()
    return (seconds * 1e6).astype("datetime64[us]") if flows.dated else np.asarray(seconds)


def tidy(ax: Axes, *, dated: bool = False) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.xaxis.get_offset_text().set_fontsize(8)
