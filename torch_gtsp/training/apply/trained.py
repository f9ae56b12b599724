"""A trained model: fitting one, predicting with it, and keeping it in a checkpoint."""

from __future__ import annotations

import hashlib
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_gtsp import models
from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import Estimate, Imputer
from torch_gtsp.models.base import NINETY_PERCENT, Report, silent
from torch_gtsp.models.holdout import gap_length, hold_out
from torch_gtsp.models.scaling import typical_size
from torch_gtsp.training.apply import checkpoint
from torch_gtsp.training.apply.matching import Match, Schema
from torch_gtsp.training.config.compose import Config, PathLike
from torch_gtsp.training.config.instantiate import (
    ModelSource,
    Recipe,
    build_model,
    check_arguments,
    seeded,
)
from torch_gtsp.training.loop import optimise
from torch_gtsp.training.signals import SIGNALS, additive, check_flows

RESUME_FILE = "resume.ckpt"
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
    _layout: Schema = field(repr=False)
    _unit: float = field(repr=False)
    _arguments: dict[str, Any] | None = field(repr=False)

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        """A finite value for each cell of ``flows``, whose edges are matched by name.

        Observed cells keep their values. With ``std``, the estimate has standard deviations and
        90% intervals, which are of no width in observed cells. For a model that gives no standard
        deviations, they are its errors on observed cells that are held out. For one that gives no
        intervals, they are those of a normal error.
        """
        with seeded(0), torch.no_grad():
            check_flows(flows, self.signal)
            value = flows.value.clone()
            if flows.observed.all():
                spread = torch.zeros_like(value), value.clone(), value.clone()
                return Estimate(value, *spread) if std else Estimate(value)
            match = _match(self.model, self._layout, flows, self.signal)
            given = match.flows.with_values(match.flows.value / self._unit)
            self.model.eval()
            found = self.model.predict(given, std=std)
            _check_estimate(found, type(self.model).__name__, len(given.value))
            mean = self._as_values(found.mean, flows, match.sign)
            if not std:
                return Estimate(mean)
            deviation = _held_out_std(self.model, given) if found.std is None else found.std
            ends = found.lower, found.upper
            if ends[0] is None or ends[1] is None:
                margin = NINETY_PERCENT * deviation.to(found.mean)
                ends = found.mean - margin, found.mean + margin
            # An edge that was turned round has the ends of its interval exchanged.
            lower, upper = torch.stack(
                [self._as_values(end, flows, match.sign, clip=True) for end in ends]
            ).aminmax(dim=0)
            deviation = self._on_cells(deviation, flows) * (mean if self.signal == "ratio" else 1)
            deviation = self._finite(deviation.masked_fill(flows.observed, 0))
            return Estimate(mean, deviation, lower.minimum(mean), upper.maximum(mean))

    def describe(self) -> list[str]:
        """What was learned, in a few plain lines."""
        lines = self.model.describe()
        if lines and self._unit != 1:
            lines = [*lines, f"Flows were fitted in units of {self._unit:.3g}."]
        return lines

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically."""
        content = {
            "version": self.model.checkpoint_format,
            "model": type(self.model).__name__,
            "arguments": self._arguments,
            "state_dict": dict(self.model.state_dict()),
            "layout": asdict(self._layout),
            "signal": self.signal,
            "unit": self._unit,
        }
        checkpoint.write(path, "model", content)

    def _as_values(self, found: Tensor, flows: Flows, sign: Tensor, clip: bool = False) -> Tensor:
        """Values of the table's kind. With ``clip``, infinity becomes the largest number."""
        values = self._on_cells(found, flows) * sign
        if self.signal == "count":
            values = values.round().clamp_min(0) + 0.0  # adding zero turns -0.0 into 0.0
        elif self.signal == "ratio":
            values = values.exp()
        values = values.nan_to_num(torch.nan) if clip else values
        return self._finite(flows.value.where(flows.observed, values))

    def _on_cells(self, estimate: Tensor, flows: Flows) -> Tensor:
        """In the table's unit, and without the edges that only the model has."""
        return estimate[: len(flows.value)].to(flows.value) * self._unit

    def _finite(self, values: Tensor) -> Tensor:
        if not values.isfinite().all():
            raise InputError(
                f"{type(self.model).__name__} gave no finite value for "
                f"{int((~values.isfinite()).sum())} cells. Try another model, such as model=linear."
            )
        return values


def fit_model(
    flows: Flows,
    config: Config,
    source: ModelSource | None = None,
    *,
    report: Report = silent,
    folder: Path | None = None,
) -> TrainedModel:
    """Train on the observed cells. With a ``folder``, the run is logged there and can resume."""
    source = config.model if source is None else source
    with seeded(config.seed):
        check_flows(flows, config.signal)
        flows = additive(flows, config.signal)
        source = build_model(source) if config.trainer.devices == 1 else source
        rescales = isinstance(source, Imputer) and source.rescales
        unit = 1.0 if config.signal == "count" or rescales else _unit(flows)
        recipe = Recipe(source, _rescaled(flows, unit), config.signal, config.seed)
        resume = None
        if folder is not None:
            resume = checkpoint.ResumeFile(folder / RESUME_FILE, _fingerprint(flows, config))
        model = recipe.prepare(report)
        optimise(model, recipe, config.trainer, report, folder, resume)
    # A resumed run has drawn fewer random numbers by now, so start from a known state again.
    with seeded(config.seed):
        model.eval()
        model.finish()
        return TrainedModel(model, config.signal, Schema.of(flows), unit, _plain_arguments(model))


def load_model(
    path: PathLike, flows: Flows, source: ModelSource | None = None, *, report: Report = silent
) -> tuple[TrainedModel, list[str]]:
    """Restore a checkpoint for use on ``flows``, and say what matching their edges assumed."""
    with seeded(0):
        stored = checkpoint.read(path, "model")
        try:
            layout, signal, unit = Schema(**stored["layout"]), stored["signal"], stored["unit"]
            if signal not in SIGNALS:
                raise KeyError(signal)
            name, arguments, state = stored["model"], stored["arguments"], stored["state_dict"]
            unit = float(unit)
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise InputError(f"{path} is damaged: it lacks a part of a checkpoint.") from error
        check_flows(flows, signal)
        model = _our_model(name, arguments, path) if source is None else build_model(source)
        model.checkpoint_format = stored["version"]
        match = _match(model, layout, flows, signal)
        Recipe(model, _rescaled(match.flows, unit), signal, 0).prepare(report)
        try:
            if type(model).__name__ != name:
                raise TypeError(f"It is a {name}.")
            model.load_state_dict(state)
        except (RuntimeError, TypeError, AttributeError) as error:
            raise InputError(
                f"The model in {path} doesn't fit this {type(model).__name__}. "
                + " ".join(str(error).split())[:300]
            ) from error
        return TrainedModel(model, signal, layout, unit, arguments), match.notes


def _match(model: Imputer, layout: Schema, flows: Flows, signal: str) -> Match:
    flows = additive(flows, signal)
    return Match.unchanged(flows) if model.transfers else layout.match(flows, signal == "count")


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


def _rescaled(flows: Flows, unit: float) -> Flows:
    """A copy in the model's unit. Autograd can use it even if it was made in inference mode."""
    time = None if flows.time is None else flows.time.clone()
    ends, edge = flows.edge_index.clone(), flows.edge.clone()
    return replace(flows, edge_index=ends, edge=edge, value=flows.value / unit, time=time)


def _held_out_std(model: Imputer, flows: Flows) -> Tensor:
    """Each edge's root mean square error, drawn toward the overall one where it has few cells."""
    held = hold_out(flows, torch.Generator().manual_seed(0), 0.15, gap_length(flows))
    if not held.any():
        return flows.value.nanmean().abs().expand_as(flows.value)
    squares = (model.predict(flows.hide(held)).mean - flows.value)[held].square()
    total = torch.bincount(flows.edge[held], squares, flows.num_edges)
    count = torch.bincount(flows.edge[held], minlength=flows.num_edges)
    return ((total + squares.mean()) / (count + 1)).sqrt()[flows.edge]


def _fingerprint(flows: Flows, config: Config) -> str:
    trainer = config.trainer
    settings = config.model, config.seed, config.signal, trainer.steps, trainer.learning_rate
    digest = hashlib.sha256(repr(settings).encode())
    for part in (
        flows.edge_index,
        flows.edge,
        flows.time,
        flows.observed,
        flows.value.nan_to_num(),
    ):
        if part is not None:
            digest.update(part.numpy().tobytes())
    return digest.hexdigest()


def _plain_arguments(model: Imputer) -> dict[str, Any] | None:
    """The arguments that make ``model`` again, if it is ours and holds no module of the user's."""
    ours = getattr(models, type(model).__name__, None) is type(model)
    return model._arguments if ours and not isinstance(model, models.NetworkImputer) else None


def _our_model(name: Any, arguments: Any, path: PathLike) -> Imputer:
    """Only classes that ``torch_gtsp.models`` exports are made, and their arguments stay data."""
    kind = getattr(models, name) if name in models.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, Imputer) and isinstance(arguments, dict)):
        raise InputError(
            f"{path} holds a model ({name}) with code of your own in it, and a "
            "checkpoint never runs code. Name the model as you did for training, with model=."
        )
    check_arguments(kind, arguments, "model")
    return kind(**arguments)
