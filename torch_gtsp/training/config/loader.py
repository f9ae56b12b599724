"""A Hydra of our own, which neither disturbs the caller's nor sees the configs that it stored."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime
from hydra.version import VersionBase, setbase

from torch_gtsp.data.output import PathLike
from torch_gtsp.errors import InputError
from torch_gtsp.inference.seeding import GLOBAL_STATE

_HYDRAS_OWN = "hydra", "_dummy"
_BEFORE_1_4 = hydra.__version__.startswith("1.3.")
_VERSION_BASE = {"version_base": "1.3"} if _BEFORE_1_4 else {}


@contextmanager
def application(config_dir: PathLike | None) -> Iterator[Any]:
    """Hydra's application for our configs and those in the user's folder."""
    if config_dir is not None and not Path(config_dir).is_dir():
        raise InputError(f"Expected a folder of configs, but there is none at {config_dir}.")
    with GLOBAL_STATE:
        base = VersionBase.instance().version_base
        try:
            if _BEFORE_1_4:
                setbase("1.3")
            yield _application(None if config_dir is None else str(Path(config_dir).resolve()))
        finally:
            VersionBase.instance().version_base = base


@lru_cache(maxsize=16)
def _application(folder: str | None) -> Any:
    app = _detached(hydra.initialize_config_module, "torch_gtsp.conf")
    sources = app.config_loader.get_sources()
    if folder is not None:
        theirs = _detached(hydra.initialize_config_dir, folder).config_loader.get_sources()
        sources.insert(-1, next(source for source in theirs if source.provider == "main"))
    if _BEFORE_1_4:
        # It would apply any schema that the caller stored under the name of one of our configs.
        store = sources[-1].store = copy.copy(sources[-1].store)
        store.repo = {key: node for key, node in store.repo.items() if key.startswith(_HYDRAS_OWN)}
    return app


def _detached(initialize: Any, place: str) -> Any:
    """The application that ``initialize`` makes. The caller's own stays the global one."""
    home, job = GlobalHydra.instance(), JobRuntime.instance()
    theirs, conf = home.hydra, copy.deepcopy(job.conf)
    home.clear()
    try:
        initialize(place, job_name="gtsp", **_VERSION_BASE)
        return home.hydra
    finally:
        home.hydra, job.conf = theirs, conf
