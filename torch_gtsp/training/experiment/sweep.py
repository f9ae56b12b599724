"""Many runs through Hydra's sweepers and launchers."""

from __future__ import annotations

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

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_gtsp.data import InputError
from torch_gtsp.data.output import check_writable
from torch_gtsp.inference.divergence import is_divergence
from torch_gtsp.training import runs
from torch_gtsp.training.config import compose as configs
from torch_gtsp.training.config.compose import Config, PathLike
from torch_gtsp.training.config.loader import application
from torch_gtsp.training.config.overrides import expand
from torch_gtsp.training.experiment.folder import make_folder, new_folder

_SWEEP_FILE = "multirun.yaml"
_PLUGINS = {
    "sweep=optuna": ("optuna", "hydra_plugins.torch_gtsp_optuna"),
    "hydra/launcher=joblib": ("hydra_plugins.hydra_joblib_launcher",),
    "hydra/launcher=slurm": ("hydra_plugins.hydra_submitit_launcher",),
    "hydra/launcher=slurm_local": ("hydra_plugins.hydra_submitit_launcher",),
}


def sweep(
    run: Callable[[Config], dict[str, Any]],
    overrides: Sequence[str],
    config_dir: PathLike | None,
    say: Callable[[str], None],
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
            app.multirun("config", _Job(run, config_dir, searching, say), others + place)
    finally:
        logging.root.handlers[:] = handlers
        logging.root.setLevel(level)
    return folder


def _check_unused(folder: Path, overrides: Sequence[str]) -> None:
    """Runs are numbered from 0, so another sweep would overwrite some, and mix with the rest."""
    if not any(folder.glob(f"*/{runs.METRICS_FILE}")):
        return
    try:
        stored = yaml.safe_load((folder / _SWEEP_FILE).read_text(encoding="utf-8"))
        earlier = stored["hydra"]["overrides"]["task"]
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
        earlier = None
    if earlier is None or _decisive(earlier) != _decisive(overrides):
        raise InputError(f"{folder} holds the runs of another sweep. Choose another output_dir.")


def _decisive(words: Sequence[str]) -> list[str]:
    return [word for word in words if not re.match(r"[+~]*(hydra[./]|resume=)", word)]


@dataclass(frozen=True)
class _Job:
    run: Callable[[Config], dict[str, Any]]
    config_dir: PathLike | None
    searching: bool
    say: Callable[[str], None]

    def __call__(self, composed: DictConfig) -> float | None:
        """Return the validation error. A sweeper never sees the test error."""
        configs.allow_imports(self.config_dir)
        runtime = HydraConfig.get().runtime
        config = replace(configs.check(composed, runtime.choices), output_dir=runtime.output_dir)
        try:
            error: float | None = (_finished(config, self.say) or self.run(config))[
                "validation_error"
            ]
        except Exception as failure:
            if not (self.searching and is_divergence(failure)):
                raise
            warnings.warn(f"{failure} The trial counts as infinitely bad.", stacklevel=1)
            error = None
        # A search learns from a trial that diverged, and goes on.
        return math.inf if self.searching and (error is None or math.isnan(error)) else error


def _finished(config: Config, say: Callable[[str], None]) -> dict[str, Any] | None:
    """The metrics of this very run, if an earlier sweep finished it."""
    folder = Path(str(config.output_dir))
    try:
        metrics, saved = runs.read_metrics(folder), configs.flatten(runs.read_config(folder))
    except InputError:
        return None
    now, record = configs.flatten(config.settings()), runs.read_record(folder)
    same = all(
        now.get(key) == value for key, value in saved.items() if key not in ("output_dir", "resume")
    )
    if not (same and config.resume and "validation_error" in metrics):
        return None
    if files := runs.changed({**record.get("code", {}), **record.get("data", {})}):
        say(f"Running {folder} again, since {files[0]} has changed.")
        return None
    say(f"Skipped {folder}, which an earlier sweep finished. resume=false runs it again.")
    return metrics
