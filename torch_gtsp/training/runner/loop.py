"""Running a Lightning module and its data under the trainer of the settings."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ModelSummary, ProgressBar
from torch.multiprocessing.spawn import ProcessRaisedException

from torch_gtsp.data import Flows, InputError
from torch_gtsp.inference.checkpoint import RESUME_FILE
from torch_gtsp.inference.divergence import TrainingDivergedError
from torch_gtsp.models.base import Report
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build
from torch_gtsp.training.runner.callbacks import (
    LossLog,
    Progress,
    QuietProcesses,
    SeedEachStep,
    SetFactories,
)
from torch_gtsp.training.runner.resume import ContinueFormat1, SaveToResume
from torch_gtsp.training.runner.trainer import listed

_FOLDER_KEYS = "save_dir", "dirpath"  # where Lightning's loggers and callbacks write
_OFF_UNLESS_GIVEN = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


class Loop:
    """The optimiser steps of one run. Logs and the file to resume from go to ``folder``."""

    def __init__(self, config: Config, report: Report, folder: Path | None) -> None:
        self.config, self.report, self.folder = config, report, folder

    def train(
        self,
        module: LightningModule,
        data: LightningDataModule,
        monitor: str | None = None,
        *,
        tables: Sequence[Flows] = (),
        prepare: Callable[[], None] = lambda: None,
    ) -> None:
        """Train ``module``, or take up its training where an earlier run stopped.

        Args:
            module: Any Lightning module. The config's loss, optimiser and scheduler are set as its
                attributes ``loss``, ``optimizer`` and ``scheduler``.
            data: Its data.
            monitor: The validation metric to follow. With ``None``, validation is skipped.
            tables: The flows that it learns from. A run resumes only on the same ones.
            prepare: Makes the module's parameters, if that is left to its ``setup``.
        """
        config = self.config
        callbacks: list[Callback] = [SeedEachStep(config.seed), Progress(self.report)]
        if config.loss or config.optimizer or config.scheduler:
            callbacks.append(self._set_parts(module))
        if config.distributed:
            callbacks.append(QuietProcesses())
        saved = path = None
        if self.folder is not None:
            saving = SaveToResume(self.folder / RESUME_FILE, tables, config)
            saved, callbacks = saving.load(), [*callbacks, LossLog(), saving]
        if saved is not None:
            self.report(f"Resuming after step {saved.get('step', saved.get('global_step'))}", 1.0)
            if saved["version"] == 1:
                callbacks.append(ContinueFormat1(saved))
            else:
                path = saving.path
        self._trainer = trainer = self._make_trainer(callbacks, monitor)
        if saved is not None and saved.get("ended"):
            prepare()
            module.load_state_dict(saved["state_dict"])
        else:
            with _usual_errors(trainer):
                trainer.fit(module, datamodule=data, ckpt_path=path)
        best = trainer.checkpoint_callback
        if isinstance(best, ModelCheckpoint) and best.monitor and best.best_model_path:
            stored = trainer.strategy.load_checkpoint(best.best_model_path)
            module.load_state_dict(stored["state_dict"])
        self._steps = trainer.global_step or (saved or {}).get("global_step", 0)

    def log(self, scores: Mapping[str, float]) -> None:
        """Add a last row to the logs."""
        for logger in self._trainer.loggers:
            logger.log_metrics(dict(scores), self._steps)
            logger.finalize("success")

    def _set_parts(self, module: LightningModule) -> Callback:
        """Set the config's loss, and return the callback that sets its optimiser and scheduler."""
        factories = {}
        for name in ("loss", "optimizer", "scheduler"):
            if (node := getattr(self.config, name)) is not None:
                part = build(node, name)  # now, so that a mistake is found before processes start
                if node.get("_partial_"):
                    factories[name] = node
                else:
                    setattr(module, name, part)
        return SetFactories(factories)

    def _make_trainer(self, ours: list[Callback], monitor: str | None) -> Trainer:
        config, folder = self.config, self.folder or Path()
        settings = {key: value for key, value in config.trainer.items() if value is not None}
        built = {}
        for key, group in (("callbacks", config.callbacks), ("logger", config.logger)):
            nodes = listed(settings.get(key)) + listed(group)
            built[key] = [build(_inside(folder, node), key) for node in nodes]
        if built["logger"] and settings.get("logger") is not False:
            settings["logger"] = built["logger"]
        for key, kind in _OFF_UNLESS_GIVEN.items():
            settings.setdefault(key, any(isinstance(each, kind) for each in built["callbacks"]))
        if monitor is None:
            settings["limit_val_batches"] = 0
        if self.folder is None:
            settings["loggers"] = []
        # Under Slurm, Lightning resumes from any hpc_ckpt in this folder, so it is one of our own.
        settings.setdefault(
            "default_root_dir", str(folder / ("logs" if self.folder else "gtsp_logs"))
        )
        settings.setdefault("num_sanity_val_steps", 0)
        settings["callbacks"] = [*built["callbacks"], *ours]
        if config.distributed and settings.get("num_nodes", 1) == 1:
            os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
            os.environ["MASTER_ADDR"] = "127.0.0.1"
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        objects = {key: settings.pop(key) for key in ("callbacks", "logger") if key in settings}
        trainer: Trainer = build(settings, "trainer", **objects)
        return trainer


def _inside(folder: Path, node: Any) -> Any:
    """The config of a logger or a callback, with its relative folders under the run's."""
    if not (isinstance(node, Mapping) and "_target_" in node):
        raise InputError(f"A logger or a callback must be a config with a _target_, not {node!r}.")
    return {**node, **{key: str(folder / node[key]) for key in _FOLDER_KEYS if node.get(key)}}


@contextmanager
def _usual_errors(trainer: Trainer) -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting and ignoring the next one, and SIGTERM by status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None
        raise
    except ProcessRaisedException as error:  # of which only the text comes back
        _, diverged, message = str(error).rpartition(f"{TrainingDivergedError.__name__}: ")
        if diverged:
            raise TrainingDivergedError(message.strip()) from error
        raise
