"""Upstream files: where they are kept, and how they get there."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pooch

from torch_gtsp.data.output import as_path
from torch_gtsp.errors import InputError

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30
_RETRY_SECONDS = 1, 2, 4  # the waits before each further attempt
_TEMPORARY_STATUSES = 429, 500, 502, 503, 504


def cache_folder() -> Path:
    """Where downloads are kept: ``GTSP_DATA``, or else the system's cache for this user."""
    folder = os.environ.get("GTSP_DATA") or pooch.os_cache("torch_gtsp")
    return as_path(folder).absolute()


@dataclass(frozen=True)
class Upstream:
    """A file at a fixed commit on GitHub.

    Attributes:
        name: Its path in the cache.
        address: ``owner/repository/commit/path``.
        sha256: Its checksum.
    """

    name: str
    address: str
    sha256: str

    def fetch(self) -> Path:
        """The checked file. If the cache has it, nothing is downloaded and nothing is written."""
        path, url = cache_folder() / self.name, f"{_HOST}/{self.address}"
        try:
            pooch.retrieve(url, f"sha256:{self.sha256}", path.name, path.parent, None, _download)
        except (OSError, ValueError) as error:
            state = "is damaged" if os.path.isfile(path) else "is not"  # noqa: PTH113
            raise InputError(
                f"{self.name} {state} in the cache, and {_reason(error)}.\n"
                f"Download {url}\nand save it as {path}\n"
                "or set GTSP_DATA to a folder that has it."
            ) from error
        return path


def _download(url: str, temporary: str, registry: Any) -> None:
    """Download, and try again while the server says that it is busy."""
    Path(temporary).unlink()  # it is private, where a file that is made anew follows the umask
    for wait in (*_RETRY_SECONDS, None):
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, temporary, registry)
            return
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            if wait is None or status not in _TEMPORARY_STATUSES:
                raise
            time.sleep(wait)


def _reason(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code}"
    if hasattr(error, "request"):
        return "the connection failed or was cut"
    if isinstance(error, OSError):
        return "the cache can't be written"
    return "the download has the wrong checksum"
