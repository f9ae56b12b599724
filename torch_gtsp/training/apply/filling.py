"""What ``gtsp impute`` and ``impute()`` share: from settings and flows to a trained model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import EdgeMean
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.apply.trained import TrainedModel, fit_model, load_model
from torch_gtsp.training.config.compose import PathLike, allow_imports, as_overrides, load_config
from torch_gtsp.training.config.instantiate import build_model, seeded

_ONLY_FOR_TRAIN = "dataset", "mask", "validation", "output_dir", "resume", "experiment", "sweep"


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
            stored = group == "trainer" or (group == "model" and "model" not in self._keys)
            if self.checkpoint is not None and stored:
                raise InputError(f"{key} can't be set: the checkpoint's model is already trained.")
        allow_imports(self.config_dir)
        self.config = load_config(self.overrides, self.config_dir)
        if self.module is None:
            with seeded(0):
                build_model(self.config.model)

    def model_for(
        self, flows: Flows, report: Report = silent, *, keep: bool = True
    ) -> tuple[TrainedModel, list[str]]:
        """A model trained on all observed cells, or the checkpoint's, and notes for the user.

        Unless the caller wants to ``keep`` the model, a table without gaps is not trained on.
        """
        if self.checkpoint is None and not keep and flows.observed.all():
            return fit_model(flows, self.config, EdgeMean()), []
        if self.checkpoint is None:
            return fit_model(flows, self.config, self.module, report=report), []
        named = self.config.model if "model" in self._keys else None
        source = named if self.module is None else self.module
        trained, notes = load_model(self.checkpoint, flows, source, report=report)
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
