"""Checking a table's readings, for the command and from Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch_gtsp.data import InputError
from torch_gtsp.data.output import PathLike
from torch_gtsp.inference.doubts import Doubts, screen_signal
from torch_gtsp.inference.signals import SIGNALS

if TYPE_CHECKING:
    import pandas as pd

    from torch_gtsp.data.tables import FlowTable

_IMBALANCES = 20  # that a report spells out


def check(
    table: pd.DataFrame | PathLike | Sequence[PathLike],
    *,
    signal: str = "real",
    false_alarm_rate: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """List the doubtful readings of a table, as ``gtsp check`` does. No model is trained.

    Args:
        table: The table, or the path of a file that holds it, or those of several.
        signal: ``"real"``, ``"count"`` or ``"ratio"``, as for ``impute``.
        false_alarm_rate: The share of clean readings that may be doubted, if not 1e-5.
        **options: Options for reading, such as ``dates="dmy"``.

    Returns:
        A row for each, with ``time``, ``source``, ``target``, ``flow``, ``expected``, ``kind`` and
        ``score``: minus the common logarithm of the share of clean readings that look as bad.
        Its ``attrs["gtsp"]`` sums up by edge, and names the imbalances that no meter explains.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": range(8), "A->B": [5, 6, 7, -9999, 6, 5, 6, 7]})
        >>> check(table)[["time", "flow", "kind"]].values.tolist()
        [[3, -9999.0, 'mark']]
    """
    from torch_gtsp.data.tables import read_table

    doubts = find_doubts(read_table(table, **options), signal, false_alarm_rate)
    edges = [f"{name}: {n:,} of {of:,} ({kinds})." for name, n, of, kinds in doubts.by_edge()]
    listed = doubts.listing().frame
    listed.attrs = {"gtsp": [doubts.table.summary, *doubts.table.notes, *report_on(doubts), *edges]}
    return listed


def find_doubts(table: FlowTable, signal: str, rate: float | None) -> Doubts:
    if signal not in SIGNALS:
        raise InputError(f"signal must be one of {', '.join(SIGNALS)}, but is {signal!r}.")
    return Doubts(table, screen_signal(table.flows, signal, rate))


def report_on(doubts: Doubts) -> list[str]:
    readings = int(doubts.table.flows.observed.sum())
    found = f"Found {doubts.count()} among {readings:,}."
    return [found, *doubts.worst(), *doubts.imbalances(_IMBALANCES)]
