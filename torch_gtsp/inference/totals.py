"""Totals of a filled table over periods, with intervals from draws of the whole table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch_gtsp.data.tables import FilledTable

DRAWS = 99  # of which the fifth from each end bounds a 90% interval


def add_up(
    periods: tuple[Tensor, FilledTable], mean: Tensor, empty: Tensor, draws: Iterable[Tensor]
) -> FilledTable:
    """The table of ``periods`` with each one's total, its 90% interval, and the share ``empty``."""
    group, table = periods

    def sums(values: Tensor) -> Tensor:
        return (group + 1).bincount(values.double())[1:]

    total, drawn = sums(mean), torch.stack([sums(values) for values in draws]).sort(0).values
    rank = (len(drawn) + 1) // 20
    return table.with_columns(
        {
            "total": _rounded(total),
            "low": _rounded(drawn[rank - 1].minimum(total)),
            "high": _rounded(drawn[-rank].maximum(total)),
            "filled": sums(empty) / sums(torch.ones_like(empty)),
        }
    )


def _rounded(sums: Tensor) -> list[float]:
    """To 14 digits, so that readings such as 0.1 and 0.2 add up to 0.3."""
    return [float(f"{value:.14g}") for value in sums.tolist()]
