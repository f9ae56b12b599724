"""Readings on the edges of a network: what every table becomes and every model takes."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.data.arrays import (
    edge_list,
    edge_numbers,
    node_names,
    real_numbers,
    repeated_cell,
    times_of,
)
from torch_gtsp.data.features import Features, features_of
from torch_gtsp.errors import InputError
from torch_gtsp.topology.complex import CellComplex, cell_name

if TYPE_CHECKING:
    from torch_gtsp.pyg import ComplexData

DAY = 86_400  # in the unit of dated times

# Readings keep their own times as steps while that makes at most this many slots a reading.
_SLOTS_PER_CELL = 20


@dataclass(frozen=True, eq=False)
class Grid(TensorRecord):
    """Time steps that all edges share.

    Attributes:
        times: The time of each step, ascending.
        step: The step of each cell.
    """

    times: Tensor
    step: Tensor


@dataclass(frozen=True)
class Provenance:
    """Where a dataset comes from, its credit and terms, and what was assumed in reading it."""

    source: str
    credit: str
    terms: str
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        stated = {"Source": self.source, "Credit": self.credit, "Terms": self.terms}
        lines = [f"{label}: {text}" for label, text in stated.items() if text]
        return "\n".join([*lines, *self.notes])


@dataclass(frozen=True, eq=False)
class Flows(TensorRecord):
    """A list of cells, each the flow on one edge at one time.

    Wide, long and static tables differ only in which cells they list. No two cells share both
    their edge and their time. A static table has one cell an edge. Arrays and lists are converted
    to tensors on the CPU, and times that are dates to seconds.

    Attributes:
        nodes: The name of each node.
        edge_index: The source and the target of each edge, ``[2, edges]``.
        edge: The edge of each cell, int64.
        value: The flow in each cell, float64. NaN marks a cell to fill.
        time: The time of each cell, float64, or ``None`` for a static table.
        dated: Whether times are seconds since 1970, rather than numbers in an unknown unit.
        positions: Where to draw each node, ``[nodes, 2]``, if that is known.
        provenance: The source, credit and terms of a published dataset.
        edge_features: What describes each edge, as ``Features``, or ``None``. Give a mapping of
            columns, a DataFrame or an array, with a row for each edge in order.
        node_features: The same for each node.
        complex: The complex that networks get, with its faces, holes and weights, if there is one.
        k: The dimension of its cells that carry the values. Unless it is 1, an *edge* here stands
            for a k-cell, and ``edge_index`` has that cell's lowest and highest node.
    """

    nodes: tuple[str, ...]
    edge_index: Tensor
    edge: Tensor
    value: Tensor
    time: Tensor | None = None
    dated: bool = False
    positions: Tensor | None = None
    provenance: Provenance | None = None
    edge_features: Features | None = None
    node_features: Features | None = None
    complex: CellComplex | None = None
    k: int = 1

    def __post_init__(self) -> None:
        ends = edge_list(self.edge_index)
        value = real_numbers(self.value, "value", (None,))
        time, dates = (
            (None, False) if self.time is None else times_of(self.time, "time", len(value))
        )
        nodes, places = node_names(self.nodes, ends), self.positions
        # The class is frozen, so its fields can't be assigned.
        vars(self).update(
            nodes=nodes,
            edge_index=ends,
            edge=edge_numbers(self.edge, len(value), ends.shape[1]),
            value=value,
            time=time,
            dated=bool(self.dated or dates),
            positions=None
            if places is None
            else real_numbers(places, "positions", (len(nodes), 2)),
            edge_features=features_of(self.edge_features, ends.shape[1], "edge_features"),
            node_features=features_of(self.node_features, len(nodes), "node_features"),
        )
        cells = ends.shape[1] if self.k == 1 else 0
        if (cells if self.complex is None else self.complex.num_cells(self.k)) != ends.shape[1]:
            raise ValueError(f"Expected a complex with {ends.shape[1]} {cell_name(self.k)}.")
        if (cell := repeated_cell(self.edge, self.time)) is not None:
            name = self.edge_names[self.edge[cell]]
            raise ValueError(
                f"{name} has several cells, so each needs a time."
                if time is None
                else f"{name} has two cells at the time {time[cell]:.15g}. If float32 rounded the "
                "times, give them as float64 or integers."
            )

    @classmethod
    def from_matrix(
        cls,
        values: Any,
        edge_index: Any,
        times: Any = None,
        *,
        nodes: Iterable[Any] | None = None,
        dated: bool = False,
        positions: Any = None,
        provenance: Provenance | None = None,
        edge_features: Any = None,
        node_features: Any = None,
        k: int = 1,
    ) -> Flows:
        """List the cells of ``values``, row by row.

        ``values`` is ``[steps, edges]``, or ``[edges]`` for a static table. Steps are numbered
        and nodes are named from 0 unless ``times`` and ``nodes`` are given. ``edge_index`` may be
        a ``CellComplex``, which is then kept, and whose ``k``-cells carry the values.

        Examples:
            >>> flows = Flows.from_matrix([[1, 2], [None, 4]], [[0, 1], [1, 2]], nodes="ABC")
            >>> flows.edge_names, flows.observed.tolist()
            (['A->B', 'B->C'], [True, True, False, True])
        """
        X = edge_index.to("cpu") if isinstance(edge_index, CellComplex) else None
        if X is not None:
            X.check_dimension(k)
            nodes = range(X.num_nodes) if nodes is None else nodes
            edge_index = X.edge_index if k == 1 else _extreme_nodes(X, k)
        ends, table = edge_list(edge_index), real_numbers(values, "values")
        edges = ends.shape[1]
        if table.dim() not in (1, 2) or table.shape[-1] != edges:
            raise ValueError(
                f"values must be [steps, {edges}] or [{edges}], but is {list(table.shape)}."
                + ("" if X is None else f" The complex has {X.shape} cells, and k is {k}.")
            )
        edge, time = torch.arange(edges), None
        if table.dim() == 2:
            steps = len(table)
            times, dates = times_of(torch.arange(steps) if times is None else times, "times", steps)
            edge, time, dated = edge.repeat(steps), times.repeat_interleave(edges), dated or dates
        elif times is not None:
            raise ValueError(f"With times, values must be [steps, {edges}], but is [{edges}].")
        names = node_names(range(int(ends.max()) + 1) if nodes is None else nodes, ends)
        described = positions, provenance, edge_features, node_features
        return cls(names, ends, edge, table.flatten(), time, dated, *described, X, k)

    @property
    def num_edges(self) -> int:
        return self.edge_index.shape[1]

    @property
    def edge_names(self) -> list[str]:
        """Each edge as ``source->target``. Other cells are named by their numbers."""
        if self.k != 1:
            return [f"{self.k}-cell {number}" for number in range(self.num_edges)]
        return [f"{self.nodes[a]}->{self.nodes[b]}" for a, b in self.edge_index.T.tolist()]

    @property
    def lengths(self) -> Tensor | None:
        """The distance between the ends of each edge, if the positions are known."""
        if self.positions is None:
            return None
        source, target = self.edge_index
        return (self.positions[target] - self.positions[source]).square().sum(1).sqrt()

    @property
    def observed(self) -> Tensor:
        """True for each cell that has a value."""
        return ~self.value.isnan()

    @property
    def readings_per_edge(self) -> Tensor:
        """How many cells of each edge have a value."""
        return self.edge[self.observed].bincount(minlength=self.num_edges)

    def to_complex(self, fill_triangles: bool = False) -> CellComplex:
        """Their own ``complex``, or else the network, with its nodes and edges in order."""
        if self.complex is not None:
            return self.complex
        return CellComplex.from_edge_index(self.edge_index, len(self.nodes), fill_triangles)

    def to_graph(self) -> CellComplex:
        """The network with no faces and no weights, for a method that knows only of edges."""
        self.check_on_edges("This method")
        return CellComplex.from_edge_index(self.edge_index, len(self.nodes))

    def check_on_edges(self, user: str) -> None:
        """Refuse values on other cells than edges."""
        if self.k != 1:
            raise InputError(
                f"{user} fills edges, but the values are on the {cell_name(self.k)}. Use "
                "model=total_variation, a simple method, or a module of your own."
            )

    def to_pyg(self, fill_triangles: bool = False) -> ComplexData:
        """The network as PyG data, which PyG's loaders can batch.

        It has ``complex``, and ``flow``, which is ``[edges, steps]`` with NaN in the gaps. Edge
        features are ``edge_attr``, named by ``edge_attr_names``; node features are ``x``, named by
        ``x_names``; and positions are ``pos``. Numbers have torch's default dtype.
        """
        from torch_gtsp.pyg import ComplexData  # PyG takes seconds to import

        dtype = torch.get_default_dtype()
        data = ComplexData(complex=self.to_complex(fill_triangles), flow=self.matrix().T.to(dtype))
        for key, features in (("edge_attr", self.edge_features), ("x", self.node_features)):
            if features is not None:
                data[key], data[f"{key}_names"] = features.matrix.to(dtype), list(features.names)
        if self.positions is not None:
            data.pos = self.positions.to(dtype)
        return data

    def with_features(self, edge_features: Any = None, node_features: Any = None) -> Flows:
        """The same cells with these features in place of their own."""
        other = copy.copy(self)
        vars(other).update(
            edge_features=features_of(edge_features, self.num_edges, "edge_features"),
            node_features=features_of(node_features, len(self.nodes), "node_features"),
        )
        return other

    def with_values(self, values: Tensor) -> Flows:
        """The same cells with other values, one for each."""
        other = copy.copy(self)
        vars(other)["value"] = real_numbers(values, "values", (len(self.value),))
        return other

    def hide(self, cells: Tensor) -> Flows:
        """The same cells, with no value where the mask is true.

        ``cells`` has an entry for each cell, or for each entry of ``matrix``.
        """
        mask = torch.as_tensor(cells).cpu()
        mask = self.pick(mask) if mask.dim() == 2 else mask
        if mask.dtype != torch.bool or mask.shape != self.value.shape:
            raise ValueError(
                f"Expected true or false for each of the {len(self.value)} cells, "
                f"but got {mask.dtype} of shape {list(mask.shape)}."
            )
        return self.with_values(self.value.masked_fill(mask, torch.nan))

    def select(self, cells: Tensor) -> Flows:
        """The same network with only the cells where the mask is true."""
        other = copy.copy(self)
        time = None if self.time is None else self.time[cells]
        vars(other).update(edge=self.edge[cells], value=self.value[cells], time=time)
        vars(other).pop("grid", None)
        return other

    def subnetwork(self, edges: Tensor) -> Flows:
        """The edges where the mask is true, with their cells in order, and the nodes at them."""
        nodes, ends = self.edge_index[:, edges].unique(return_inverse=True)
        cells, rows = edges[self.edge], edges.nonzero()[:, 0]
        return Flows(
            tuple(self.nodes[node] for node in nodes.tolist()),
            ends,
            (edges.cumsum(0) - 1)[self.edge[cells]],
            self.value[cells],
            None if self.time is None else self.time[cells],
            self.dated,
            edge_features=self.edge_features and self.edge_features.take(rows),
            node_features=self.node_features and self.node_features.take(nodes),
        )

    def turned(self, edges: Tensor) -> Flows:
        """The same flows, with the edges where the mask is true listed the other way round.

        Like a ``subnetwork``, they have no ``complex``.
        """
        self.check_on_edges("Turning")
        other = self.with_values(self.value.where(~edges[self.edge], -self.value))
        ends = self.edge_index.where(~edges, self.edge_index.flip(0))
        vars(other).update(edge_index=ends, complex=None)
        return other

    @cached_property
    def grid(self) -> Grid:
        """Shared steps: the cells' own times, or even bins where edges keep their own clocks."""
        if self.time is None:
            return Grid(torch.zeros(1, dtype=torch.float64), torch.zeros_like(self.edge))
        times, step = self.time.unique(return_inverse=True)
        if len(times) * self.num_edges <= _SLOTS_PER_CELL * len(self.edge):
            return Grid(times, step)
        steps = max(2, min(len(times), 4 * len(self.edge) // self.num_edges))
        width = (times[-1] - times[0]) / (steps - 1)
        step = ((self.time - times[0]) / width).round().long()
        return Grid(times[0] + width * torch.arange(steps), step)

    def matrix(self) -> Tensor:
        """The values on the grid, ``[steps, edges]``: the mean in each slot, or NaN."""
        slot, steps = self.grid.step * self.num_edges + self.edge, len(self.grid.times)
        return slot_means(self.value, slot, steps * self.num_edges).view(steps, -1)

    def pick(self, matrix: Tensor) -> Tensor:
        """Each cell's entry of a ``[steps, edges]`` matrix on the grid."""
        shape = [len(self.grid.times), self.num_edges]
        if list(matrix.shape[:2]) != shape:
            raise ValueError(
                f"Expected [steps, edges], here {shape}, but got {list(matrix.shape)}."
            )
        return matrix[self.grid.step, self.edge]

    def on_grid(self) -> Flows:
        """One cell for each entry of ``matrix``."""
        return Flows.from_matrix(
            self.matrix() if self.time is not None else self.matrix()[0],
            self.complex or self.edge_index,
            None if self.time is None else self.grid.times,
            nodes=self.nodes,
            dated=self.dated,
            positions=self.positions,
            provenance=self.provenance,
            edge_features=self.edge_features,
            node_features=self.node_features,
            k=self.k,
        )


def _extreme_nodes(X: CellComplex, k: int) -> Tensor:
    ends = torch.arange(X.num_nodes) * torch.tensor([[1], [-1]])
    for rank in range(1, k + 1):
        B, start = X.incidence(rank), ends.new_zeros(2, X.shape[rank])
        ends = start.scatter_reduce(
            1, B.columns.long().expand(2, -1), ends[:, B.rows], "amin", include_self=False
        )
    return ends.abs()


def slot_means(value: Tensor, slot: Tensor, slots: int) -> Tensor:
    """The mean of the values in each slot, leaving out NaN. An empty slot has NaN."""
    known = ~value.isnan()
    total = value.new_zeros(slots).index_add_(0, slot[known], value[known])
    return total / slot[known].bincount(minlength=slots)
