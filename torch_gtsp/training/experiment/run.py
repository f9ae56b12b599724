"""One run of ``gtsp train``: split the cells, train, score, and write the results."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor

from torch_gtsp import plot
from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.output import atomic_write, check_writable
from torch_gtsp.errors import counted
from torch_gtsp.inference.checkpoint import RESUME_FILE
from torch_gtsp.inference.signals import check_flows
from torch_gtsp.inference.trained import TrainedModel, prepare_model
from torch_gtsp.models import simple_methods
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build_model, call
from torch_gtsp.training.experiment.scores import relative_squared_error
from torch_gtsp.training.fitting import Fit
from torch_gtsp.training.modules.splits import DataSplit, as_graphs, split_graphs

CONFIG_FILE, METRICS_FILE = "config.yaml", "metrics.json"
_MODEL_FILE, _PLOT_FILE = "model.ckpt", "plot.png"


def run(
    config: Config,
    flows: Flows | Sequence[Flows] | None = None,
    model: torch.nn.Module | None = None,
    *,
    report: Report = silent,
    say: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Do the run, on the config's dataset and model unless given others, and return its metrics."""
    with _output_folder(config.output_dir) as folder:
        graphs = as_graphs(call(config.dataset or {}, "dataset") if flows is None else flows)
        config = replace(_with_objects(config, flows, model), output_dir=str(folder))
        for graph in graphs:
            check_flows(graph, config.signal)
        splits = split_cells(graphs, config)
        whole = DataSplit(*map(torch.cat, zip(*(vars(s).values() for s in splits), strict=True)))
        say(_summary(graphs, whole, config))
        if not config.resume:
            (folder / RESUME_FILE).unlink(missing_ok=True)

        given = [graph.hide(split.test) for graph, split in zip(graphs, splits, strict=True)]
        validation, truth = [s.validation for s in splits], torch.cat([g.value for g in graphs])
        fit = Fit(config, report, folder)
        trained = fit.run(given, validation, model)
        validation_error = None
        if whole.validation.any():
            guess = _filled(trained, [g.hide(v) for g, v in zip(given, validation, strict=True)])
            validation_error = relative_squared_error(
                guess[whole.validation], truth[whole.validation]
            )
        filled = _filled(trained, given)
        for line in trained.describe():
            say(line)
        simple = _simple_estimates(given, config, report)

        metrics = {
            **config.names,
            "seed": config.seed,
            "validation_error": validation_error,
            **_scores(filled, simple, truth, whole.test, config.signal == "count"),
            "cells": {name: int(cells.sum()) for name, cells in vars(whole).items()},
        }
        fit.log({"val/error": validation_error, "test/error": metrics["error"]})
        first = graphs[0].value
        figure = plot.overview(given[0], filled[: len(first)], truth=first)
        _write(folder, config, trained, figure, metrics)
    say(f"Wrote {METRICS_FILE}, {CONFIG_FILE}, {_MODEL_FILE} and {_PLOT_FILE} to {folder}")
    return metrics


def split_cells(graphs: Sequence[Flows], config: Config) -> list[DataSplit]:
    """The training, validation and test cells of each graph."""

    def mask(flows: Flows, *, generator: torch.Generator, **kwargs: Any) -> Tensor:
        cells: Tensor = call({**config.mask, **kwargs}, "mask", flows, generator=generator)
        return cells

    return split_graphs(graphs, mask, config.validation, config.seed)


def new_folder(parent: str) -> Path:
    """Make a folder named after the time, which no other run has."""
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    make_folder(Path(parent))
    for attempt in count(1):
        folder = Path(parent, stamp if attempt == 1 else f"{stamp}_{attempt}")
        if not folder.exists() and make_folder(folder):
            break
    return folder


def make_folder(folder: Path) -> bool:
    """Make the folder for results, and say whether it is new."""
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        if folder.is_dir():
            return False
        raise InputError(
            f"Can't make the folder {folder}: {error.strerror}. Choose another output_dir."
        ) from error
    return True


@contextmanager
def _output_folder(name: str | None) -> Iterator[Path]:
    folder = new_folder("outputs") if name is None else Path(name).expanduser()
    is_new = make_folder(folder) or name is None
    try:
        for file in (METRICS_FILE, CONFIG_FILE, _MODEL_FILE, _PLOT_FILE, RESUME_FILE):
            check_writable(folder / file)
        yield folder
    finally:
        if is_new:
            with suppress(OSError):  # it goes only if the run left nothing in it
                folder.rmdir()


def _with_objects(config: Config, flows: Any, model: torch.nn.Module | None) -> Config:
    """Flows and a module that were given as objects have no config to save."""
    if flows is not None:
        config = replace(config, dataset=None, names={**config.names, "dataset": "flows"})
    if model is not None:
        own = getattr(inner := build_model(model), "network", inner)
        config = replace(config, model=None, names={**config.names, "model": type(own).__name__})
    return config


def _summary(graphs: Sequence[Flows], split: DataSplit, config: Config) -> str:
    train, validation, test = (f"{int(cells.sum()):,}" for cells in vars(split).values())
    first, edges = graphs[0], counted(sum(graph.num_edges for graph in graphs), "edge")
    size = f"{edges}, {counted(len(first.grid.times), 'step')}"
    credit = "" if first.provenance is None else f"{first.provenance}\n"
    return (
        f"{config.names['dataset']}: "
        f"{size if len(graphs) == 1 else f'{len(graphs):,} graphs, {edges}'}. "
        f"Cells: {train} to train, {validation} to validate, {test} to test.\n{credit}"
    )


def _filled(trained: TrainedModel, graphs: Sequence[Flows]) -> Tensor:
    return torch.cat([trained.predict(flows).mean for flows in graphs])


def _simple_estimates(given: Sequence[Flows], config: Config, report: Report) -> dict[str, Tensor]:
    methods, estimates = simple_methods(given[0]), {}
    for name, method in methods.items():
        estimates[name] = _filled(prepare_model(method, given, config.signal, config.seed), given)
        report("Simple methods", len(estimates) / len(methods))
    return estimates


def _scores(
    filled: Tensor, simple: dict[str, Tensor], truth: Tensor, test: Tensor, counts: bool
) -> dict[str, Any]:
    def error(estimate: Tensor) -> float:
        return relative_squared_error(estimate[test], truth[test])

    def inexact(estimate: Tensor) -> float:
        return float((estimate != truth)[test].double().mean())

    scores = {"error": error(filled), "baselines": {k: error(v) for k, v in simple.items()}}
    if counts:
        scores["inexact"] = inexact(filled)
        scores["baselines_inexact"] = {k: inexact(v) for k, v in simple.items()}
    return scores


def _write(
    folder: Path, config: Config, trained: TrainedModel, figure: Any, metrics: dict[str, Any]
) -> None:
    """The metrics go last, so that they mark a finished run."""
    trained.save(folder / _MODEL_FILE)
    plot.save(figure, folder / _PLOT_FILE)
    for name, text in (
        (CONFIG_FILE, yaml.safe_dump(config.settings(), sort_keys=False, allow_unicode=True)),
        (METRICS_FILE, json.dumps(_finite(metrics), indent=2) + "\n"),
    ):
        with atomic_write(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
    (folder / RESUME_FILE).unlink(missing_ok=True)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
