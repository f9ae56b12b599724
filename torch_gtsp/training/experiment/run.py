"""One run of ``gtsp train``: split the cells, train, score, and write the results."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from torch import Tensor

from torch_gtsp import plot
from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.output import atomic_write, check_writable
from torch_gtsp.errors import counted
from torch_gtsp.models import simple_methods
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.apply.trained import RESUME_FILE, TrainedModel, fit_model
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import call
from torch_gtsp.training.experiment.scores import DataSplit, relative_squared_error, split_cells
from torch_gtsp.training.signals import check_flows

CONFIG_FILE, METRICS_FILE = "config.yaml", "metrics.json"
_MODEL_FILE, _PLOT_FILE = "model.ckpt", "plot.png"


def run(
    config: Config, *, report: Report = silent, say: Callable[[str], None] = lambda line: None
) -> dict[str, Any]:
    """Do the run, and return what it writes to ``metrics.json``."""
    with _output_folder(config.output_dir) as folder:
        config = replace(config, output_dir=str(folder))
        flows = call(config.dataset, "dataset")
        check_flows(flows, config.signal)
        split = split_cells(flows, config)
        say(_summary(flows, split, config))
        if not config.resume:
            (folder / RESUME_FILE).unlink(missing_ok=True)

        given = flows.hide(split.test)
        training = given.hide(split.validation)
        trained = fit_model(training, config, report=report, folder=folder)
        validation_error = None
        if split.validation.any():
            guess = trained.predict(training).mean[split.validation]
            validation_error = relative_squared_error(guess, given.value[split.validation])
        filled = trained.predict(given).mean
        for line in trained.describe():
            say(line)
        simple = _simple_estimates(given, config, report)

        metrics = {
            **config.names,
            "seed": config.seed,
            "validation_error": validation_error,
            **_scores(filled, simple, flows, split.test, config.signal == "count"),
            "cells": {name: int(cells.sum()) for name, cells in vars(split).items()},
        }
        _write(folder, config, trained, plot.overview(given, filled, truth=flows.value), metrics)
    say(f"Wrote {METRICS_FILE}, {CONFIG_FILE}, {_MODEL_FILE} and {_PLOT_FILE} to {folder}")
    return metrics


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


def _summary(flows: Flows, split: DataSplit, config: Config) -> str:
    train, validation, test = (f"{int(cells.sum()):,}" for cells in vars(split).values())
    credit = "" if flows.provenance is None else f"{flows.provenance}\n"
    return (
        f"{config.names['dataset']}: {counted(flows.num_edges, 'edge')}, "
        f"{counted(len(flows.grid.times), 'step')}. "
        f"Cells: {train} to train, {validation} to validate, {test} to test.\n{credit}"
    )


def _simple_estimates(given: Flows, config: Config, report: Report) -> dict[str, Tensor]:
    methods, estimates = simple_methods(given), {}
    for name, method in methods.items():
        estimates[name] = fit_model(given, config, method).predict(given).mean
        report("Simple methods", len(estimates) / len(methods))
    return estimates


def _scores(
    filled: Tensor, simple: dict[str, Tensor], flows: Flows, test: Tensor, counts: bool
) -> dict[str, Any]:
    def error(estimate: Tensor) -> float:
        return relative_squared_error(estimate[test], flows.value[test])

    def inexact(estimate: Tensor) -> float:
        return float((estimate != flows.value)[test].double().mean())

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
    settings = {key: value for key, value in asdict(config).items() if key != "names"}
    for name, text in (
        (CONFIG_FILE, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)),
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
