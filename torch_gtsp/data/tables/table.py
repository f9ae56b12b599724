"""A table of flows that can be given back with other values."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gtsp.data.flows import Flows
from torch_gtsp.data.output import as_path, check_writable
from torch_gtsp.data.tables.header import Header
from torch_gtsp.data.tables.regular import regular_times
from torch_gtsp.data.tables.result import FilledTable, check_format
from torch_gtsp.data.tables.sheet import Booleans, Floats, Integers, Sheet, blanked, matches
from torch_gtsp.data.tables.times import Times
from torch_gtsp.data.tables.workbook import check_text
from torch_gtsp.errors import InputError

if TYPE_CHECKING:
    from torch_gtsp.hodge.decompose import HodgeParts


@dataclass(frozen=True, eq=False, repr=False)
class FlowTable:
    """What ``read_table`` returns: the flows, and the table's layout to put values back in.

    Attributes:
        flows: The cells, sorted by time and then by edge.
    """

    flows: Flows
    _sheet: Sheet
    _header: Header
    _times: Times | None
    # The cell and the value of each entry, as [flow columns, rows], and the text of each value.
    _cell: Integers
    _given: Floats
    _digits: Any = None
    _path: Path | None = None

    @property
    def kind(self) -> str:
        """``"wide"``, ``"long"`` or ``"static"``."""
        return self._header.kind

    @property
    def notes(self) -> list[str]:
        """What the reader assumed, with the option that changes it. Show these to the user."""
        return list(self._sheet.notes)

    @property
    def gaps(self) -> int:
        """How many entries ``filled`` will fill."""
        return int(np.isnan(self._given).sum())

    def filled(self, values: Tensor, *, counts: bool = False) -> FilledTable:
        """The table with its gaps filled from ``values``, which has one value a cell of ``flows``.

        Observed entries stay exactly as they were. With ``counts``, the others are rounded.
        """
        known, estimate = self.flows.value.numpy()[self._cell], self._entries(values)
        estimate = np.where(np.isnan(known), estimate.round() + 0 if counts else estimate, known)
        gaps, rows = np.isnan(self._given), len(self._sheet)
        complete = np.where(gaps, estimate, self._given)
        columns, digits = [], {}
        for i, place in enumerate(self._header.flows):
            columns.append(_fill(self._sheet.columns[place], complete[i], gaps[i], counts))
            if self._digits is not None:
                texts = self._digits[i * rows : (i + 1) * rows]
                if columns[-1].dtype.kind != "f":
                    texts = blanked(texts, ~matches(texts, r"^-?\d+$"))
                digits[place] = blanked(texts, gaps[i])
        return FilledTable(self._with_columns(columns), digits)

    def with_values(self, values: Tensor) -> FilledTable:
        """The table with every entry replaced, as by a standard deviation."""
        return FilledTable(self._with_columns([pd.Series(row) for row in self._entries(values)]))

    def every(self, step: str | float | timedelta) -> FlowTable:
        """A table with a row at each multiple of ``step``, such as ``"15min"``.

        Its ``flows`` keep all readings, and gain an empty cell wherever the grid has none. Its
        results list the grid alone, and have no extra columns.
        """
        flows, edges = self.flows, self.flows.num_edges
        if self._times is None or flows.time is None:
            raise InputError("A static table has no times, so it can't be put on a regular grid.")
        grid = regular_times(self._times, step, edges)
        when = np.concatenate([flows.time.numpy(), grid])
        steps, place = np.unique(when, return_inverse=True)
        old = place[: len(flows.edge)] * edges + flows.edge.numpy()
        new = place[len(flows.edge) :, None] * edges + np.arange(edges)
        slots, cell = np.unique(np.concatenate([old, new.ravel()]), return_inverse=True)
        value = np.full(len(slots), np.nan)
        value[cell[: len(old)]] = flows.value.numpy()
        edge, time = torch.from_numpy(slots % edges), torch.from_numpy(steps[slots // edges])
        flows = replace(flows, edge=edge, time=time, value=torch.from_numpy(value))

        cell, shown = cell[len(old) :], self._times.show(grid)
        if self.kind == "wide":
            cell, names = cell.reshape(-1, edges).T, flows.edge_names
            columns, header = [shown], Header((0,), (), tuple(range(1, edges + 1)))
        else:
            cell, names = cell[None], ["source", "target", "flow"]
            columns, header = self._long_columns(shown), Header((0,), (1, 2), (3,))
        labels = ["time", *names]
        roles = (*self._header.time[:1], *self._header.ends, *self._header.flows)
        if self._header.time and len(roles) == len(labels):
            labels = [self._sheet.names[i] or label for i, label in zip(roles, labels, strict=True)]
        columns += [pd.Series(row) for row in value[cell]]
        sheet = Sheet(labels, columns, notes=self.notes)
        if self._sheet.levels and self._header.time == (0,):
            sheet = Sheet.from_frame(FilledTable(sheet).frame.set_index(labels[0]))
            sheet.notes.extend(self.notes)
        return FlowTable(flows, sheet, header, self._times, cell, value[cell], None, self._path)

    def decomposed(self, flow: Tensor, parts: HodgeParts) -> FilledTable:
        """A table of the gradient, curl and harmonic parts, and the potential at both ends.

        A static table gains five columns. Any other becomes a long table on ``flows.grid``.

        Args:
            flow: The complete flow, ``[edges, steps]``.
            parts: Its decomposition.
        """
        source, target = self.flows.edge_index
        potential = parts.potential.reshape(len(parts.potential), -1)
        signals = {
            "flow": flow,
            "gradient": parts.gradient,
            "curl": parts.curl,
            "harmonic": parts.harmonic,
            "source_potential": potential[source],
            "target_potential": potential[target],
        }
        flat = {
            name: x.detach().reshape(len(source), -1).T.flatten() for name, x in signals.items()
        }
        if self._times is not None:
            columns = self._long_columns(self._times.show(self.flows.grid.times.numpy()))
            columns += [pd.Series(x.cpu().double().numpy()) for x in flat.values()]
            return FilledTable(Sheet(["time", "source", "target", *flat], columns))
        filled = self.filled(flat.pop("flow"))
        return filled._extended({name: pd.Series(self._entries(x)[0]) for name, x in flat.items()})

    def check_output(self, path: str | os.PathLike[str]) -> None:
        """Raise ``InputError`` unless this table's results could be written to ``path``."""
        check_writable(path)
        target = as_path(path)
        if self._path and self._path.is_file() and target.is_file() and target.samefile(self._path):
            raise InputError(f"Can't write {path}: it is the input. Choose another name.")
        if check_format(path, self._sheet.names, len(self._sheet)) == "xlsx":
            sheet, flows = self._sheet, set(self._header.flows)
            for place, column in enumerate(sheet.columns):
                is_text = place not in flows and column.dtype.kind == "O"
                for text in [sheet.names[place], *(column.astype(str).unique() if is_text else ())]:
                    check_text(str(text))

    def __repr__(self) -> str:
        size = f"{len(self._sheet)} rows, {self.flows.num_edges} edges, {self.gaps} gaps"
        return f"FlowTable({self.kind}, {size})"

    def _entries(self, values: Tensor) -> Floats:
        if values.shape != self.flows.value.shape:
            raise ValueError(
                f"Expected one value for each of the {len(self.flows.value)} cells, "
                f"but got the shape {list(values.shape)}."
            )
        return np.asarray(values.detach().cpu().double().numpy()[self._cell])

    def _with_columns(self, flows: Sequence[Any]) -> Sheet:
        columns = list(self._sheet.columns)
        for place, column in zip(self._header.flows, flows, strict=True):
            columns[place] = column
        return replace(self._sheet, columns=columns)

    def _long_columns(self, times: Any) -> list[Any]:
        """The time, the source and the target, for every edge at each of ``times``."""
        nodes = pd.array(self.flows.nodes, dtype="string[pyarrow]")
        ends = np.tile(self.flows.edge_index.numpy(), len(times))
        when = times.repeat(self.flows.num_edges).reset_index(drop=True)
        return [when, *(pd.Series(nodes.take(end)) for end in ends)]


def _fill(column: Any, complete: Floats, gaps: Booleans, counts: bool) -> Any:
    """A column with no gaps, in its own type where that can hold the new values."""
    kind = column.dtype.kind
    whole = counts and bool(((complete == complete.round()) & (np.abs(complete) < 2**63)).all())
    if kind in "iu" and not gaps.any():
        return column
    if whole:
        integers = complete.astype(np.int64)
        if kind == "i":  # past 2^53, a float has lost digits
            integers[~gaps] = column[~gaps].to_numpy(np.int64)
        return pd.Series(integers)
    return pd.Series(complete, dtype=column.dtype if kind == "f" else None)
