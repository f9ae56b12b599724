"""A run that classifies graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.errors import InputError
from torch_gtsp.inference import checkpoint
from torch_gtsp.models import Imputer
from torch_gtsp.models.base import Report
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build_metrics, call
from torch_gtsp.training.experiment.folder import Result
from torch_gtsp.training.experiment.scores import own_scores
from torch_gtsp.training.modules.classification import ClassificationModule
from torch_gtsp.training.modules.graph_data import GraphDataModule
from torch_gtsp.training.runner.loop import Loop
from torch_gtsp.training.runs import MODEL_FILE

_EPOCHS, _BATCH_SIZE = 50, 32  # unless the settings give others


def classify(
    graphs: Sequence[Any],
    model: torch.nn.Module | None,
    config: Config,
    report: Report,
    say: Callable[[str], None],
) -> Result:
    """Train ``model``, or else the config's, and score it on ``mask.share`` of the graphs."""
    shares = {"test": config.mask.get("share", 0.1), "validation": config.validation}
    size = config.batch_size or _BATCH_SIZE
    data = GraphDataModule(graphs, size, **shares, seed=config.seed, split_seed=config.split)
    sizes = {name: len(part) for name, part in data.parts.items()}
    if not (sizes["train"] and sizes["test"] and (sizes["validation"] or not config.validates)):
        raise InputError(f"mask.share and validation leave too few graphs in a part: {sizes}.")
    say("Graphs: {train:,} to train, {validation:,} to validate, {test:,} to test.".format(**sizes))
    model = call(config.model or {}, "model") if model is None else model
    if isinstance(model, Imputer):
        raise InputError("The dataset has graphs to classify. Use model=cell_network, or your own.")
    own = build_metrics(config.metrics)
    module = ClassificationModule(model, metrics=build_metrics(config.metrics))

    @torch.no_grad()
    def predicted(batches: Any) -> tuple[Tensor, Tensor]:
        pairs = [(module.eval()(batch), batch.y) for batch in batches]
        logits, classes = map(torch.cat, zip(*pairs, strict=True))
        return logits, classes

    def error(logits: Tensor, classes: Tensor) -> float:
        return float((logits.argmax(1) != classes).double().mean())

    logits, classes = predicted([next(iter(data.train_dataloader()))])  # which sizes lazy layers
    count = int(data.classes.max()) + 1
    if logits.dim() != 2 or len(logits) != len(classes) or logits.shape[1] < count:
        raise InputError(
            f"The model must give [graphs, classes], here {[len(classes), count]}, but gave "
            f"{list(logits.shape)}. For cell_network, set model.out_channels."
        )
    if all(config.trainer.get(key) is None for key in ("steps", "max_steps", "max_epochs")):
        config = replace(config, trainer={**config.trainer, "max_epochs": _EPOCHS})
    loop = Loop(config, report, Path(str(config.output_dir)))
    loop.train(module.train(), data, "val/error" if config.validates else None)

    logits, classes = predicted(data.test_dataloader())
    usual = data.classes[data.parts["train"]].mode().values
    scores = {"val/error": error(*predicted(data.val_dataloader()))} if sizes["validation"] else {}
    loop.log({**scores, "test/error": error(logits, classes)})
    metrics = {
        **config.names,
        "seed": config.seed,
        "validation_error": scores.get("val/error"),
        "error": error(logits, classes),
        "accuracy": 1 - error(logits, classes),
        "baselines": {"most common class": float((classes != usual).double().mean())},
        **own_scores(own, logits, classes),
        "graphs": sizes,
    }
    content = {"config": config.model, "state_dict": dict(model.state_dict())}
    return Result(
        model, metrics, lambda to: checkpoint.write(to / MODEL_FILE, "classifier", content)
    )
