"""Running Lightning's trainer without its noise, and without a trace in the caller's process."""

from __future__ import annotations

import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from torch_gtsp.data import InputError
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import Report
from torch_gtsp.training.apply.checkpoint import ResumeFile
from torch_gtsp.training.config.compose import TrainerConfig
from torch_gtsp.training.config.instantiate import Recipe
from torch_gtsp.training.quiet import LIGHTNING_LOGGERS, silence_lightning

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


def optimise(
    model: Imputer,
    recipe: Recipe,
    config: TrainerConfig,
    report: Report,
    folder: Path | None,
    resume: ResumeFile | None,
) -> None:
    """Take the optimiser steps of a prepared model. Logs go to ``folder``, if there is one."""
    steps = model.steps if config.steps is None else config.steps
    learns = type(model).loss is not Imputer.loss and model.steps > 0
    if not (learns and steps and any(p.requires_grad for p in model.parameters())):
        return
    model.steps = steps
    saved = None if resume is None else resume.load()
    if saved is not None:
        report(f"Resuming after step {saved['step']} of {steps}", 1.0)
        if saved["step"] >= steps:
            model.load_state_dict(saved["model"])
            return
    with _contained():
        # Lightning takes seconds to import, which models that don't train are spared.
        from torch_gtsp.training.module import DrawDataModule, ImputerModule, Schedule

        peak = config.learning_rate or model.learning_rate
        schedule = Schedule(0 if saved is None else saved["step"], steps, peak)
        module = ImputerModule(model, recipe, schedule, config, report, resume, saved)
        trainer = _trainer(config, folder)
        with _usual_signals(trainer):
            trainer.fit(module, datamodule=DrawDataModule(recipe.seed, schedule))


def _trainer(config: TrainerConfig, folder: Path | None) -> Trainer:
    from lightning.fabric.plugins.environments.lightning import LightningEnvironment
    from lightning.pytorch import Trainer
    from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
    from lightning.pytorch.strategies import DDPStrategy

    if config.accelerator == "gpu" and torch.cuda.device_count() < config.devices:
        raise InputError(
            f"trainer asks for {config.devices} GPU, but PyTorch sees "
            f"{torch.cuda.device_count()}. Use trainer=cpu."
        )
    names = [] if folder is None else config.loggers
    if "tensorboard" in names and find_spec("tensorboard") is None:
        raise InputError("TensorBoard is missing. In the project's folder: pip install '.[sweeps]'")
    kinds = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
    strategy: DDPStrategy | str = "auto"
    if config.devices > 1:
        # Spawning runs only the loop again. The default would rerun the command, sweep and all.
        strategy = DDPStrategy(start_method="spawn", find_unused_parameters=True)
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
        os.environ["MASTER_ADDR"] = "127.0.0.1"
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    return Trainer(
        accelerator="cuda" if config.accelerator == "gpu" else "cpu",
        devices=config.devices,
        strategy=strategy,
        # Inside a Slurm job, Lightning would otherwise expect one task for each device.
        plugins=[LightningEnvironment()],
        logger=[kinds[name](f"{folder}/logs", name=name) for name in names] or False,
        max_epochs=1,
        use_distributed_sampler=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


@contextmanager
def _contained() -> Iterator[None]:
    """Undo what Lightning does to the environment, and what silences it."""
    environment = dict(os.environ)
    with warnings.catch_warnings(action="ignore"):
        import_module("lightning.pytorch")  # which sets the levels of its loggers
    levels = {logger: logger.level for logger in map(logging.getLogger, LIGHTNING_LOGGERS)}
    try:
        with warnings.catch_warnings():
            silence_lightning()
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


@contextmanager
def _usual_signals(trainer: Trainer) -> Iterator[None]:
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
