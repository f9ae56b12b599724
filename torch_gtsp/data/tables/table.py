"""A table of flows that can be given back with other values."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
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
from torch_gtsp.data.tables import limits, review
from torch_gtsp.data.tables.files.workbook import check_text
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.result import FilledTable, check_format
from torch_gtsp.data.tables.sheet import (
    Booleans,
    Floats,
    Integers,
    Sheet,
    as_text,
    blanked,
    matches,
)
from torch_gtsp.data.tables.times.entries import Times
from torch_gtsp.data.tables.times.regular import later_times, periods_of, regular_times
from torch_gtsp.data.tables.times.spelling import spelt_like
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
    _layout: Layout
    _times: Times | None
    # The cell and the value of each entry, as [flow columns, rows], and the text of each value.
    # An entry that is no flow, such as a total, has the cell -1.
    _cell: Integers
    _given: Floats
    _digits: Any = None
    _paths: tuple[Path, ...] = ()
    _absent: str | None = None

    @property
    def kind(self) -> str:
        """``"wide"``, ``"long"``, ``"static"``, ``"transposed"`` or ``"matrix"``."""
        return self._layout.kind

    @property
    def summary(self) -> str:
        """What was understood, in a line: a wrong reading is plain to see in it."""
        return review.summary(self.flows, self._sheet, self._layout, self._times)

    @property
    def notes(self) -> list[str]:
        """What the reader assumed, with the option that changes it. Show these to the user."""
        return [*self._sheet.notes, *([self._absent] if self._absent else [])]

    @property
    def gaps(self) -> int:
        """How many entries ``filled`` will fill."""
        return int((np.isnan(self._given) & (self._cell >= 0)).sum())

    @property
    def shown(self) -> Tensor:
        """True for each cell of ``flows`` that the table has an entry for.

        The others are those of links with no readings, and readings between the steps of a grid.
        """
        return torch.from_numpy(self._first_entries() >= 0)

    def filled(
        self, values: Tensor, *, counts: bool = False, replace: Tensor | None = None
    ) -> FilledTable:
        """The table with its gaps filled from ``values``, which has one value a cell of ``flows``.

        Observed entries stay exactly as they were, but for those of the cells where the mask
        ``replace`` is true. With ``counts``, the others are rounded. NaN leaves a gap empty.
        """
        known, estimate = self._entries(self.flows.value), self._entries(values)
        gaps, rows = np.isnan(self._given), len(self._sheet)
        if replace is not None:
            replaced = self._entries(replace) == 1
            known, gaps = np.where(replaced, np.nan, known), gaps | replaced
        estimate = np.where(np.isnan(known), estimate.round() + 0 if counts else estimate, known)
        complete = np.where(gaps, estimate, self._given)
        columns, digits = [], {}
        for i, place in enumerate(self._layout.flows):
            columns.append(_fill(self._sheet.columns[place], complete[i], gaps[i], counts))
            if self._digits is not None:
                texts = self._digits[i * rows : (i + 1) * rows]
                if columns[-1].dtype.kind != "f":
                    texts = blanked(texts, ~matches(texts, r"^-?\d+$"))
                digits[place] = blanked(texts, gaps[i])
        return FilledTable(self._with_columns(columns), digits)

    def listing(self, cells: Tensor, columns: Mapping[str, Any]) -> FilledTable:
        """A row for each of some cells: its time as the table spells it, its ends, and ``columns``.

        Args:
            cells: Places in ``flows``.
            columns: Numbers or texts by name, one for each of the cells.
        """
        chosen = cells.cpu().numpy()
        when = pd.Series([None] * len(chosen), dtype=object)
        if self._times is not None and self.flows.time is not None and len(chosen):
            when = self._times.show(self.flows.time.numpy()[chosen])
            sheet, places, shape = self._layout.times(self._sheet)
            entry = self._first_entries()[chosen]
            rows = np.broadcast_to(np.arange(len(sheet)).reshape(shape), self._cell.shape)
            rows = rows.T.flat[entry]
            if parts := [sheet.columns[i].iloc[rows].reset_index(drop=True) for i in places]:
                joined = (" ".join(map(as_text, row)) for row in zip(*parts, strict=True))
                spelt = pd.Series(list(joined)) if len(parts) > 1 else parts[0]
                when = spelt if (entry >= 0).all() else spelt.astype(object).where(entry >= 0, when)
        ends = self._end_columns(self.flows.edge.numpy()[chosen])
        more = (
            pd.Series(x.cpu().numpy() if isinstance(x, Tensor) else x) for x in columns.values()
        )
        return FilledTable(Sheet(["time", "source", "target", *columns], [when, *ends, *more]))

    def with_values(self, values: Tensor) -> FilledTable:
        """The table with every entry replaced, as by a standard deviation."""
        return FilledTable(self._with_columns([pd.Series(row) for row in self._entries(values)]))

    def every(self, step: str | float | timedelta) -> FlowTable:
        """A table with a row at each multiple of ``step``, such as ``"15min"``.

        Its ``flows`` keep all readings, and gain an empty cell wherever the grid has none. Its
        results list the grid alone, and have no extra columns.
        """
        times = self._timed("be put on a regular grid")
        return self._at(regular_times(times, step, self.flows.num_edges))

    def extended(self, steps: int) -> FlowTable:
        """The table with so many empty steps after its last.

        Where their times can't be spelt as the table's are, it is laid out as ``every`` does.
        """
        times, flows, layout, sheet = self._timed("go on"), self.flows, self._layout, self._sheet
        limits.check_shape(len(flows.value) + steps * flows.num_edges, 1)
        later = later_times(times, steps)
        spelt = [spelt_like(sheet.columns[place], times, later) for place in layout.time[:1]]
        if layout.kind not in ("wide", "long") or layout.time[1:] or any(x is None for x in spelt):
            return self._at(np.append(np.unique(times.values[~np.isnan(times.values)]), later))
        # Each new row is like the last one, or in a long table like the last one of its edge.
        edge = np.append(flows.edge.numpy(), -1)[self._cell]
        last = np.flatnonzero((edge >= 0).any(0))[::-1]
        last = np.sort(last[np.unique(edge[:, last].max(0), return_index=True)[1]])
        rows, step = np.tile(last, steps), np.arange(steps).repeat(len(last))
        new = np.where(
            edge[:, rows] < 0, -1, len(flows.value) + step * flows.num_edges + edge[:, rows]
        )
        given = {place: sheet.columns[place].iloc[rows] for place in layout.ends}
        given |= {place: x.iloc[step] for place, x in zip(layout.time, spelt, strict=True)}
        digits = self._digits
        if digits is not None:
            old = np.arange(self._cell.size).reshape(self._cell.shape)
            places = np.hstack([old, np.full(new.shape, -1)]).ravel()
            digits = blanked(digits.take(places.clip(0)), places < 0)
        lead = None if times.lead is None else np.append(times.lead, times.lead[rows])
        return replace(
            self,
            flows=_with_cells(flows, later)[0],
            _sheet=sheet.with_rows(len(rows), given),
            _times=replace(times, values=np.append(times.values, later[step])[None], lead=lead),
            _cell=np.hstack([self._cell, new]),
            _given=np.hstack([self._given, np.full(new.shape, np.nan)]),
            _digits=digits,
        )

    def periods(self, length: str | float | timedelta) -> tuple[Tensor, FilledTable]:
        """Groups of cells by edge and by period, such as ``"1D"``, on the table's own clock.

        Returns:
            The group of each cell, or -1 for one with no entry; and a table of the groups, with
            the ``time`` at which each starts, its ``source`` and its ``target``.
        """
        times, flows, shown = self._timed("be added up by period"), self.flows, self.shown.numpy()
        assert flows.time is not None
        starts, period = periods_of(times, flows.time.numpy()[shown], length, 1)
        group = np.full(len(shown), -1)
        keys, group[shown] = np.unique(
            period * flows.num_edges + flows.edge.numpy()[shown], return_inverse=True
        )
        when = starts.iloc[keys // flows.num_edges].reset_index(drop=True)
        columns = [when, *self._end_columns(keys % flows.num_edges)]
        return torch.from_numpy(group), FilledTable(Sheet(["time", "source", "target"], columns))

    def _timed(self, purpose: str) -> Times:
        if self._times is None:
            raise InputError(f"A static table has no times, so it can't {purpose}.")
        return self._times

    def _at(self, grid: Floats) -> FlowTable:
        """A table with a row at each of these times, and no other."""
        assert self._times is not None
        flows, cell = _with_cells(self.flows, grid)
        value = flows.value.numpy()
        sheet, layout, cell = self._on_grid(self._times.show(grid), cell, value)
        sheet.notes.extend(self._sheet.notes)
        return FlowTable(flows, sheet, layout, self._times, cell, value[cell], None, self._paths)

    def _on_grid(self, times: Any, cell: Integers, value: Floats) -> tuple[Sheet, Layout, Integers]:
        """This table's edges at other times, whose cells are given by time and then by edge."""
        own, names = self._layout, self._sheet.names
        # The first entry of each edge has its name.
        shown = np.flatnonzero((entries := self._first_entries()) >= 0)
        edges, leaders = np.unique(self.flows.edge.numpy()[shown], return_index=True)
        row, column = np.divmod(entries[shown[leaders]], len(own.flows))
        cell = cell.reshape(len(times), -1)[:, edges]
        keys = [self._sheet.columns[end].iloc[row].reset_index(drop=True) for end in own.ends]
        time = names[own.time[0]] if own.time else ""
        if own.kind == "wide":
            labels = [time or "time", *(names[own.flows[place]] for place in column)]
            one_each = own.time and len(edges) == len(own.flows)
            if not (one_each or own.linked or own.header == "series"):
                labels = ["time", *self.flows.edge_names[: len(edges)]]
            layout, keys, cell = replace(own, time=(0,)), [times], cell.T
        elif own.kind == "transposed" and not own.time:
            labels = [*(names[end] for end in own.ends), *times.astype(str)]
            layout = replace(own, ends=tuple(range(len(keys))))
        else:
            when, edge = self._long(times, edges)
            ids = own.linked and own.kind == "long"
            ends = [keys[0].take(edge).reset_index(drop=True)] if ids else self._end_columns(edge)
            labels = ["time", "link", "flow"] if ids else ["time", "source", "target", "flow"]
            if own.kind == "long" and len(ends) == len(own.ends):
                given = [time, *(names[place] for place in (*own.ends, *own.flows))]
                labels = [label or usual for label, usual in zip(given, labels, strict=True)]
            layout = Layout((), (0,), (1,) if ids else (1, 2), linked=ids)
            keys, cell = [when, *ends], cell.reshape(1, -1)
        sheet = Sheet(labels, [*keys, *map(pd.Series, value[cell])])
        if self._sheet.levels and (own.time or own.ends) == (0,) and layout.kind == own.kind:
            sheet = Sheet.from_frame(FilledTable(sheet).frame.set_index(labels[0]))
        return sheet, replace(layout, flows=tuple(range(len(keys), len(labels)))), cell

    def decomposed(self, flow: Tensor, parts: HodgeParts) -> FilledTable:
        """A table of the gradient, curl and harmonic parts, and the potential at both ends.

        A static table gains five columns. Any other gets a row for each edge at each step of
        ``flows.grid``.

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
        if self.kind != "static":
            edge = np.arange(self.flows.num_edges)
            labels, columns = ["source", "target", *flat], []
            if self._times is not None:
                when, edge = self._long(self._times.show(self.flows.grid.times.numpy()), edge)
                labels, columns = ["time", *labels], [when]
            columns += self._end_columns(edge)
            columns += [pd.Series(x.cpu().double().numpy()) for x in flat.values()]
            return FilledTable(Sheet(labels, columns))
        filled = self.filled(flat.pop("flow"))
        return filled.with_columns({name: self._entries(x)[0] for name, x in flat.items()})

    def check_output(self, path: str | os.PathLike[str]) -> None:
        """Raise ``InputError`` unless this table's results could be written to ``path``."""
        check_writable(path)
        target = as_path(path)
        if target.is_file() and any(own.is_file() and target.samefile(own) for own in self._paths):
            raise InputError(f"Can't write {path}: it is the input. Choose another name.")
        if check_format(path, self._sheet.names, len(self._sheet)) == "xlsx":
            sheet, flows = self._sheet, set(self._layout.flows)
            for place, column in enumerate(sheet.columns):
                is_text = place not in flows and column.dtype.kind == "O"
                for text in [
                    sheet.names[place],
                    *(set(map(str, column.tolist())) if is_text else ()),
                ]:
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
        return np.asarray(np.append(values.detach().cpu().double().numpy(), np.nan)[self._cell])

    def _first_entries(self) -> Integers:
        """Each cell's first entry, counted row by row, or -1 if it has none."""
        entries, cell = np.full(len(self.flows.value) + 1, -1), self._cell.T.ravel()
        entries[cell[::-1]] = np.arange(len(cell))[::-1]
        return entries[:-1]

    def _with_columns(self, flows: Sequence[Any]) -> Sheet:
        columns = list(self._sheet.columns)
        for place, column in zip(self._layout.flows, flows, strict=True):
            columns[place] = column
        return replace(self._sheet, columns=columns)

    @staticmethod
    def _long(times: Any, edges: Integers) -> tuple[Any, Integers]:
        """The time and the edge of each row, for every one of ``edges`` at each of ``times``."""
        return times.repeat(len(edges)).reset_index(drop=True), np.tile(edges, len(times))

    def _end_columns(self, edges: Integers) -> list[Any]:
        nodes = pd.array(self.flows.nodes, dtype="string[pyarrow]")
        return [pd.Series(nodes.take(end[edges])) for end in self.flows.edge_index.numpy()]


def _with_cells(flows: Flows, times: Floats) -> tuple[Flows, Integers]:
    """The flows with a cell for each edge at each of these times, and those cells."""
    assert flows.time is not None
    edges, count = flows.num_edges, len(flows.edge)
    steps, place = np.unique(np.concatenate([flows.time.numpy(), times]), return_inverse=True)
    old = place[:count] * edges + flows.edge.numpy()
    new = place[count:, None] * edges + np.arange(edges)
    slots, cell = np.unique(np.concatenate([old, new.ravel()]), return_inverse=True)
    value = np.full(len(slots), np.nan)
    value[cell[:count]] = flows.value.numpy()
    edge, time = torch.from_numpy(slots % edges), torch.from_numpy(steps[slots // edges])
    return replace(flows, edge=edge, time=time, value=torch.from_numpy(value)), cell[count:]


def _fill(column: Any, complete: Floats, gaps: Booleans, counts: bool) -> Any:
    """A column with its new values, in its own type where that can hold them."""
    kind, empty = column.dtype.kind, np.isnan(complete)
    if kind in "iu" and not gaps.any():
        return column
    known = np.where(empty, 0, complete)
    if counts and ((known == known.round()) & (np.abs(known) < 2**63)).all():
        integers = known.astype(np.int64)
        if kind == "i":  # past 2^53, a float has lost digits
            integers[~gaps] = column[~gaps].to_numpy(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, empty) if empty.any() else integers)
    return pd.Series(complete, dtype=column.dtype if kind == "f" else None)
