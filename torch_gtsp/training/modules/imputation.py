"""The Lightning module, through which any model is trained."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric, MetricCollection

from torch_gtsp.data import Flows, InputError
from torch_gtsp.inference.checkpoint import flows_as_data, flows_from_data
from torch_gtsp.inference.divergence import TrainingDivergedError, is_divergence
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.stored import StoredModel
from torch_gtsp.inference.trained import TrainedModel, prepare_model
from torch_gtsp.models import Estimate, HodgePrior, Imputer
from torch_gtsp.models.batched import takes_batches
from torch_gtsp.models.schedule import WarmupCosine
from torch_gtsp.training.config.instantiate import build_model
from torch_gtsp.training.modules.flow_data import FlowDataModule, HeldOut
from torch_gtsp.training.modules.losses import loss_on_batch, loss_on_table
from torch_gtsp.training.modules.metrics import RelativeSquaredError
from torch_gtsp.training.modules.optimizing import optimizer_and_scheduler

METADATA_KEY = "torch_gtsp"
_UNLIMITED_EPOCHS = -1, 1000  # Lightning puts 1,000 in place of no limit


class ImputationModule(LightningModule):
    """Trains, validates, tests and applies a model that fills gaps, with a ``FlowDataModule``.

    It logs ``train/loss``, ``val/error`` and ``test/error``. Training lasts for the trainer's
    ``max_steps`` or ``max_epochs``, or without either for the model's own ``steps``. Prediction
    gives an ``Estimate`` for each graph.

    A model makes its parameters from the training cells, so a checkpoint holds those too.
    ``load_from_checkpoint`` needs ``model=`` only for a model of your own. The other arguments
    are not stored.

    Args:
        model: A ``torch_gtsp.models.Imputer``, or any module that takes ``(x, X)`` as
            ``NetworkImputer`` describes. The default is ``HodgePrior()``.
        loss: In place of the model's own. ``loss(prediction, target)`` is given the hidden cells.
            ``loss(prediction, target, X)``, such as ``HodgeLearningLoss``, is given whole signals,
            ``[edges, steps]``, with NaN in the rest of the target. Both are on a common scale.
        optimizer: Makes the optimiser from the parameters. The default is Adam.
        scheduler: Makes the scheduler from the optimiser. One that lacks ``total_steps`` or
            ``T_max`` is given the length of training. It steps with the optimiser, unless it
            returns Lightning's dictionary, or is ``ReduceLROnPlateau``, which follows
            ``val/error``. The default is ``WarmupCosine``.
        learning_rate: By default the optimiser's, if it was given one, and else the model's.
        metrics: More metrics of ``(estimate, truth)``, logged as ``val/NAME`` and ``test/NAME``.

    Examples:
        >>> from functools import partial
        >>> from torch_gtsp.models import FilterNet
        >>> module = ImputationModule(FilterNet(), optimizer=partial(torch.optim.SGD, lr=0.1))
    """

    def __init__(
        self,
        model: torch.nn.Module | None = None,
        *,
        loss: torch.nn.Module | Callable[..., Tensor] | None = None,
        optimizer: Callable[[Iterable[Any]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        learning_rate: float | None = None,
        metrics: Mapping[str, Metric] | None = None,
    ) -> None:
        super().__init__()
        for name, given in {"optimizer": optimizer, "scheduler": scheduler}.items():
            if given is not None and not callable(given):
                raise TypeError(
                    f"{name} must be a class or a function that makes one, such as a "
                    f"functools.partial, but is {type(given).__name__}."
                )
        self.model: Imputer = HodgePrior() if model is None else build_model(model)
        self.loss, self.optimizer, self.scheduler = loss, optimizer, scheduler
        self.learning_rate = learning_rate
        scores = MetricCollection(
            {"error": RelativeSquaredError(), **(metrics or {})}, compute_groups=False
        )
        self.val_metrics, self.test_metrics = scores.clone("val/"), scores.clone("test/")
        self._model_is_given = model is not None
        self._trained: TrainedModel | None = None
        self._graphs: Sequence[Flows] = ()  # the training cells for which the model is prepared
        self._seed, self._own_steps, self._learns, self._finished = 0, 0, True, False
        self._limit: int | None = None  # the trainer's number of steps
        self._unfinished: dict[str, Any] | None = None
        self._failure = ""
        self.logs_each_loss = True  # which takes longer than a small model's step

    @property
    def steps(self) -> int:
        """How many optimiser steps training takes, as far as is known yet."""
        return self.model.steps

    def trained(self) -> TrainedModel:
        """The model as ``fit`` returns it, to fill other tables or to save for ``gtsp impute``."""
        if self._trained is None:
            self._prepare(self._data())
        assert self._trained is not None
        if not self._finished:
            self._trained._finish(self._seed)
            self._finished = True
        return self._trained

    def forward(self, flows: Flows, *, std: bool = False) -> Estimate:
        """Fill ``flows``, as ``TrainedModel.predict`` does."""
        with torch.autocast(self.device.type, enabled=False):
            return self.trained().predict(flows, std=std)

    def inputs(self, flows: Flows) -> Flows:
        """``flows`` as the model sees them: with its edges, in its unit."""
        if self._trained is None:
            self._prepare(self._data())
        assert self._trained is not None
        return self._trained._inputs(flows).flows

    def setup(self, stage: str) -> None:
        if stage == "fit":
            if (data := self._data()).training is not self._graphs:
                self._prepare(data)
            self.model.train()

    def configure_callbacks(self) -> list[Callback]:
        # The search for a learning rate drops all callbacks, and so is free to overshoot.
        present = any(isinstance(c, _StoppingRules) for c in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if present else [_StoppingRules()]

    def configure_optimizers(self) -> Any:
        parameters = [p for p in self.parameters() if p.requires_grad]
        has_loss = self.loss is not None or type(self.model).loss is not Imputer.loss
        self._learns = bool(parameters and self._own_steps and has_loss)
        if not self._learns:
            return None
        trainer, self._limit = self.trainer, None
        if trainer.max_steps != -1 or trainer.max_epochs not in _UNLIMITED_EPOCHS:
            self._limit = max(int(trainer.estimated_stepping_batches), 1)
        self.model.steps = self._limit or self._own_steps
        return optimizer_and_scheduler(self, self.model.steps, self.model.learning_rate)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if isinstance(scheduler, WarmupCosine):
            scheduler.total_steps = max(self.model.steps, 1)
        super().lr_scheduler_step(scheduler, metric)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if not self._learns:
            self.trainer.should_stop = True
            return None
        self._finished, self._failure = False, ""
        try:
            if self.model.mixed_precision:
                loss = self._loss(batch)
            else:
                with torch.autocast(self.device.type, enabled=False):
                    loss = self._loss(batch)
        except Exception as error:
            if not is_divergence(error):
                raise
            loss, self._failure = torch.tensor(torch.nan), f" ({error})"
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            came = f"shape {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            name = f"{type(self.model).__name__}.loss" if self.loss is None else "The loss"
            raise InputError(f"{name} must be one number, but is {came}.")
        self._update_steps()
        if self.logs_each_loss:
            self.log("train/loss", loss.detach(), prog_bar=True, batch_size=1)
        if loss.requires_grad:
            return loss
        return loss + 0 * next(p for p in self.parameters() if p.requires_grad).sum()

    def on_train_end(self) -> None:
        self.trained()

    def on_validation_start(self) -> None:
        # A model predicts only once it is finished, but training must go on from where it was.
        finishes = type(self.model).finish is not Imputer.finish
        if self.trainer.state.fn == "fit" and finishes and not self._finished:
            self._unfinished = copy.deepcopy(self.model.state_dict())

    def validation_step(self, batch: HeldOut, batch_idx: int) -> None:
        self._score(batch, self.val_metrics)

    def on_validation_epoch_end(self) -> None:
        if self._unfinished is not None:
            with torch.inference_mode(False):
                self.model.load_state_dict(self._unfinished)
            self._unfinished, self._finished = None, False
        self._log_scores(self.val_metrics)

    def test_step(self, batch: HeldOut, batch_idx: int) -> None:
        self._score(batch, self.test_metrics)

    def on_test_epoch_end(self) -> None:
        self._log_scores(self.test_metrics)

    def predict_step(self, batch: HeldOut, batch_idx: int) -> Estimate:
        estimate: Estimate = self(batch.given)
        return estimate

    def _data(self) -> FlowDataModule:
        data = getattr(self._trainer, "datamodule", None)
        if not isinstance(data, FlowDataModule):
            raise InputError(
                "ImputationModule makes its model from the data, so it needs a FlowDataModule: "
                "trainer.fit(module, datamodule=data)."
            )
        return data

    def _prepare(self, data: FlowDataModule) -> None:
        """Make the model for these training cells. What it has already learned is kept."""
        if self._trained is None:
            trained = prepare_model(self.model, data.training, data.signal, data.seed)
            self._set_trained(trained, data.training, data.seed)
        elif data.signal != self._trained.signal:
            raise InputError(
                f"The model was made for signal={self._trained.signal}, not for {data.signal}."
            )
        else:
            state = copy.deepcopy(self.model.state_dict())
            trained = StoredModel(self._trained._description(), self.model).prepared(data.training)
            self._set_trained(trained, data.training, data.seed)
            self.model.load_state_dict(state)
        self.model.to(self.device)

    def _set_trained(self, trained: TrainedModel, graphs: Sequence[Flows], seed: int) -> None:
        self.model, self._trained, self._graphs, self._seed = trained.model, trained, graphs, seed
        self._own_steps, self._finished = trained.model.steps, False

    def _loss(self, batch: Any) -> Tensor:
        model = self.model
        if takes_batches(model):
            if self.loss is None:
                return model.batch_loss(batch)
            return loss_on_batch(self.loss, model(batch), batch)
        generator = torch.Generator().manual_seed(batch.seed)
        if self.loss is None:
            return model.loss(self.global_step, generator)
        return loss_on_table(self.loss, model, self.inputs(self._graphs[0]), generator)

    def _update_steps(self) -> None:
        """A model may lower its steps, unless the trainer has set them. Processes must agree."""
        if self._limit is None:
            self._own_steps = max(self.model.steps, 1)
            if self.trainer.world_size > 1:
                steps: Any = self.all_gather(torch.tensor(self._own_steps))
                self._own_steps = int(steps.min())
        self.model.steps = self._limit or self._own_steps

    def _score(self, batch: HeldOut, metrics: MetricCollection) -> None:
        if batch.truth is not None and (scored := ~batch.truth.isnan()).any():
            estimate = self(batch.given).mean
            metrics.update(estimate[scored].to(self.device), batch.truth[scored].to(self.device))

    def _log_scores(self, metrics: MetricCollection) -> None:
        self.log_dict(metrics.compute(), prog_bar=True, sync_dist=True)
        metrics.reset()

    # What it takes to make the model again goes with the state as its metadata. So it reaches
    # checkpoints, copies, and the process that spawned the training alike.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._trained is not None and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]][METADATA_KEY] = {
                **self._trained._description(),
                "flows": flows_as_data(self._graphs[0]),
                "progress": [self._seed, self._own_steps, self._finished],
            }

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *more: Any) -> None:
        if stored := metadata.get(METADATA_KEY):
            if self._trained is None:
                graphs = [flows_from_data(stored["flows"])]
                model = self.model if self._model_is_given else None
                self._set_trained(StoredModel(stored, model).prepared(graphs), graphs, 0)
            self._seed, self._own_steps, self._finished = stored["progress"]
        super()._load_from_state_dict(state, prefix, metadata, *more)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self._trained is None or self._trained._arguments is None or takes_batches(self.model):
            return state
        # A prepared model may hold factorisations, which can't be copied. The copy makes its own.
        with seeded(0):
            fresh = type(self.model)(**self._trained._arguments)
        modules = {**self._modules, "model": fresh}
        return {**state, "_modules": modules, "_trained": None, "_stored": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_stored", None)
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if stored is not None:
            self.load_state_dict(stored)


class _StoppingRules(Callback):
    """Ends training when the loss is not finite, and after the model's own number of steps."""

    def on_before_backward(self, trainer: Trainer, module: Any, loss: Tensor) -> None:
        if not math.isfinite(value := loss.item()):
            group = trainer.optimizers[0].param_groups[0]
            raise TrainingDivergedError(
                f"Training diverged: the loss is {value} at step {trainer.global_step + 1}"
                f"{module._failure}. "
                f"Try a trainer.learning_rate below {group.get('initial_lr', group['lr']):g}."
            )

    def on_train_batch_end(self, trainer: Trainer, module: Any, *more: Any) -> None:
        if module._limit is None and trainer.global_step >= module.model.steps:
            trainer.should_stop = True
