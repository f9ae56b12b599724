"""Telling training that has left the finite numbers from other failures."""

from __future__ import annotations

import re

from torch_gtsp.errors import InputError

# Losses, solvers and torch's own checks share no class of error for this, only these words.
_NOT_FINITE = re.compile(r"\b(nan|inf|infinity|finite|positive.definite|singular)\b", re.IGNORECASE)


class TrainingDivergedError(InputError):
    """Training reached a loss or an estimate that is not finite."""


def is_divergence(error: BaseException) -> bool:
    """Whether a computation was refused because of numbers that had blown up."""
    if isinstance(error, TrainingDivergedError | OverflowError | FloatingPointError):
        return True
    if isinstance(error, InputError):  # such as a table with an infinite flow
        return False
    return isinstance(error, ValueError | RuntimeError) and bool(_NOT_FINITE.search(str(error)))
