"""Finds the readings that a model should not learn from."""

from torch_gtsp.screening.findings import Imbalance, Screening
from torch_gtsp.screening.screen import FALSE_ALARM_RATE, check_rate, is_screened, screen

__all__ = ["FALSE_ALARM_RATE", "Imbalance", "Screening", "check_rate", "is_screened", "screen"]
