"""Electricity sent between the balancing authorities of North America."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_gtsp.data.datasets.cache import Upstream
from torch_gtsp.data.flows import Flows, Provenance

_PROVENANCE = Provenance(
    source="Form EIA-930 for 10 to 20 July 2021, as kept in jdechalendar/gridemissions.",
    credit="US Energy Information Administration; gridemissions.",
    terms="Cite the EIA. gridemissions is under the MIT licence.",
)
_REPORTS = Upstream(
    "eia/E_raw_2021-07-10_2021-07-20.csv",
    "jdechalendar/gridemissions/696838bc82c74aa40ab54206b36aec2026908a2d"
    "/test/data/E_raw_2021-07-10_2021-07-20.csv",
    "f36f91d0a632f1af445b48d39925c1c63b25eec3f353c28cf3305e67678ea39e",
)


def power() -> Flows:
    """Hourly interchange in MW, with one edge for each pair of authorities.

    An edge leaves the authority that is first in the alphabet. The two sides' reports often
    disagree: the edge has the one with fewer gaps, or else its source's.
    """
    reports = pd.read_csv(_REPORTS.fetch(), index_col="period")
    sides: dict[tuple[str, str], dict[str, Any]] = {}
    for name in reports.columns:
        if found := re.fullmatch(r"E_(\w+)-(\w+)_ID", name):
            a, b = found.groups()
            sides.setdefault((min(a, b), max(a, b)), {})[a] = reports[name] * (1 if a < b else -1)
    series = {
        pair: max((both[side] for side in sorted(both)), key=pd.Series.count)
        for pair, both in sides.items()
    }
    pairs = sorted(series)
    nodes, ends = np.unique(pairs, return_inverse=True)
    return Flows.from_matrix(
        torch.tensor(np.stack([series[pair] for pair in pairs], axis=1)),
        torch.tensor(ends.reshape(-1, 2)).T.contiguous(),
        torch.tensor(pd.to_datetime(reports.index, format="%Y-%m-%dT%H").as_unit("s").asi8),
        nodes=tuple(nodes.tolist()),
        dated=True,
        provenance=_PROVENANCE,
    )
