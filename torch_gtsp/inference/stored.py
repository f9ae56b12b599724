"""A checkpoint's model, made again for a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_gtsp import models
from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.output import PathLike
from torch_gtsp.inference.arguments import arguments_of, check_arguments, check_same
from torch_gtsp.inference.matching import Schema
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.signals import SIGNALS, check_flows
from torch_gtsp.inference.trained import TrainedModel
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import Report

_FORECAST_CONTEXT = 4  # times a gap's, since a forecast learns its profile from the table itself


class StoredModel:
    """The model that a checkpoint describes. It has no parameters until it meets a table.

    Args:
        stored: What the checkpoint holds.
        model: A model of the user's, which a checkpoint can't make.
        name: What to call the checkpoint in a message.
    """

    def __init__(
        self, stored: Mapping[str, Any], model: Imputer | None, name: PathLike = "The checkpoint"
    ) -> None:
        try:
            layout, signal = Schema(**stored["layout"]), stored["signal"]
            kind, arguments, unit = stored["model"], stored["arguments"], float(stored["unit"])
            if signal not in SIGNALS:
                raise KeyError(signal)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{name} is damaged: it lacks a part of a checkpoint.") from error
        with seeded(0):
            model = _our_model(kind, arguments, name) if model is None else model
        if type(model).__name__ != kind:
            raise InputError(f"{name} doesn't fit this {type(model).__name__}. It holds a {kind}.")
        check_same(arguments or {}, model.arguments, name)
        model._made_from = stored.get("config")
        model.checkpoint_format = stored["version"]
        model.screens &= stored["version"] > 1  # format 1 was fitted to every reading
        model.transfers = bool(stored.get("transfers", model.transfers))
        self.model, self.signal, self._stored, self._name = model, signal, stored, name
        self.notes: list[str] = []
        self.registers: list[str] = stored.get("registers", [])
        self._trained = TrainedModel(
            model, signal, layout, unit, arguments, stored.get("span", []), self.registers
        )

    def context(self, flows: Flows) -> Tensor | None:
        """The cells that are near enough to a gap to matter, if there are others."""
        steps, times = self._stored.get("context"), flows.grid.times
        # The table that it was trained on is filled as it was then.
        if not steps or flows.observed.all() or self._stored["span"] == times[[0, -1]].tolist():
            return None
        gaps, readings = flows.grid.step[~flows.observed], flows.grid.step[flows.observed]
        if len(readings) and gaps.max() > readings.max():
            steps *= _FORECAST_CONTEXT
        near = (flows.grid.step >= gaps.min() - steps) & (flows.grid.step <= gaps.max() + steps)
        return None if near.all() else near

    def prepared(self, graphs: Sequence[Flows]) -> TrainedModel:
        """The model with its parameters made for ``graphs``, and ready for its state."""
        for flows in graphs:
            check_flows(flows, self.signal)
        self._trained._prepare(graphs, 0)
        return self._trained

    def ready_for(
        self, flows: Flows | Sequence[Flows], report: Report, transductive: bool
    ) -> tuple[TrainedModel, list[str]]:
        """The model with its state, and what matching its edges to those of ``flows`` assumed."""
        if not isinstance(flows, Flows):
            raise InputError("A checkpoint is loaded for one Flows, not for a list of them.")
        self.model.report = report
        trained = self.prepared([flows])
        try:
            with seeded(0):
                self.model.load_state_dict(self._stored.get("state_dict", {}))
        except (RuntimeError, TypeError, AttributeError) as error:
            raise InputError(
                f"The model in {self._name} doesn't fit this {type(self.model).__name__}. "
                + " ".join(str(error).split())[:300]
            ) from error
        check_same(self._stored.get("attributes", {}), arguments_of(self.model), self._name)
        return trained, self.notes + trained._inputs(flows).notes


def _our_model(name: Any, arguments: Any, path: PathLike) -> Imputer:
    """Only classes that ``torch_gtsp.models`` exports are made, and their arguments stay data."""
    kind = getattr(models, name) if name in models.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, Imputer) and isinstance(arguments, dict)):
        raise InputError(
            f"{path} holds a model ({name}) with code of your own in it, and a "
            "checkpoint never runs code. Give the run's folder, or name the model with model=."
        )
    check_arguments(kind, arguments, "model")
    return kind(**arguments)
