"""Making a run's folder, and putting its results there all at once."""

from __future__ import annotations

import json
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import torch
import yaml

from torch_gtsp.data.output import atomic_write, check_writable
from torch_gtsp.errors import InputError
from torch_gtsp.inference.checkpoint import RESUME_FILE
from torch_gtsp.training import runs
from torch_gtsp.training.config.compose import Config

PLOT_FILE = "plot.png"
# The metrics come last, since they mark a finished run.
_FILES = runs.MODEL_FILE, PLOT_FILE, runs.CONFIG_FILE, runs.RECORD_FILE, runs.METRICS_FILE


@dataclass(frozen=True)
class Result:
    """A trained ``model``, its ``metrics``, and a function that saves it to a folder."""

    model: torch.nn.Module
    metrics: dict[str, Any]
    save: Callable[[Path], None]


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
def output_folder(name: str | None) -> Iterator[Path]:
    """The folder of this name or a new one, once it is known to take the results."""
    folder = new_folder("outputs") if name is None else Path(name).expanduser()
    is_new = make_folder(folder) or name is None
    try:
        for file in (*_FILES, RESUME_FILE):
            check_writable(folder / file)
        yield folder
    finally:
        if is_new:
            with suppress(OSError):  # it goes only if the run left nothing in it
                folder.rmdir()


def write(folder: Path, config: Config, result: Result, seconds: float) -> list[str]:
    """Replace the results in ``folder``, and name the files. Those of an earlier run go last."""
    logs = {path.relative_to(folder).as_posix() for path in folder.glob("logs/*/version_*")}
    outdated = logs.intersection(runs.read_record(folder).get("logs", ()))
    parameters = [p for p in result.model.parameters() if not torch.nn.parameter.is_lazy(p)]
    record = {
        "seconds": round(seconds, 2),
        "parameters": sum(p.numel() for p in parameters),
        **runs.sources_of(result.model, (config.dataset or {}).get("path")),
        "logs": sorted(logs - outdated),
    }
    texts = {
        runs.CONFIG_FILE: yaml.safe_dump(config.settings(), sort_keys=False, allow_unicode=True),
        runs.RECORD_FILE: json.dumps(record, indent=2) + "\n",
        runs.METRICS_FILE: json.dumps(_finite(result.metrics), indent=2) + "\n",
    }
    with tempfile.TemporaryDirectory(prefix=".gtsp", dir=folder) as staging:
        result.save(Path(staging))
        made = {path.name: path.read_bytes() for path in Path(staging).iterdir()}
    made |= {name: text.encode() for name, text in texts.items()}
    (folder / runs.METRICS_FILE).unlink(missing_ok=True)
    for name in outdated:
        shutil.rmtree(folder / name, ignore_errors=True)
    for name in _FILES:
        if name in made:
            with atomic_write(folder / name) as temporary:
                temporary.write_bytes(made[name])
        else:
            (folder / name).unlink(missing_ok=True)
    (folder / RESUME_FILE).unlink(missing_ok=True)
    return sorted(made)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
