"""The kinds of value that ``signal`` names: which are allowed, and how a model sees them."""

from __future__ import annotations

from datetime import UTC, datetime

from torch_gtsp.data import Flows, InputError

SIGNALS = "real", "count", "ratio"


def check_flows(flows: Flows, signal: str) -> None:
    """Refuse flows that no model could fill."""
    if not isinstance(flows, Flows):
        raise TypeError(f"Expected Flows, but got {type(flows).__name__}. impute() takes tables.")
    if signal not in SIGNALS:
        raise InputError(f"signal must be real, count or ratio, but is {signal!r}.")
    if not flows.observed.any():
        raise InputError("Expected at least one value to fill from, but every cell is empty.")
    value = flows.value
    wrong, expected = value.isinf(), "Flows must be finite"
    if signal == "count" and not wrong.any():
        wrong = flows.observed & ((value < 0) | (value != value.round()))
        expected = "signal=count is for whole numbers that are never negative"
    elif signal == "ratio" and not wrong.any():
        wrong, expected = value <= 0, "signal=ratio is for positive numbers"
    if wrong.any():
        cell = int(wrong.nonzero()[0])
        edge = flows.edge_names[int(flows.edge[cell])]
        raise InputError(f"{expected}, but {edge} has {float(value[cell])!r}{_when(flows, cell)}.")


def additive(flows: Flows, signal: str) -> Flows:
    """Flows that add up along a path. Ratios multiply, so they become logarithms."""
    return flows.with_values(flows.value.log()) if signal == "ratio" else flows


def _when(flows: Flows, cell: int) -> str:
    if flows.time is None:
        return ""
    time = float(flows.time[cell])
    if flows.dated and 0 <= time < 2**37:
        return f" at {datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
    return f" at time {time:.15g}"
