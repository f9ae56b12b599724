"""Using Lightning without its noise, and without a trace in the caller's process."""

from __future__ import annotations

import gc
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOGGERS = "lightning.pytorch", "lightning.fabric"


def silence_lightning() -> None:
    """Call this after importing Lightning, which resets its loggers."""
    warnings.filterwarnings("ignore", module=r"(lightning|torchmetrics|torch\.jit)\b")
    warnings.filterwarnings("ignore", "The ``compute`` method of metric")
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)


@contextmanager
def contained() -> Iterator[None]:
    """Import and silence Lightning. Afterwards undo that, and what it did to the process."""
    environment, collecting = dict(os.environ), gc.isenabled()
    gc.disable()  # searching for garbage among the new modules would take a fifth of the time
    try:
        with warnings.catch_warnings(action="ignore"):
            from lightning.pytorch.utilities import rank_zero_only
    finally:
        if collecting:
            gc.enable()
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    # Lightning takes Slurm's task number for a rank, and only rank 0 writes logs.
    rank, rank_zero_only.rank = rank_zero_only.rank, 0  # type: ignore[attr-defined]
    exact, benchmark = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        with warnings.catch_warnings():
            silence_lightning()
            yield
    finally:
        rank_zero_only.rank = rank  # type: ignore[attr-defined]
        torch.use_deterministic_algorithms(exact, warn_only=only_warns)
        torch.backends.cudnn.benchmark = benchmark
        for logger, level in levels.items():
            logger.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
