"""Models that learn from batches of graphs, and the windows of time that make up a batch."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeGuard

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.scaling import typical_size
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.holdout import TRAINING_SHARE, gap_length, hold_out

if TYPE_CHECKING:
    from torch_gtsp.pyg import ComplexData

Mask = Callable[..., Tensor]  # called as mask(flows, generator=generator)

BY_STEP = "flow", "target", "step_time", "base"  # the attributes with a column for each step
_BASE_DRAWS = 16  # a base needs the whole table, so its training draws are made once, and reused


class BatchImputer(Imputer):
    """A model that restores the hidden cells of a batch. It trains on one graph or on many.

    A batch is a PyG ``Batch`` of ``torch_gtsp.pyg.ComplexData``. Each member is a window of
    consecutive steps on one graph, and a static table has one step. If the flows are on the k-cells
    of a complex, those take the place of the edges.

    - ``batch.complex`` is the disjoint union of the members' complexes.
    - ``batch.flow``, ``[edges, steps]`` in float64, is what the model may see. NaN is a gap.
    - ``batch.target`` has the values that were hidden from ``flow``, and NaN elsewhere.
    - ``batch.scale``, ``[edges, 1]``, is the typical size of the flows on each edge's graph.
    - ``batch.step_time``, ``[members, steps]``, is the time of each step.
    - ``batch.base``, like ``flow``, is what ``base_fill`` gives for it, if it gives anything.
    - Whatever ``attributes`` returns is there under its name.

    Attributes:
        transfers: True, unless a subclass ties parameters to the graph that it is trained on.
        batch_size: The members of a batch in ``fit`` and ``gtsp train``, unless they are told.
        window: The most steps in a member.
        hidden_share: The share of a window's values that ``hide`` picks.
        fill_triangles: Whether flows with no complex get one with a face in each triangle.
        base_fill: A function from a whole table to a value for each cell, or ``None``.
    """

    transfers = True
    rescales = True
    mixed_precision = True
    batch_size = 1
    window = 96
    hidden_share = TRAINING_SHARE
    fill_triangles = True
    base_fill: Callable[[Flows], Tensor] | None = None

    def prepare(self, flows: Flows) -> None:
        self.prepare_graphs([flows])

    def prepare_graphs(self, graphs: Sequence[Flows]) -> None:
        """Make what depends on the training data. An override has to call this too."""
        self._flows, self.prepared = graphs[0], True
        self._windows: Windows | None = None

    def attributes(self, flows: Flows) -> dict[str, Tensor]:
        """Tensors that go with every window of a graph, each with a row for each edge or node.

        It is called once for a graph, so nothing in them is learned. By default they are the
        features' matrices, as ``edge_attr`` and ``x``. One named ``scale`` replaces the batch's.
        """
        named = {"edge_attr": flows.edge_features, "x": flows.node_features}
        return {name: features.matrix for name, features in named.items() if features is not None}

    def hide(self, window: Flows, generator: torch.Generator, length: int) -> Tensor:
        """The cells to hide in one training draw. The table's own gaps last ``length`` steps."""
        return hold_out(window, generator, self.hidden_share, length)

    def forward(self, batch: ComplexData) -> Tensor:
        """An estimate of each entry of ``batch.flow``, in the same unit."""
        raise NotImplementedError(f"{type(self).__name__} has no forward.")

    def batch_loss(self, batch: ComplexData) -> Tensor:
        """The loss on a batch: by default the mean squared error, in units of ``batch.scale``."""
        hidden = ~batch.target.isnan()
        residual: Tensor = ((self(batch) - batch.target.nan_to_num()) / batch.scale)[hidden]
        return residual.square().sum() / max(len(residual), 1)

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        self.check_prepared()
        self._windows = self._windows or Windows(self._flows, self)
        return self.batch_loss(self._batch(self._windows, self._windows.draw(generator)))

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        self.check_prepared()
        windows = Windows(flows, self)
        mean, weights = torch.zeros_like(windows.matrix), torch.zeros_like(windows.matrix[:, :1])
        for start, weight in windows.overlapping():
            found, steps = (
                self(self._batch(windows, windows.at(start))),
                slice(start, start + self.window),
            )
            weights[steps] += weight
            mean[steps] = mean[steps].lerp(found.T.to(mean), weight / weights[steps].clamp_min(1))
        return Estimate(flows.pick(mean))

    def _batch(self, windows: Windows, member: ComplexData) -> ComplexData:
        batch: ComplexData = windows.collate([member]).to(
            next(self.parameters(), windows.matrix).device
        )
        return batch


def takes_batches(model: Imputer) -> TypeGuard[BatchImputer]:
    """Whether the model learns from batches, rather than from draws that its ``loss`` makes."""
    return isinstance(model, BatchImputer) and type(model).loss is BatchImputer.loss


class Windows:
    """The windows of one table, as ``model`` wants them.

    Attributes:
        matrix: The table, ``[steps, edges]``.
        steps: How many steps a window has.
        shapes: The shape of a row of each of the graph's attributes.
        starts: The first steps of windows that cover the table. The last two may overlap.
    """

    def __init__(self, flows: Flows, model: BatchImputer) -> None:
        from torch_gtsp.pyg import ComplexData  # PyG takes seconds to import

        self.matrix, self._flows, self._model = flows.matrix(), flows, model
        self._gap, self._last = gap_length(flows), max(len(self.matrix) - model.window, 0)
        self.starts = [min(at, self._last) for at in range(0, len(self.matrix), model.window)]
        scale = self.matrix.new_full((flows.num_edges, 1), typical_size(flows.value))
        attributes = {"scale": scale, **model.attributes(flows)}
        self.steps = min(len(self.matrix), model.window)
        self.shapes = {name: list(value.shape[1:]) for name, value in attributes.items()}
        self._graph = ComplexData(complex=flows.to_complex(model.fill_triangles), **attributes)
        self._batches: dict[int, ComplexData] = {}
        self._bases: dict[int | None, tuple[Tensor, Tensor]] = {}
        # Training stays among the readings. If the gaps lie after them, it learns to forecast.
        known = (~self.matrix.isnan()).any(1).nonzero()[:, 0]
        ahead = len(self.matrix) - 1 - int(known[-1]) if len(known) else 0
        self._last_drawn, self._ahead = max(self._last - ahead, 0), min(ahead, self.steps // 2)
        self._forecasts = ahead * flows.num_edges / max(int(self.matrix.isnan().sum()), 1)

    def overlapping(self) -> Iterator[tuple[int, Tensor]]:
        """Windows that overlap by half, with weights that vanish near where they cut the table."""
        place, unlimited = torch.arange(self.steps)[:, None], torch.full((1,), self.steps)
        for start in [*range(0, self._last, max(self.steps // 2, 1)), self._last]:
            before = place if start else unlimited
            after = place.flip(0) if start < self._last else unlimited
            yield start, (before.minimum(after) + 1 - self.steps // 8).clamp_min(0).double()

    def at(self, start: int, hidden: Tensor | None = None) -> ComplexData:
        """The window from this step, with the entries of ``hidden`` as its target."""
        return self._window(
            start, hidden, None if self._model.base_fill is None else self._base()[1]
        )

    def draw(self, generator: torch.Generator, mask: Mask | None = None) -> ComplexData:
        """A random window, in which ``mask`` or else the model hides some values."""
        start = int(torch.randint(self._last_drawn + 1, (), generator=generator))
        flows, steps = self._flows, slice(start, start + self._model.window)
        if self._model.base_fill is not None:
            number = int(torch.randint(_BASE_DRAWS, (), generator=generator))
            hidden, base = self._base(number, mask)
            return self._window(start, hidden[steps], base)
        if flows.time is not None:
            given = self.matrix[steps], flows.complex or flows.edge_index, flows.grid.times[steps]
            flows = Flows.from_matrix(*given, nodes=flows.nodes, dated=flows.dated, k=flows.k)
        if mask is None and self._ahead and torch.rand((), generator=generator) < self._forecasts:
            hidden = (torch.arange(self.steps) >= self.steps - self._ahead)[:, None]
            return self._window(start, hidden, None)
        return self._window(start, self._hidden(flows, generator, mask), None)

    def _hidden(self, flows: Flows, generator: torch.Generator, mask: Mask | None) -> Tensor:
        hidden = torch.zeros(len(flows.grid.times), flows.num_edges, dtype=torch.bool)
        hidden[flows.grid.step, flows.edge] = (
            mask(flows, generator=generator)
            if mask
            else self._model.hide(flows, generator, self._gap)
        )
        return hidden

    def _base(self, draw: int | None = None, mask: Mask | None = None) -> tuple[Tensor, Tensor]:
        """What one draw hides in the whole table, and the base's fill without it."""
        if draw not in self._bases:
            flows, hidden = self._flows, torch.zeros_like(self.matrix, dtype=torch.bool)
            if draw is not None:
                hidden = self._hidden(flows, torch.Generator().manual_seed(draw), mask)
            assert self._model.base_fill is not None
            given = flows.hide(hidden)
            given = given if len(flows.edge) == hidden.numel() else given.on_grid()
            self._bases[draw] = hidden, given.with_values(self._model.base_fill(given)).matrix()
        return self._bases[draw]

    def _window(self, start: int, hidden: Tensor | None, base: Tensor | None) -> ComplexData:
        steps, member = slice(start, start + self._model.window), copy.copy(self._graph)
        values = self.matrix[steps]
        hidden = torch.zeros_like(values, dtype=torch.bool) if hidden is None else hidden
        member.flow = values.masked_fill(hidden, torch.nan).T.contiguous()
        member.target = values.masked_fill(~hidden, torch.nan).T.contiguous()
        member.step_time = self._flows.grid.times[None, steps]
        if base is not None:
            member.base = base[steps].T.contiguous()
        return member

    def collate(self, members: Sequence[ComplexData]) -> ComplexData:
        """A batch of this table's windows. Batches of one size share a complex, and its caches."""
        from torch_geometric.data import Batch

        if len(members) not in self._batches:
            first = self._batches[len(members)] = Batch.from_data_list(list(members))
            first.complex  # noqa: B018 (reading it builds it, and copies then keep it)
        batch = copy.copy(self._batches[len(members)])
        for name in filter(members[0].__contains__, BY_STEP):
            batch[name] = torch.cat([member[name] for member in members])
        return batch
