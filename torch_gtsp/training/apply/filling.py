"""The one way from a table to a filled table, which the command and ``impute`` both take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import EdgeMean, Estimate
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.apply.trained import TrainedModel, load_model
from torch_gtsp.training.config.compose import PathLike, allow_imports, as_overrides, load_config
from torch_gtsp.training.config.instantiate import build_model, seeded
from torch_gtsp.training.config.overrides import OPEN_GROUPS
from torch_gtsp.training.fitting import fit_model

if TYPE_CHECKING:
    from torch_gtsp.data.tables import FilledTable, FlowTable

Say = Callable[[str], None]  # told each note for the user, as it arises

_ONLY_FOR_TRAIN = "dataset", "mask", "validation", "output_dir", "resume", "experiment", "sweep"


@dataclass(frozen=True)
class Filling:
    """A filled ``table``, its ``std`` if that was asked for, and what they were made from."""

    table: FilledTable
    std: FilledTable | None
    trained: TrainedModel
    estimate: Estimate


@dataclass
class Filler:
    """Checks its settings at once, before any table is read.

    Attributes:
        overrides: Settings in Hydra's grammar.
        config_dir: A folder with the user's own configs.
        checkpoint: A trained model to apply, instead of training one.
        module: A model to use instead of the config's.
    """

    overrides: Sequence[str]
    config_dir: PathLike | None = None
    checkpoint: PathLike | None = None
    module: torch.nn.Module | None = None

    def __post_init__(self) -> None:
        self._keys = {word.partition("=")[0].lstrip("+~") for word in self.overrides}
        for key in sorted(self._keys):
            group = key.partition(".")[0]
            if group in _ONLY_FOR_TRAIN:
                raise InputError(f"{key} is a setting of `gtsp train`. Filling uses every value.")
            stored = group in OPEN_GROUPS or (group == "model" and "model" not in self._keys)
            if self.checkpoint is not None and stored:
                raise InputError(f"{key} can't be set: the checkpoint's model is already trained.")
        allow_imports(self.config_dir)
        self.config = load_config(self.overrides, self.config_dir)
        self._model = self.module
        if self.module is None and (self.checkpoint is None or "model" in self._keys):
            with seeded(self.config.seed):
                self._model = build_model(self.config.model)

    def fill(
        self,
        table: FlowTable,
        say: Say,
        report: Report = silent,
        *,
        std: bool = False,
        keep: bool = False,
    ) -> Filling:
        """Fill the gaps of ``table``. ``keep`` is as for ``model_for``."""
        trained, estimate = self.estimate(table.flows, say, report, std=std, keep=keep)
        filled = table.filled(estimate.mean, counts=trained.signal == "count")
        deviations = None if estimate.std is None else table.with_values(estimate.std)
        return Filling(filled, deviations, trained, estimate)

    def estimate(
        self,
        flows: Flows,
        say: Say,
        report: Report = silent,
        *,
        std: bool = False,
        keep: bool = False,
    ) -> tuple[TrainedModel, Estimate]:
        """A model for ``flows``, and its value for each cell."""
        flows.grid  # noqa: B018 (made now, it is shared by the copies that fit and predict make)
        trained, notes = self.model_for(flows, report, keep=keep)
        for note in notes:
            say(note)
        estimate = trained.predict(flows, std=std)
        for line in trained.describe():
            say(line)
        return trained, estimate

    def model_for(
        self, flows: Flows, report: Report = silent, *, keep: bool = True
    ) -> tuple[TrainedModel, list[str]]:
        """A model trained on all observed cells, or the checkpoint's, and notes for the user.

        Unless the caller wants to ``keep`` the model, a table without gaps is not trained on.
        """
        if self.checkpoint is None and not keep and flows.observed.all():
            return fit_model(flows, self.config, EdgeMean()), []
        if self.checkpoint is None:
            return fit_model(
                flows, self.config, self._model, report=report, transductive=not keep
            ), []
        trained, notes = load_model(self.checkpoint, flows, self._model, report=report)
        if "signal" in self._keys and trained.signal != self.config.signal:
            raise InputError(
                f"The model in {self.checkpoint} was not trained with signal={self.config.signal}."
            )
        return trained, notes


def filler_for(overrides: dict[str, Any], checkpoint: PathLike | None) -> Filler:
    """The filler for settings that were given as keyword arguments."""
    config_dir = overrides.pop("config_dir", None)
    if isinstance(kind := overrides.get("model"), type):
        raise TypeError(f"model must be a name or an instance, such as {kind.__name__}().")
    module = overrides.pop("model") if isinstance(overrides.get("model"), torch.nn.Module) else None
    return Filler(as_overrides(overrides), config_dir, checkpoint, module)


def read_for_filling(
    source: Any, every: str | float | None, options: Mapping[str, Any]
) -> FlowTable:
    """Read a table, and with ``every`` put it on a regular grid of times."""
    from torch_gtsp.data.tables import read_table

    table = read_table(source, **options)
    return table if every is None else table.every(every)
