"""What ``gtsp train``, ``fit`` and ``impute`` add to Lightning's loop."""

from __future__ import annotations

import atexit
import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from torch_gtsp.models.base import Report
from torch_gtsp.training.config.instantiate import build
from torch_gtsp.training.modules.sampling import step_seed
from torch_gtsp.training.quiet import silence_lightning

_OTHER_STREAM = 0x9E3779B9  # sets the global generator apart from the one that draws the cells


class SetFactories(Callback):
    """Sets the optimiser and the like in each process, as Hydra 1.4's partials don't pickle."""

    def __init__(self, configs: dict[str, dict[str, Any]]) -> None:
        self.configs = configs

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        for name, config in self.configs.items():
            setattr(module, name, build(config, name))


class Progress(Callback):
    """Reports the share of the steps that are done."""

    def __init__(self, report: Report) -> None:
        self.report = report

    def on_train_batch_end(self, trainer: Trainer, module: Any, *more: Any) -> None:
        if trainer.is_global_zero:
            self.report("Training", min(trainer.global_step / max(_steps(trainer, module), 1), 1))


class SeedEachStep(Callback):
    """Makes dropout repeatable from any step on, by seeding the global generator before each."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, module: Any, *more: Any) -> None:
        seed = step_seed(self.seed, trainer.global_rank, trainer.fit_loop.total_batch_idx)
        on_cpu = module.device.type == "cpu"
        (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(seed ^ _OTHER_STREAM)


class LossLog(Callback):
    """Logs a row every so many steps, and after the last.

    It has ``train/loss``, the mean ``loss`` since the row before, and the ``learning_rate``.
    """

    def __init__(self) -> None:
        self._losses: list[float] = []
        self._rate = 0.0

    def on_before_backward(self, trainer: Trainer, module: Any, loss: torch.Tensor) -> None:
        self._losses.append(loss.item() * trainer.accumulate_grad_batches)
        self._rate = trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_batch_end(self, trainer: Trainer, module: Any, *more: Any) -> None:
        step, losses = trainer.global_step, self._losses
        trainer.should_stop |= step >= _steps(trainer, module)  # then Lightning writes the row
        if losses and (trainer.should_stop or step % max(trainer.log_every_n_steps, 1) == 0):  # type: ignore[attr-defined]
            row = {"loss": sum(losses) / len(losses), "learning_rate": self._rate}
            if not getattr(module, "logs_each_loss", True):
                row["train/loss"] = losses[-1]
            # Lightning numbers a row by the steps before it, unless it is told otherwise.
            module.log_dict({**row, "step": float(step)}, batch_size=1)
            self._losses = []


class QuietProcesses(Callback):
    """Keeps the processes that training spawns as quiet as the first, from start to exit."""

    def __reduce__(self) -> tuple[Any, tuple[()]]:
        return _in_new_process, ()

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.world_size > 1:
            atexit.register(_leave_group)


def _steps(trainer: Trainer, module: Any) -> float:
    """The length of training: the module's ``steps`` if it has them, and else the trainer's."""
    steps: float = getattr(module, "steps", None) or trainer.estimated_stepping_batches
    return steps


def _in_new_process() -> QuietProcesses:
    silence_lightning()
    return QuietProcesses()


def _leave_group() -> None:
    """Stop Gloo's threads before the interpreter does: one that wants the GIL later aborts."""
    time.sleep(0.5)  # hands them the GIL, to free the tensors of the last exchange
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
