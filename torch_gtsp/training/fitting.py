"""From settings and flows to a trained model. Only a model that takes steps imports Lightning."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.inference.trained import TrainedModel, prepare_model
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build_model, is_imputation_module, seeded
from torch_gtsp.training.modules.splits import as_graphs, split_graphs
from torch_gtsp.training.quiet import contained

if TYPE_CHECKING:
    from torch_gtsp.training.runner.loop import Loop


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
        splits = split_graphs(graphs, None, config.validation, config.seed)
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
                    trained._finish(config.seed)
                    return trained
            with contained():
                from torch_gtsp.training.runner.loop import Loop

                self._loop = Loop(config, self.report, self.folder)
                return self._loop.train(
                    model if module is None else module, trained, graphs, validation
                )

    def log(self, scores: dict[str, Any]) -> None:
        """Add the final scores to the logs of the training, if there was any."""
        if self._loop is not None:
            with seeded(0), contained():
                self._loop.log({name: score for name, score in scores.items() if score is not None})
