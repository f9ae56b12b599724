"""Keeping Lightning's notes and warnings, which are about our loop, from the user."""

from __future__ import annotations

import logging
import warnings

LIGHTNING_LOGGERS = "lightning.pytorch", "lightning.fabric"


def silence_lightning() -> None:
    """Call this after importing Lightning, which resets its loggers."""
    warnings.filterwarnings("ignore", module=r"(lightning|torchmetrics|torch\.jit)\b")
    for name in LIGHTNING_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
