"""Writing files so that a crash or a full disk never leaves half of one."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_gtsp.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A path with ``~`` expanded. Unlike ``Path.expanduser``, it takes a name like ``~$a.xlsx``."""
    return Path(os.path.expanduser(str(path)))  # noqa: PTH111


def check_writable(path: PathLike) -> None:
    """Raise ``InputError`` unless ``atomic_write`` could write ``path`` now."""
    with _explained(path):
        target = _target(path)
        if not _is_stream(target):
            _reserve(target).unlink()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which replaces ``path`` if the block ends well.

    A replaced file keeps its permissions, and a link keeps pointing at it. A device or a pipe
    can't be replaced, so it is given as it is.
    """
    with _explained(path):
        target = _target(path)
        if _is_stream(target):
            yield target
            return
        temporary = _reserve(target, Path(path).suffix)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from error


def _target(path: PathLike) -> Path:
    if os.fspath(path) == "-":
        raise InputError("Can't write -: expected a file's name. Messages use standard output.")
    given = as_path(path)
    target = given if _is_stream(given) else Path(os.path.realpath(given))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"Can't write {path}: expected a file's name, but this is a folder's.")
    if not target.parent.is_dir():
        raise InputError(f"Can't write {path}: there is no folder {target.parent}. Make it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Can't write {path}: the file is read-only. Choose another name.")
    return target


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


def _reserve(target: Path, suffix: str = "") -> Path:
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{suffix}")
    temporary.touch(exist_ok=False)
    return temporary
