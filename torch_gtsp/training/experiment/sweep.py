"""Many runs through Hydra's sweepers and launchers, and their results as one table."""

from __future__ import annotations

import json
import logging
import math
import re
import shutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_gtsp.data import InputError
from torch_gtsp.data.output import check_writable
from torch_gtsp.inference.divergence import is_divergence
from torch_gtsp.training.config import compose as configs
from torch_gtsp.training.config.compose import Config, PathLike
from torch_gtsp.training.config.loader import application
from torch_gtsp.training.config.overrides import expand
from torch_gtsp.training.experiment.run import CONFIG_FILE, METRICS_FILE, make_folder, new_folder

_SWEEP_FILE = "multirun.yaml"
_PLUGINS = {
    "sweep=optuna": ("optuna", "hydra_plugins.torch_gtsp_optuna"),
    "hydra/launcher=joblib": ("hydra_plugins.hydra_joblib_launcher",),
    "hydra/launcher=slurm": ("hydra_plugins.hydra_submitit_launcher",),
    "hydra/launcher=slurm_local": ("hydra_plugins.hydra_submitit_launcher",),
}


def sweep(
    run: Callable[[Config], dict[str, Any]], overrides: Sequence[str], config_dir: PathLike | None
) -> Path:
    """Call ``run`` for each job, and return the folder that holds a numbered folder for each."""
    for word in _PLUGINS.keys() & set(overrides):
        if not (find_spec("hydra_plugins") and all(map(find_spec, _PLUGINS[word]))):
            raise InputError(
                f"{word} needs a plugin. In the project's folder: pip install '.[sweeps]'"
            )
    if "hydra/launcher=slurm" in overrides and shutil.which("srun") is None:
        raise InputError(
            "hydra/launcher=slurm needs Slurm, but there is no srun command. "
            "hydra/launcher=slurm_local runs the same jobs on this machine."
        )
    composed = configs.compose(overrides, config_dir, RunMode.MULTIRUN)
    searching = composed.hydra.runtime.choices["hydra/sweeper"] != "basic"
    if searching and composed.validation == 0:
        raise InputError("A search chooses by the validation error, so validation must be above 0.")
    named = composed.output_dir
    folder = new_folder("multirun") if named is None else Path(str(named)).expanduser()
    make_folder(folder)
    check_writable(folder / _SWEEP_FILE)
    with configs.explained(overrides, config_dir):
        others = [word for word in expand(overrides) if not word.startswith("output_dir=")]
    _check_unused(folder, others)
    place = configs.as_overrides({"hydra.sweep.dir": folder})
    handlers, level = logging.root.handlers[:], logging.root.level
    try:
        with application(config_dir) as app, configs.explained(overrides, config_dir):
            app.multirun("config", _Job(run, config_dir, searching), others + place)
    finally:
        logging.root.handlers[:] = handlers
        logging.root.setLevel(level)
    return folder


def _check_unused(folder: Path, overrides: Sequence[str]) -> None:
    """Runs are numbered from 0, so another sweep would overwrite some, and mix with the rest."""
    if not any(folder.glob(f"*/{METRICS_FILE}")):
        return
    try:
        stored = yaml.safe_load((folder / _SWEEP_FILE).read_text(encoding="utf-8"))
        earlier = stored["hydra"]["overrides"]["task"]
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
        earlier = None
    if earlier != [word for word in overrides if not re.match(r"[+~]*hydra[./]", word)]:
        raise InputError(f"{folder} holds the runs of another sweep. Choose another output_dir.")


@dataclass(frozen=True)
class _Job:
    run: Callable[[Config], dict[str, Any]]
    config_dir: PathLike | None
    searching: bool

    def __call__(self, composed: DictConfig) -> float | None:
        """Return the validation error. A sweeper never sees the test error."""
        configs.allow_imports(self.config_dir)
        runtime = HydraConfig.get().runtime
        config = replace(configs.check(composed, runtime.choices), output_dir=runtime.output_dir)
        try:
            error: float | None = (_finished(config) or self.run(config))["validation_error"]
        except Exception as failure:
            if not (self.searching and is_divergence(failure)):
                raise
            warnings.warn(f"{failure} The trial counts as infinitely bad.", stacklevel=1)
            error = None
        # A search learns from a trial that diverged, and goes on.
        return math.inf if self.searching and (error is None or math.isnan(error)) else error


def _finished(config: Config) -> dict[str, Any] | None:
    """The metrics of this very run, if an earlier sweep finished it."""
    folder = Path(str(config.output_dir))
    try:
        metrics = json.loads((folder / METRICS_FILE).read_text(encoding="utf-8"))
        saved = configs.flatten(yaml.safe_load((folder / CONFIG_FILE).read_text(encoding="utf-8")))
    except (OSError, ValueError, AttributeError, yaml.YAMLError):
        return None
    now = configs.flatten(config.settings())
    same = all(now.get(key) == value for key, value in saved.items() if key != "output_dir")
    return metrics if same and config.resume and "validation_error" in metrics else None


def gather(folder: PathLike) -> pd.DataFrame:
    """One row for each finished run under ``folder``, in order of validation error.

    The columns are the run's folder, the names of its dataset, mask and model, each setting in
    which runs with the same name differ, the errors, and the best simple method's error.
    """
    files = sorted(Path(folder).rglob(METRICS_FILE))
    if not files:
        raise InputError(f"Expected finished runs under {folder}, but found no {METRICS_FILE}.")
    results, settings = zip(*(_read_run(file, Path(folder)) for file in files), strict=True)
    table, values = pd.DataFrame(results), pd.DataFrame(settings, dtype=object)
    for key in values.columns:
        group = key.partition(".")[0]
        alike = table[group] if group in table else [0] * len(table)
        if values[key].map(repr).groupby(alike).nunique().max() > 1:
            table.insert(table.columns.get_loc("validation_error"), key, values[key])
    return table.sort_values("validation_error", kind="stable", ignore_index=True)


def _read_run(file: Path, root: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        metrics = json.loads(file.read_text(encoding="utf-8"))
        config = yaml.safe_load(file.with_name(CONFIG_FILE).read_text(encoding="utf-8"))
        simple = {name: error for name, error in metrics["baselines"].items() if error is not None}
        best = min(simple, key=simple.__getitem__, default=None)
        result = {
            "run": file.parent.relative_to(root).as_posix(),
            **{key: metrics[key] for key in ("dataset", "mask", "model")},
            **{key: metrics[key] for key in ("validation_error", "error")},
            "baseline_error": simple.get(best),
            "baseline": best,
        }
        del config["output_dir"]
        config["trainer"].pop("_target_", None)  # which, like most empty keys, older runs lack
        return result, {k: v for k, v in configs.flatten(config).items() if v is not None}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise InputError(
            f"{file.parent} is not a run of `gtsp train`: its {METRICS_FILE} and {CONFIG_FILE} "
            "are missing, damaged or another program's."
        ) from error
