"""Checkpoints: tensors and plain data only, under a format version, and written atomically."""

from __future__ import annotations

import io
import warnings
import zipfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from torch_gtsp.data import Features, Flows, InputError
from torch_gtsp.data.output import PathLike, as_path, atomic_write
from torch_gtsp.models.base import CHECKPOINT_FORMAT
from torch_gtsp.topology.convert import as_data, from_data

RESUME_FILE = "resume.ckpt"


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Save ``content`` as a checkpoint of the given kind."""
    # Saving straight to a full disk fails with a message about torch's zip writer.
    buffer = io.BytesIO()
    torch.save({"format": f"torch_gtsp.{kind}", "version": CHECKPOINT_FORMAT, **content}, buffer)
    with atomic_write(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read(path: PathLike, kind: str) -> dict[str, Any]:
    """Load a checkpoint of the given kind, running no code from it."""
    if not as_path(path).is_file():
        raise InputError(f"Expected a checkpoint, but there is no file {path}.")
    try:
        with zipfile.ZipFile(as_path(path)) as archive:
            # torch.load skips the checksums, and torch.save can be told to leave them at zero.
            if any(part.CRC for part in archive.infolist()) and (part := archive.testzip()):
                raise zipfile.BadZipFile(part)
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(as_path(path), map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from error
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(
            f"{path} is not a checkpoint, or is damaged, or holds more than tensors and plain data."
        ) from error
    if isinstance(content, dict) and content.get("format") == "torch_gtsp.classifier":
        raise InputError(f"{path} holds a classifier of graphs, which fills no gaps.")
    if not isinstance(content, dict) or content.get("format") != f"torch_gtsp.{kind}":
        raise InputError(f"{path} is not a torch_gtsp {kind}. `gtsp train` writes model.ckpt.")
    if content.get("version") not in range(1, CHECKPOINT_FORMAT + 1):
        raise InputError(
            f"{path} has format version {content.get('version')!r}, but this release reads up to "
            f"version {CHECKPOINT_FORMAT}. Upgrade torch_gtsp."
        )
    return content


def resumed_format(folder: Path) -> int:
    """The format of a run's model: 2 if it goes on from an older file, and else the newest."""
    with suppress(InputError):
        if read(folder / RESUME_FILE, "resume")["version"] <= 2:
            return 2
    return CHECKPOINT_FORMAT


def flows_as_data(flows: Flows) -> dict[str, Any]:
    """``flows`` as tensors and plain data, without the provenance."""
    parts = {field.name: getattr(flows, field.name) for field in fields(flows)}
    parts |= {name: dict(vars(part)) for name, part in parts.items() if isinstance(part, Features)}
    return {**parts, "provenance": None, "complex": flows.complex and as_data(flows.complex)}


def flows_from_data(parts: dict[str, Any]) -> Flows:
    """The reverse of ``flows_as_data``."""
    made = {
        name: from_data(part) if name == "complex" else Features(**part)
        for name, part in parts.items()
        if isinstance(part, dict)
    }
    return Flows(**{**parts, **made})
