"""Linear interpolation in time, for tables and for lists of cells."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class NearestReadings:
    """For each slot of ``[rows, columns]``, the nearest readings up and down its column.

    Attributes:
        before: The row of the last reading up to this one, or else of the first after it.
        after: The row of the first reading from this one on, or else of the last before it.
        share: How far the slot's time is on the way from the one to the other.
        found: Whether there is any such reading. If not, both rows are the slot's own.
    """

    before: Tensor
    after: Tensor
    share: Tensor
    found: Tensor

    @classmethod
    def among(
        cls, known: Tensor, times: Tensor, *, skip: int = 0, group: Tensor | None = None
    ) -> NearestReadings:
        """Find them.

        Args:
            known: Where there are readings, ``[rows, columns]``.
            times: The time of each row, ascending within each group.
            skip: Only readings at least this many rows away count.
            group: A label for each row, if the rows are several series one after another.
        """
        rows = len(known)
        row = torch.arange(rows, device=known.device)[:, None]
        before = torch.where(known, row, -1).cummax(0).values
        after = torch.where(known, row, rows).flip(0).cummin(0).values.flip(0)
        if skip:
            before = before.roll(skip, 0).masked_fill(row < skip, -1)
            after = after.roll(-skip, 0).masked_fill(row >= rows - skip, rows)
        has_before, has_after = before >= 0, after < rows
        if group is not None:
            has_before &= group[before] == group[row]
            has_after &= group[after % rows] == group[row]
        before = before.where(has_before, after.where(has_after, row))
        after = after.where(has_after, before)
        start = times[before]
        span = times[after] - start
        share = torch.where(span > 0, (times[:, None] - start) / span, 0)
        return cls(before, after, share, has_before | has_after)

    def interpolate(self, x: Tensor) -> Tensor:
        """The line through the two readings' entries of ``[rows, columns, ...]``."""
        columns = x.shape[1]
        column, slots = torch.arange(columns, device=x.device), x.flatten(0, 1)
        first, last = (
            slots.index_select(0, (end * columns + column).flatten()).view(x.shape)
            for end in (self.before, self.after)
        )
        return first.lerp(last, self.share.to(x.dtype).view(*x.shape[:2], *[1] * (x.dim() - 2)))
