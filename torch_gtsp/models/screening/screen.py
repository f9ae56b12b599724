"""Screening a table."""

from __future__ import annotations

import torch

from torch_gtsp.data.flows import Flows
from torch_gtsp.errors import InputError
from torch_gtsp.models.screening.findings import Screening


def screen(flows: Flows) -> Screening:
    """Find the readings that are a run of nines, far below all the others."""
    value = flows.value
    marks = torch.isin(value, 1 - 10 ** torch.arange(4, 10, dtype=value.dtype))
    rest = value[flows.observed & ~marks]
    if len(rest) == 0:
        return Screening.trusting(flows)
    cells = (marks & (value < -2 * rest.abs().max())).nonzero()[:, 0]
    return Screening(flows, cells, ("mark",) * len(cells), rest.median().expand(len(cells)))


def is_screened(trust: object) -> bool:
    """Whether this value of ``trust`` asks for screening."""
    if trust not in ("screened", "all"):
        raise InputError(f"trust must be screened or all, but is {trust!r}.")
    return trust == "screened"
