"""The Lightning module and data module, through which any model is trained."""

from __future__ import annotations

import atexit
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor

from torch_gtsp.data import InputError
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import Report
from torch_gtsp.training.apply.checkpoint import ResumeFile
from torch_gtsp.training.config.compose import TrainerConfig
from torch_gtsp.training.config.instantiate import Recipe, TrainingDivergedError
from torch_gtsp.training.quiet import silence_lightning

_WARM_UP = 0.05


@dataclass(frozen=True)
class Schedule:
    """Steps ``start`` to ``steps``, under a short warm-up and a cosine decay."""

    start: int
    steps: int
    peak: float

    def learning_rate(self, step: int) -> float:
        warm = min((step + 1) / math.ceil(_WARM_UP * self.steps), 1)
        return self.peak * warm * (1 + math.cos(math.pi * step / self.steps)) / 2


class DrawDataModule(LightningDataModule):
    """Gives each step the seed with which the model draws from its training cells.

    The seed depends on the run's seed, the step and the process alone. So processes draw
    different cells, and a resumed run draws what an unbroken one would have.
    """

    def __init__(self, seed: int, schedule: Schedule) -> None:
        super().__init__()
        self.seed, self.schedule = seed, schedule

    def train_dataloader(self) -> list[int]:
        rank = 0 if self.trainer is None else self.trainer.global_rank
        seeds = np.random.SeedSequence([self.seed, rank]).generate_state(self.schedule.steps)
        return [int(seed) for seed in seeds[self.schedule.start :]]


class ImputerModule(LightningModule):
    """Takes Adam steps on a model's loss, and logs, reports and saves as it goes."""

    def __init__(
        self,
        model: Imputer,
        recipe: Recipe,
        schedule: Schedule,
        config: TrainerConfig,
        report: Report,
        resume: ResumeFile | None,
        saved: dict[str, Any] | None,
    ) -> None:
        super().__init__()
        self.model, self.recipe, self.schedule, self.config = model, recipe, schedule, config
        self.report, self.resume, self.saved = report, resume, saved

    def __getstate__(self) -> dict[str, Any]:
        # A prepared model may hold factorisations, which don't pickle. Each process makes its own.
        return {**super().__getstate__(), "_modules": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        silence_lightning()  # the first of our code that a new process runs
        super().__setstate__(state)  # type: ignore[no-untyped-call]

    def setup(self, stage: str) -> None:
        if "model" not in self._modules:
            self.model = self.recipe.prepare()
        if self.saved is not None:
            self.model.load_state_dict(self.saved["model"])
        self.model.train()
        self._saved_at = time.monotonic()
        self._losses: list[float] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.model.parameters(), self.schedule.peak, foreach=True)
        if self.saved is not None:
            optimizer.load_state_dict(self.saved["optimizer"])
        return optimizer

    def on_fit_start(self) -> None:
        if self.trainer.world_size > 1:
            atexit.register(_leave_group)

    def on_train_batch_start(self, batch: int, batch_idx: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.schedule.learning_rate(self.schedule.start + batch_idx)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        step = self.schedule.start + batch_idx
        # Dropout draws from the global generator, which has to be as repeatable as the model's.
        seed_global = torch.default_generator.manual_seed
        (seed_global if self.device.type == "cpu" else torch.manual_seed)(batch ^ 0x9E3779B9)
        loss = self.model.loss(step, torch.Generator().manual_seed(batch))
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            came = f"shape {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise InputError(f"{type(self.model).__name__}.loss must be one number, but is {came}.")
        self._losses.append(loss.item())
        if not math.isfinite(self._losses[-1]):
            raise TrainingDivergedError(
                f"Training diverged: the loss is {self._losses[-1]} at step {step + 1}. "
                f"Try a trainer.learning_rate below {self.schedule.peak:g}."
            )
        return loss if loss.requires_grad else loss + 0 * next(self.model.parameters()).sum()

    def on_train_batch_end(self, outputs: Any, batch: int, batch_idx: int) -> None:
        done = self.schedule.start + batch_idx + 1
        last = done == self.schedule.steps
        if done % self.config.log_every == 0 or last:
            loss, self._losses = sum(self._losses) / len(self._losses), []
            rate = self.schedule.learning_rate(done - 1)
            for logger in self.loggers:
                logger.log_metrics({"loss": loss, "learning_rate": rate}, step=done)
        if not self.trainer.is_global_zero:
            return
        if self.resume and (last or time.monotonic() - self._saved_at >= self.config.save_seconds):
            self.resume.save(done, self.model, self.trainer.optimizers[0])
            for logger in self.loggers:
                logger.save()
            self._saved_at = time.monotonic()
        self.report("Training", done / self.schedule.steps)


def _leave_group() -> None:
    """Stop Gloo's threads before the interpreter does: one that wants the GIL later aborts."""
    time.sleep(0.5)  # hands them the GIL, to free the tensors of the last exchange
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
