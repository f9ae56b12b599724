"""The folder of a finished run: its files, and finding and reading them."""

from __future__ import annotations

import hashlib
import inspect
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
import yaml

from torch_gtsp.errors import InputError

CONFIG_FILE, METRICS_FILE, MODEL_FILE = "config.yaml", "metrics.json", "model.ckpt"
RECORD_FILE = "run.json"  # what may differ between two runs with the same result

_LIBRARIES = "torch", "torch_gtsp", "torch_geometric", "torchmetrics"


def finished(folder: Path) -> list[Path]:
    """The folders of the finished runs under ``folder``."""
    if not (files := sorted(folder.rglob(METRICS_FILE))):
        raise InputError(f"Expected finished runs under {folder}, but found no {METRICS_FILE}.")
    return [file.parent for file in files]


def best(folder: Path, notes: list[str]) -> Path:
    """The run in ``folder``, or of several the one with the least validation error."""
    runs = [folder] if (folder / METRICS_FILE).is_file() else finished(folder)
    if len(runs) == 1:
        return runs[0]
    errors = {run: read_metrics(run).get("validation_error") for run in runs}
    if not (known := {run: error for run, error in errors.items() if error is not None}):
        raise InputError(f"No run in {folder} has a validation error. Give the folder of one.")
    run = min(known, key=known.__getitem__)
    notes.append(
        f"Using {run}, the best of {len(runs)} runs, with a validation error of {known[run]:.3g}."
    )
    return run


def read_metrics(run: Path) -> dict[str, Any]:
    with explained(run):
        return dict(json.loads((run / METRICS_FILE).read_text(encoding="utf-8")))


def read_config(run: Path) -> dict[str, Any]:
    with explained(run):
        return dict(yaml.safe_load((run / CONFIG_FILE).read_text(encoding="utf-8")))


def read_record(run: Path) -> dict[str, Any]:
    """Runs of releases before 0.3.0 have none."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((run / RECORD_FILE).read_text(encoding="utf-8")))
    return {}


def sources_of(model: torch.nn.Module, data: Any) -> dict[str, Any]:
    """For a run's record: the user's files that it rests on, and where their imports start."""
    files, roots = set(), set()
    for kind in {base for part in model.modules() for base in type(part).__mro__}:
        if kind.__module__.partition(".")[0] not in {*_LIBRARIES, *sys.stdlib_module_names}:
            with suppress(TypeError, OSError, IndexError):  # a class need not have a file
                file = Path(inspect.getfile(kind)).resolve()
                roots.add(str(file.parents[kind.__module__.count(".") + (file.stem == "__init__")]))
                files.add(str(file))
    tables = [str(Path(data).expanduser().resolve())] if isinstance(data, str) else []
    return {"code": _digests(sorted(files)), "data": _digests(tables), "imports": sorted(roots)}


def changed(files: Mapping[str, str | None]) -> list[str]:
    """Those of a record's ``files`` that are there, and are not as they were."""
    return [file for file, digest in _digests(files).items() if digest and digest != files[file]]


def allow_code(run: Path, notes: list[str]) -> None:
    """Let the run's config import what it did then."""
    record = read_record(run)
    sys.path.extend(root for root in record.get("imports", ()) if root not in sys.path)
    notes += [
        f"{file} has changed since the model was trained."
        for file in changed(record.get("code", {}))
    ]


@contextmanager
def explained(run: Path) -> Iterator[None]:
    """Turn whatever is wrong with a run's files into one error."""
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise InputError(
            f"{run} is not a run of `gtsp train`: its {METRICS_FILE} and {CONFIG_FILE} "
            "are missing, damaged or another program's."
        ) from error


def _digests(files: Iterable[str]) -> dict[str, str | None]:
    digests: dict[str, str | None] = dict.fromkeys(files)
    for name in digests:
        with suppress(OSError), Path(name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests
