"""From settings and flows to a trained model. Only a model that takes steps imports Lightning."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows, InputError
from torch_gtsp.inference.checkpoint import RESUME_FILE, resumed_format
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.trained import TrainedModel, prepare_model
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build_metrics, build_model, is_imputation_module
from torch_gtsp.training.modules.splits import as_graphs, split_graphs
from torch_gtsp.training.quiet import contained

if TYPE_CHECKING:
    from torch_gtsp.training.runner.loop import Loop

_ADDITIONS = "callbacks", "logger", "enable_progress_bar"


def fit_model(
    flows: Flows | Sequence[Flows],
    config: Config,
    model: torch.nn.Module | None = None,
    *,
    report: Report = silent,
    transductive: bool = False,
) -> TrainedModel:
    """Train ``model``, or else the config's, on all observed cells.

    Only if something follows the validation error, as early stopping does, are cells kept for it.
    ``transductive`` promises that the model will fill no other table.
    """
    graphs = as_graphs(flows)
    validation = None
    if config.validates:
        splits = split_graphs(graphs, None, config.validation, config.split)
        validation = [split.validation for split in splits]
    return Fit(config, report).run(graphs, validation, model, transductive and not validation)


class Fit:
    """One training of one model. With a ``folder``, it is logged there and can resume."""

    def __init__(self, config: Config, report: Report, folder: Path | None = None) -> None:
        self.config, self.report, self.folder = config, report, folder
        self._loop: Loop | None = None

    def run(
        self,
        graphs: Sequence[Flows],
        validation: Sequence[Tensor] | None,
        source: torch.nn.Module | None,
        transductive: bool = False,
    ) -> TrainedModel:
        """Train on the observed cells of ``graphs``, but for those of ``validation``."""
        config = self.config
        module: Any = source if is_imputation_module(source) else None
        with seeded(config.seed):
            model = build_model(config.model if source is None else source)
            model.report, model.transductive = self.report, transductive
            if self.folder is not None and config.resume:
                model.checkpoint_format = resumed_format(self.folder)
            has_loss = config.loss or getattr(module, "loss", None) is not None
            learns = bool(has_loss or type(model).loss is not Imputer.loss)
            learns = learns and config.trainer["steps"] != 0
            trained = None
            # Each of several processes prepares its own model, since a prepared one may not pickle.
            if not (learns and (config.distributed or module is not None)):
                training = graphs
                if validation is not None:
                    training = [g.hide(cells) for g, cells in zip(graphs, validation, strict=True)]
                trained = prepare_model(model, training, config.signal, config.seed)
                if not (
                    learns and model.steps and any(p.requires_grad for p in model.parameters())
                ):
                    self._refuse_another_run(training)
                    trained._finish(config.seed)
                    return trained
            with contained():
                return self._train(model if module is None else module, trained, graphs, validation)

    def log(self, scores: dict[str, Any]) -> None:
        """Add the final scores to the logs of the training, if there was any."""
        if self._loop is not None:
            with seeded(0), contained():
                self._loop.log({name: score for name, score in scores.items() if score is not None})

    def _refuse_another_run(self, training: Sequence[Flows]) -> None:
        if self.folder is not None and (path := self.folder / RESUME_FILE).exists():
            with contained():
                from torch_gtsp.training.runner.resume import SaveToResume
            SaveToResume(path, training, self.config).load()

    def _train(
        self,
        source: torch.nn.Module,
        prepared: TrainedModel | None,
        graphs: Sequence[Flows],
        validation: Sequence[Tensor] | None,
    ) -> TrainedModel:
        from torch_gtsp.training.modules.flow_data import FlowDataModule
        from torch_gtsp.training.modules.imputation import ImputationModule
        from torch_gtsp.training.runner.loop import Loop

        config = self.config
        module = source if isinstance(source, ImputationModule) else ImputationModule(source)
        for scores in (module.val_metrics, module.test_metrics) if config.metrics else ():
            scores.add_metrics(build_metrics(config.metrics))
        data = FlowDataModule(
            graphs,
            config.batch_size or getattr(module.model, "batch_size", 1),
            mask=None,
            validation=validation or 0,
            seed=config.seed,
            signal=config.signal,
        )
        if config.validates and not any(split.validation.any() for split in data.splits):
            raise InputError("These settings follow val/error, so validation must be above 0.")
        if prepared is not None:
            module._set_trained(prepared, data.training, config.seed)
        # Only what the user has added could want the loss of every step.
        added = config.callbacks, config.logger, *map(config.trainer.get, _ADDITIONS)
        module.logs_each_loss = any(added)
        self._loop = Loop(config, self.report, self.folder)
        monitor, prepare = "val/error" if config.validates else None, partial(module._prepare, data)
        self._loop.train(module, data, monitor, tables=data.training, prepare=prepare)
        module.model.report, module.logs_each_loss = self.report, True
        return module.trained()
