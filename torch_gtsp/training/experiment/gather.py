"""The results of many runs as one table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from torch_gtsp.data.output import PathLike, as_path
from torch_gtsp.training import runs
from torch_gtsp.training.config.overrides import flatten

_SEEDS = "seed", "split_seed"
_OVER_SEEDS = "runs", "error_mean", "error_std"


def gather(*folders: PathLike) -> pd.DataFrame:
    """One row for each finished run under the ``folders``, in order of validation error.

    The columns are the run's folder, the names of its dataset, mask and model, each setting in
    which runs with the same name differ, the errors, the best simple method's error, the user's
    metrics, and the costs. Runs that differ only in their seeds get their errors' mean and spread.
    """
    found = {}
    for folder in map(as_path, folders):
        for run in runs.finished(folder):
            name = (run if folders[1:] else run.relative_to(folder)).as_posix()
            found[run.resolve()] = _read(run, name)
    results, settings = zip(*found.values(), strict=True)
    table, values = pd.DataFrame(results), pd.DataFrame(settings, dtype=object)
    for key in values.columns:
        group = key.partition(".")[0]
        alike = table[group] if group in table else [0] * len(table)
        if values[key].map(repr).groupby(alike).nunique().max() > 1:
            table.insert(table.columns.get_loc("validation_error"), key, values[key])
    errors = _by_settings(table)["error"]
    if errors.size().max() > 1:
        for column, statistic in zip(_OVER_SEEDS, ("size", "mean", "std"), strict=True):
            table[column] = errors.transform(statistic)
    return table.sort_values("validation_error", kind="stable", ignore_index=True)


def over_seeds(table: pd.DataFrame) -> pd.DataFrame | None:
    """A gathered table with one row for the runs that differ only in their seeds, if any do."""
    if "error_mean" not in table:
        return None
    groups = _by_settings(table)
    means = groups[["validation_error", *_OVER_SEEDS, "seconds", "parameters"]].mean()
    means[["runs", "parameters"]] = means[["runs", "parameters"]].map(_whole)
    summary = groups[_settings(table)].first().join(means)
    return summary.sort_values("validation_error", kind="stable", ignore_index=True)


def _whole(number: float) -> str | None:
    return None if pd.isna(number) else f"{number:.0f}"


def _settings(table: pd.DataFrame) -> list[str]:
    columns = table.columns[1 : table.columns.get_loc("validation_error")]
    return [name for name in columns if name not in _SEEDS]


def _by_settings(table: pd.DataFrame) -> Any:
    return table.groupby(table[_settings(table)].map(repr).agg(",".join, axis=1))


def _read(run: Path, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    metrics, config, record = runs.read_metrics(run), runs.read_config(run), runs.read_record(run)
    with runs.explained(run):
        simple = {name: error for name, error in metrics["baselines"].items() if error is not None}
        best = min(simple, key=simple.__getitem__, default=None)
        result = {
            "run": name,
            **{key: metrics[key] for key in ("dataset", "mask", "model")},
            **{key: metrics[key] for key in ("validation_error", "error")},
            "baseline_error": simple.get(best),
            "baseline": best,
            **{key: metrics.get(key) for key in config.pop("metrics", None) or ()},
            **{key: record.get(key, float("nan")) for key in ("seconds", "parameters")},
        }
        del config["output_dir"]
        config.pop("resume", None)
        config["trainer"].pop("_target_", None)  # which, like most empty keys, older runs lack
        return result, {k: v for k, v in flatten(config).items() if v is not None}
