"""Finds the readings that a model should not learn from."""

from torch_gtsp.screening.findings import Imbalance, Screening
from torch_gtsp.screening.screen import is_screened, screen

__all__ = ["Imbalance", "Screening", "is_screened", "screen"]
