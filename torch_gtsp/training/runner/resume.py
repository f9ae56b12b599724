"""Resuming a killed run, from a checkpoint of Lightning's or from a file of format 1."""

from __future__ import annotations

import copy
import hashlib
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.output import atomic_write
from torch_gtsp.inference import checkpoint
from torch_gtsp.inference.signals import additive
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import CHECKPOINT_FORMAT
from torch_gtsp.topology.convert import as_data
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.modules.imputation import METADATA_KEY

# The settings of a trainer that leave the result as it is.
_INCIDENTAL = "accelerator", "devices", "loggers", "log_every", "save_seconds", "max_time"
# A fingerprint of format 1 covers the model's settings as they were then.
_FORMAT_1_MODELS: dict[str, dict[str, Any]] = {
    "torch_gtsp.models.HodgePrior": {"rank": 12},
    "torch_gtsp.models.FilterNet": {
        "filters": ["polynomial", "coefficient", "subdivision"],
        "channels": 8,
        "blocks": 3,
        "degree": 2,
        "harmonic_weight": 0.05,
        "steps": 400,
        "learning_rate": 0.01,
    },
}


class SaveToResume(Callback):
    """Saves a checkpoint every so often, which only a run with the same data and settings loads."""

    def __init__(self, path: Path, graphs: Sequence[Flows], config: Config) -> None:
        self.path, self._graphs, self._config = path, graphs, config
        trainer = {
            k: v for k, v in config.trainer.items() if v is not None and k not in _INCIDENTAL
        }
        learning = config.loss, config.optimizer, config.scheduler, config.batch_size, trainer
        settings: Any = config.model, config.seed, config.signal, learning
        if not graphs:
            settings = *settings, config.dataset, config.mask, config.validation, config.split
        self._fingerprint = _digest(settings, graphs, features=True)
        self._saved_at, self._saving, self._ended = time.monotonic(), False, False

    def load(self) -> dict[str, Any] | None:
        """What an earlier run saved, if anything."""
        if not self.path.exists():
            return None
        advice = "Choose another output_dir, or start again with resume=false."
        try:
            saved = checkpoint.read(self.path, "resume")
        except InputError as error:
            raise InputError(
                f"Can't resume from {self.path}, which is damaged. {advice}"
            ) from error
        ours = self._format_1_fingerprints() if saved["version"] == 1 else [self._fingerprint]
        if saved.get("fingerprint") not in ours:
            raise InputError(
                f"{self.path.parent} holds an unfinished run with other data or settings. {advice}"
            )
        return saved

    def on_train_batch_end(self, trainer: Trainer, module: Any, *more: Any) -> None:
        # A run that resumed from here would skip the validation, or lose the gradients so far.
        if not (
            trainer.is_last_batch or trainer.should_stop or trainer.fit_loop._should_accumulate()
        ):
            self._save_if_due(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_last_batch and not trainer.should_stop:
            self._save_if_due(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._ended = True
        self._save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, content: dict[str, Any]) -> None:
        if self._saving:
            # The run has the training cells, so the file need not.
            content["state_dict"]._metadata[""].get(METADATA_KEY, {}).pop("flows", None)
            version = getattr(
                getattr(module, "model", None), "checkpoint_format", CHECKPOINT_FORMAT
            )
            content["format"], content["version"] = "torch_gtsp.resume", version
            content["fingerprint"], content["ended"] = self._fingerprint, self._ended

    def _save_if_due(self, trainer: Trainer) -> None:
        due = time.monotonic() - self._saved_at >= self._config.trainer["save_seconds"]
        if trainer.strategy.broadcast(due):
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        self._saving = True
        if trainer.is_global_zero:
            with atomic_write(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
            for logger in trainer.loggers:
                logger.save()
        else:
            trainer.save_checkpoint(self.path, weights_only=False)  # joins in, but writes nothing
        self._saved_at, self._saving = time.monotonic(), False

    def _format_1_fingerprints(self) -> Iterator[str]:
        config = self._config
        models, target = [config.model], (config.model or {}).get("_target_")
        if then := _FORMAT_1_MODELS.get(str(target)):
            # Each setting was either its default of that time, or what the command still says.
            now = {key: (config.model or {}).get(key, value) for key, value in then.items()}
            choices = [
                [now[key]] if now[key] == then[key] else [now[key], then[key]] for key in then
            ]
            chosen = (dict(zip(then, values, strict=True)) for values in product(*choices))
            models = [{"_target_": target, **model} for model in chosen]
        rest = config.seed, config.signal, config.trainer["steps"], config.trainer["learning_rate"]
        graphs = [additive(flows, config.signal) for flows in self._graphs]
        return (_digest((model, *rest), graphs, features=False) for model in models)


class ContinueFormat1(Callback):
    """Goes on from a file of format 1, which has a step and the states of the model and of Adam."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.saved = saved

    def load_into(self, model: Imputer) -> bool:
        """Give the prepared model the saved state, and say whether it fits."""
        untrained = copy.deepcopy(model.state_dict())
        own, model.checkpoint_format = model.checkpoint_format, 1
        try:
            model.load_state_dict(self.saved["model"])
        except (RuntimeError, KeyError, ValueError):
            model.checkpoint_format = own
            model.load_state_dict(untrained)
            warnings.warn(
                f"The unfinished run was saved by an earlier release, whose {type(model).__name__} "
                "had other parameters. Training starts again from the first step.",
                stacklevel=1,
            )
            return False
        model.checkpoint_format = own
        return True

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        step, loop = self.saved["step"], trainer.fit_loop.epoch_loop
        if not self.load_into(module.model):
            return
        self._load_moments(trainer.optimizers[0], module.model)
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
        loop.batch_progress.increment_by(step)
        loop._batches_that_stepped = step
        with warnings.catch_warnings(action="ignore"):  # that the optimiser has not stepped yet
            scheduler: Any = trainer.lr_scheduler_configs[0].scheduler
            for _ in range(step):
                scheduler.step()

    def _load_moments(self, optimizer: torch.optim.Optimizer, model: Imputer) -> None:
        state, (group,) = self.saved["optimizer"]["state"], self.saved["optimizer"]["param_groups"]
        parameters = list(model.parameters())
        if len(group["params"]) != len(parameters) or any(
            moments["exp_avg"].shape != parameters[at].shape for at, moments in state.items()
        ):
            warnings.warn(
                "The unfinished run was saved by an earlier release. Training goes on from its "
                "weights, with a new optimiser, since the saved one doesn't fit the model.",
                stacklevel=1,
            )
            return
        for at, moments in state.items():
            optimizer.state[parameters[at]] = {
                name: value if name == "step" else value.to(parameters[at])
                for name, value in moments.items()
            }


def _digest(settings: Any, graphs: Sequence[Flows], *, features: bool) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for flows in graphs:
        parts = [flows.edge_index, flows.edge, flows.time, flows.observed, flows.value.nan_to_num()]
        for columns in (flows.edge_features, flows.node_features) if features else ():
            parts += [] if columns is None else [columns.matrix.nan_to_num(torch.inf)]
        if flows.complex is not None and features:
            X = as_data(flows.complex)
            parts += [*X["boundaries"], *X["weights"].values()]
        for part in parts:
            if part is not None:
                digest.update(part.numpy().tobytes())
    return digest.hexdigest()
