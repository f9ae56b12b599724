"""A run that fills gaps: split the cells, train, and score beside the simple methods."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_gtsp import plot
from torch_gtsp.data import Flows
from torch_gtsp.errors import counted
from torch_gtsp.inference.signals import check_flows
from torch_gtsp.inference.trained import TrainedModel, prepare_model
from torch_gtsp.models import simple_methods
from torch_gtsp.models.base import Report
from torch_gtsp.topology.complex import cell_name
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build_metrics, call
from torch_gtsp.training.experiment.folder import PLOT_FILE, Result
from torch_gtsp.training.experiment.scores import own_scores, relative_squared_error
from torch_gtsp.training.fitting import Fit
from torch_gtsp.training.modules.splits import DataSplit, as_graphs, split_graphs
from torch_gtsp.training.runs import MODEL_FILE


def fill_gaps(
    flows: Flows | Sequence[Flows],
    model: torch.nn.Module | None,
    config: Config,
    report: Report,
    say: Callable[[str], None],
) -> Result:
    """Train ``model``, or else the config's, and score it."""
    graphs, own = as_graphs(flows), build_metrics(config.metrics)
    for graph in graphs:
        check_flows(graph, config.signal)
    splits = split_cells(graphs, config)
    whole = DataSplit(*map(torch.cat, zip(*(vars(s).values() for s in splits), strict=True)))
    say(_summary(graphs, whole, config))

    given = [graph.hide(split.test) for graph, split in zip(graphs, splits, strict=True)]
    validation, truth = [s.validation for s in splits], torch.cat([g.value for g in graphs])
    fit = Fit(config, report, Path(str(config.output_dir)))
    trained = fit.run(given, validation, model)
    validation_error = None
    if whole.validation.any():
        guess = _filled(trained, [g.hide(v) for g, v in zip(given, validation, strict=True)])
        validation_error = relative_squared_error(guess[whole.validation], truth[whole.validation])
    filled = _filled(trained, given)
    for line in trained.describe():
        say(line)
    simple = _simple_estimates(given, config, report)

    metrics = {
        **config.names,
        "seed": config.seed,
        "validation_error": validation_error,
        **_scores(filled, simple, truth, whole.test, config.signal == "count"),
        **own_scores(own, filled[whole.test], truth[whole.test]),
        "cells": {name: int(cells.sum()) for name, cells in vars(whole).items()},
    }
    fit.log({"val/error": validation_error, "test/error": metrics["error"]})
    first = graphs[0].value
    figure = plot.overview(given[0], filled[: len(first)], truth=first)

    def save(folder: Path) -> None:
        trained.save(folder / MODEL_FILE)
        plot.save(figure, folder / PLOT_FILE)

    return Result(trained.model, metrics, save)


def split_cells(graphs: Sequence[Flows], config: Config) -> list[DataSplit]:
    """The training, validation and test cells of each graph."""

    def mask(flows: Flows, *, generator: torch.Generator, **kwargs: Any) -> Tensor:
        cells: Tensor = call({**config.mask, **kwargs}, "mask", flows, generator=generator)
        return cells

    return split_graphs(graphs, mask, config.validation, config.split)


def _summary(graphs: Sequence[Flows], split: DataSplit, config: Config) -> str:
    train, validation, test = (f"{int(cells.sum()):,}" for cells in vars(split).values())
    first = graphs[0]
    edges = counted(sum(graph.num_edges for graph in graphs), cell_name(first.k)[:-1])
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
