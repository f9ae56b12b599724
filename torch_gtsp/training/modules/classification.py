"""The Lightning module that classifies graphs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from torch_gtsp.inference.divergence import TrainingDivergedError
from torch_gtsp.training.modules.optimizing import optimizer_and_scheduler

_LEARNING_RATE = 0.005


class ClassificationModule(LightningModule):
    """Trains a network on PyG batches, whose ``y`` is the class of each graph.

    It logs ``train/loss``, and the share misclassified as ``val/error`` and ``test/error``.

    Args:
        model: Gives the logits, as ``model(batch)`` or as ``model(batch.x, batch.complex)``.
        loss: A function of the logits and the classes. The default is the cross entropy.
        optimizer: As for ``ImputationModule``.
        scheduler: As for ``ImputationModule``.
        learning_rate: By default the optimiser's, if it was given one, and else 0.005.
        metrics: More metrics of ``(logits, classes)``, logged as ``val/NAME`` and ``test/NAME``.
    """

    def __init__(
        self,
        model: torch.nn.Module,
        *,
        loss: Callable[..., Tensor] | None = None,
        optimizer: Callable[..., Any] | None = None,
        scheduler: Callable[..., Any] | None = None,
        learning_rate: float | None = None,
        metrics: Mapping[str, Metric] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.loss, self.learning_rate = model, loss, learning_rate
        self.optimizer, self.scheduler = optimizer, scheduler
        self.metrics = MetricCollection(dict(metrics or {}), compute_groups=False)
        arguments = inspect.signature(model.forward).parameters.values()
        self._takes_parts = sum(each.default is each.empty for each in arguments) > 1

    def forward(self, batch: Any) -> Any:
        return self.model(batch.x, batch.complex) if self._takes_parts else self.model(batch)

    def training_step(self, batch: Any) -> Tensor:
        loss = (self.loss or torch.nn.functional.cross_entropy)(self(batch), batch.y)
        if not loss.isfinite():
            raise TrainingDivergedError("Training diverged. Try a lower trainer.learning_rate.")
        self.log("train/loss", loss.detach(), batch_size=len(batch.y))
        return loss

    def validation_step(self, batch: Any) -> None:
        self._score(batch, "val")

    def test_step(self, batch: Any) -> None:
        self._score(batch, "test")

    def configure_optimizers(self) -> Any:
        steps = int(self.trainer.estimated_stepping_batches)
        return optimizer_and_scheduler(self, steps, _LEARNING_RATE)

    def _score(self, batch: Any, stage: str) -> None:
        logits = self(batch)
        self.metrics.update(logits, batch.y)
        error = (logits.argmax(1) != batch.y).float().mean()
        for name, score in [("error", error), *self.metrics.items()]:
            self.log(f"{stage}/{name}", score, batch_size=len(logits), sync_dist=True)
