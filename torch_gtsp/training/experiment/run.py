"""One run of ``gtsp train``: make the data, do its task, and write the results."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from torch_gtsp.data import Flows
from torch_gtsp.inference.checkpoint import RESUME_FILE
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.models.base import Report, silent
from torch_gtsp.training.config.compose import Config
from torch_gtsp.training.config.instantiate import build_model, call
from torch_gtsp.training.experiment.folder import output_folder, write
from torch_gtsp.training.experiment.imputation import fill_gaps
from torch_gtsp.training.quiet import contained


def run(
    config: Config,
    flows: Flows | Sequence[Any] | None = None,
    model: torch.nn.Module | None = None,
    *,
    report: Report = silent,
    say: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Do the run, on the config's dataset and model unless given others, and return its metrics."""
    with output_folder(config.output_dir) as folder:
        data: Any = call(config.dataset or {}, "dataset") if flows is None else flows
        config = replace(_with_objects(config, flows, model), output_dir=str(folder))
        if not config.resume:
            (folder / RESUME_FILE).unlink(missing_ok=True)
        start = time.monotonic()
        if _has_classes(data):
            with seeded(config.seed), contained():
                from torch_gtsp.training.experiment.classification import classify

                result = classify(data, model, config, report, say)
        else:
            result = fill_gaps(data, model, config, report, say)
        *others, last = write(folder, config, result, time.monotonic() - start)
    say(f"Wrote {', '.join(others)} and {last} to {folder}")
    return result.metrics


def _has_classes(data: Any) -> bool:
    """Whether it is a list or a dataset of PyG's graphs."""
    is_list = isinstance(data, Sequence | torch.utils.data.Dataset)
    return bool(is_list and len(data) and hasattr(data[0], "edge_attr"))


def _with_objects(config: Config, flows: Any, model: torch.nn.Module | None) -> Config:
    """Flows and a module that were given as objects have no config to save."""
    if flows is not None:
        config = replace(config, dataset=None, names={**config.names, "dataset": "flows"})
    if model is not None:
        own = getattr(inner := build_model(model), "network", inner)
        config = replace(config, model=None, names={**config.names, "model": type(own).__name__})
    return config
