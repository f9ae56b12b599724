"""A trained model: preparing one, predicting with it, and keeping it in a checkpoint."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_gtsp import models
from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.estimate import NINETY_PERCENT
from torch_gtsp.data.output import PathLike
from torch_gtsp.data.registers import Registers
from torch_gtsp.errors import whole_number
from torch_gtsp.inference import checkpoint
from torch_gtsp.inference.arguments import arguments_of
from torch_gtsp.inference.divergence import TrainingDivergedError
from torch_gtsp.inference.matching import Match, Schema
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.signals import additive, check_flows
from torch_gtsp.models import BatchImputer, Estimate, Imputer, typical_size
from torch_gtsp.models.draws import draw
from torch_gtsp.models.holdout import gap_length, hold_out

_HELD_OUT_SHARE = 0.15  # to measure the error of a model that knows none: few, so gaps hardly grow
_ORDINARY = 1e-12, 1e12  # sizes whose squares are safe in float32


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A model that has been trained, with what it takes to apply it to another table.

    ``fit`` and ``load`` make one.

    Attributes:
        model: The model itself.
        signal: ``"real"``, ``"count"`` or ``"ratio"``, as it was set for training.
    """

    model: Imputer
    signal: str
    _schema: Schema = field(repr=False)
    _unit: float = field(repr=False)
    _arguments: dict[str, Any] | None = field(repr=False)
    _span: list[float] = field(default_factory=list, repr=False)  # of the training table's times
    _registers: Sequence[str] = field(default=(), repr=False)  # the edges whose rises it learned

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        """A finite value for each cell of ``flows``, whose edges are matched by name.

        Observed cells keep their values. With ``std``, the estimate has standard deviations and
        90% intervals, which are of no width in observed cells. For a model that gives no standard
        deviations, they are its errors on observed cells that are held out. For one that gives no
        intervals, they are those of a normal error.
        """
        with seeded(0), torch.no_grad():
            check_flows(flows, self.signal)
            if self._registers:
                meters, plain = (
                    Registers.named(flows, self._registers),
                    replace(self, _registers=()),
                )
                return meters.added_up(plain.predict(meters.rates, std=std))
            if flows.observed.all():
                return Estimate(*[flows.value] * (4 if std else 1)).with_readings(flows)
            match = self._inputs(flows)
            given = match.flows.with_values(match.flows.value.clone())  # the model may write to it
            self.model.eval()
            found = self.model.predict(given, std=std)
            _check_estimate(found, type(self.model).__name__, len(given.value))
            estimate = Estimate(self._as_values(found.mean, flows, match.sign))
            if std:
                estimate = self._with_spread(estimate.mean, found, given, flows, match.sign)
            estimate = estimate.with_readings(flows)
            for part in (estimate.mean, estimate.std, estimate.lower, estimate.upper):
                self._check_finite(part)
            return estimate

    def sample(self, flows: Flows, draws: int = 20, *, seed: int = 0) -> Tensor:
        """Plausible values for all cells, ``[draws, cells]``, whose errors go together.

        Each draw keeps the readings, and their limits and balances.
        """
        whole_number(draws, "draws", 1)
        meters, plain = Registers.named(flows, self._registers), replace(self, _registers=())
        drawn = plain._draws(meters.rates, plain.predict(meters.rates, std=True), draws, seed)
        return torch.stack([meters.added_up(Estimate(values)).mean for values in drawn])

    def _draws(self, flows: Flows, estimate: Estimate, count: int, seed: int) -> Iterator[Tensor]:
        if flows.observed.all():
            yield from [flows.value] * count
            return
        with seeded(0), torch.no_grad():
            match = self._inputs(flows)
            errors = self.model.held_out_errors(match.flows)
            errors = _held_out_errors(self.model, match.flows) if errors is None else errors
        if self.signal == "ratio":
            estimate = estimate.map(torch.log)
        given, generator = additive(flows, self.signal), torch.Generator().manual_seed(seed)
        for value in draw(given, estimate, self._on_cells(errors, flows), count, generator):
            yield flows.value.where(flows.observed, self._of_kind(value))

    def describe(self) -> list[str]:
        """What was learned, in a few plain lines."""
        lines = self.model.describe()
        if lines and self._unit != 1:
            lines = [*lines, f"Flows were fitted in units of {self._unit:.3g}."]
        return lines

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically."""
        checkpoint.write(path, "model", self._content())

    def _content(self) -> dict[str, Any]:
        return {
            **self._description(),
            "state_dict": dict(self.model.state_dict()),
            "context": self.model.context_steps(),
            "span": self._span,
            "registers": list(self._registers),
            "config": self.model._made_from,
            "attributes": arguments_of(self.model) if self._arguments is None else {},
        }

    def _finish(self, seed: int) -> None:
        # A resumed run has drawn fewer random numbers by now, so start from a known state again.
        with seeded(seed):
            self.model.eval()
            self.model.finish()

    def _description(self) -> dict[str, Any]:
        """All of a checkpoint but the model's state."""
        return {
            "version": self.model.checkpoint_format,
            "model": type(self.model).__name__,
            "arguments": self._arguments,
            "layout": asdict(self._schema),
            "transfers": self.model.transfers,
            "signal": self.signal,
            "unit": self._unit,
        }

    def _inputs(self, flows: Flows) -> Match:
        """``flows`` with the model's edges, and in its unit."""
        flows = additive(flows, self.signal)
        match = Match.unchanged(flows)
        if not self.model.transfers:
            match = self._schema.match(flows, self.signal == "count")
        if self._unit == 1:
            return match
        return replace(match, flows=match.flows.with_values(match.flows.value / self._unit))

    def _prepare(self, graphs: Sequence[Flows], seed: int) -> None:
        model = self.model
        with seeded(seed):
            given = [_for_autograd(self._inputs(flows).flows) for flows in graphs]
            model.signal = self.signal
            if len(given) > 1 and isinstance(model, BatchImputer):
                model.prepare_graphs(given)
            else:
                model.prepare(given[0])

    def _with_spread(
        self, mean: Tensor, found: Estimate, given: Flows, flows: Flows, sign: Tensor
    ) -> Estimate:
        """``mean``, with the deviations and intervals that the model ``found`` from ``given``."""
        deviation = _held_out_std(self.model, given) if found.std is None else found.std
        if found.lower is None or found.upper is None:
            margin = NINETY_PERCENT * deviation.to(found.mean)
            ends = found.mean - margin, found.mean + margin
        else:
            ends = found.lower, found.upper
        # An edge that was turned round has the ends of its interval exchanged.
        both = torch.stack([self._as_values(end, flows, sign) for end in ends])
        lower, upper = both.nan_to_num(torch.nan).aminmax(dim=0)
        deviation = self._on_cells(deviation, flows) * (mean if self.signal == "ratio" else 1)
        return Estimate(mean, deviation, lower.minimum(mean), upper.maximum(mean))

    def _as_values(self, found: Tensor, flows: Flows, sign: Tensor) -> Tensor:
        """Values in the table's unit and orientation, and of its kind."""
        return self._of_kind(self._on_cells(found, flows) * sign)

    def _of_kind(self, values: Tensor) -> Tensor:
        if self.signal == "count":
            values = values.round().clamp_min(0) + 0.0  # adding zero turns -0.0 into 0.0
        elif self.signal == "ratio":
            values = values.exp()
        return values

    def _on_cells(self, estimate: Tensor, flows: Flows) -> Tensor:
        """In the table's unit, and without the edges that only the model has."""
        return estimate[: len(flows.value)].to(flows.value) * self._unit

    def _check_finite(self, values: Tensor | None) -> None:
        if values is not None and not values.isfinite().all():
            raise TrainingDivergedError(
                f"{type(self.model).__name__} gave no finite value for "
                f"{int((~values.isfinite()).sum())} cells. Try another model, such as model=linear."
            )


def prepare_model(model: Imputer, graphs: Sequence[Flows], signal: str, seed: int) -> TrainedModel:
    """Make the model's parameters for these training cells. It has yet to learn, and to finish."""
    for flows in graphs:
        check_flows(flows, signal)
    if len(graphs) > 1:
        _allow_many_graphs(model)
    first = additive(graphs[0], signal)
    unit = 1.0 if signal == "count" or model.rescales else _unit(first)
    span = first.grid.times[[0, -1]].tolist()
    trained = TrainedModel(model, signal, Schema.of(first), unit, _plain_arguments(model), span)
    trained._prepare(graphs, seed)
    return trained


def _allow_many_graphs(model: Imputer) -> None:
    """A plain network is taken to have nothing tied to a graph, and a simple method has nothing."""
    if isinstance(model, models.NetworkImputer) or type(model).prepare is Imputer.prepare:
        model.transfers = True
    elif not (isinstance(model, BatchImputer) and model.transfers):
        raise InputError(
            f"{type(model).__name__} learns one graph, but was given several. For many, use "
            "model=flow_net, a torch.nn.Module, or a BatchImputer of your own."
        )


def _check_estimate(estimate: Estimate, name: str, cells: int) -> None:
    if not isinstance(estimate, Estimate):
        raise InputError(f"{name}.predict must return an Estimate, not {type(estimate).__name__}.")
    optional = estimate.std, estimate.lower, estimate.upper
    for part in (estimate.mean, *(part for part in optional if part is not None)):
        if not isinstance(part, Tensor) or part.shape != (cells,):
            came = list(part.shape) if isinstance(part, Tensor) else type(part).__name__
            raise InputError(
                f"{name}.predict must give tensors with one number a cell, [{cells}], but gave "
                f"{came}. flows.pick turns [steps, edges] into that."
            )


def _unit(flows: Flows) -> float:
    """One, or for extreme values the power of two, by which division is exact, nearest in size."""
    size = typical_size(flows.value)
    if _ORDINARY[0] < size < _ORDINARY[1]:
        return 1.0
    return math.ldexp(0.5, math.frexp(size)[1])


def _for_autograd(flows: Flows) -> Flows:
    """A copy that the model may change, and that autograd can use if it was made without."""
    parts = flows.edge, flows.edge_index, flows.grid.step, flows.time
    if not any(part is not None and part.is_inference() for part in parts):
        return flows.with_values(flows.value.clone())
    time = None if flows.time is None else flows.time.clone()
    ends, edge = flows.edge_index.clone(), flows.edge.clone()
    return replace(flows, edge_index=ends, edge=edge, value=flows.value.clone(), time=time)


def _held_out_errors(model: Imputer, flows: Flows) -> Tensor:
    """The errors on some readings that are hidden in runs like the gaps, and NaN in other cells."""
    held = hold_out(flows, torch.Generator().manual_seed(0), _HELD_OUT_SHARE, gap_length(flows))
    found = model.predict(flows.hide(held)).mean if held.any() else flows.value
    return (flows.value - found).masked_fill(~held, torch.nan)


def _held_out_std(model: Imputer, flows: Flows) -> Tensor:
    """Each edge's root mean square error, drawn toward the overall one where it has few cells."""
    errors = _held_out_errors(model, flows)
    held = ~errors.isnan()
    if not held.any():
        return flows.value.nanmean().abs().expand_as(flows.value)
    squares = errors[held].square()
    total = torch.bincount(flows.edge[held], squares, flows.num_edges)
    count = torch.bincount(flows.edge[held], minlength=flows.num_edges)
    return ((total + squares.mean()) / (count + 1)).sqrt()[flows.edge]


def _plain_arguments(model: Imputer) -> dict[str, Any] | None:
    """The arguments that make ``model`` again, if it is ours and holds no module of the user's."""
    ours = getattr(models, type(model).__name__, None) is type(model)
    return model.arguments if ours and not isinstance(model, models.NetworkImputer) else None
