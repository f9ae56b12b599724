"""Hodge learning with total variation as a model, for cells of any dimension."""

from __future__ import annotations

import math
from typing import Any

from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.hodge import TotalVariation, hodge_learn
from torch_gtsp.hodge.regularizers import Through
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.baselines import EdgeMean


class LeastVariation(Imputer):
    """The fill of least total variation, step by step. It suits values that come in plateaus.

    Args:
        through: What neighbouring cells share, as in ``TotalVariation``.
    """

    transfers = True

    def __init__(self, through: Through = "cofaces") -> None:
        super().__init__()
        self.regularizer, self.arguments = TotalVariation(through=through), {"through": through}

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        matrix, X = flows.matrix(), flows.to_complex(fill_triangles=True)
        used = ~matrix.isnan().all(1)
        middle = matrix[used].nanmedian(1, True).values  # for cells that no reading reaches
        costs: dict[str, Any] = {
            "fidelity": math.inf,
            "regularizer": self.regularizer,
            "harmonic_weight": 0,
        }
        fit = hodge_learn((matrix[used] - middle)[..., None], X, flows.k, **costs)
        matrix[used] = middle + fit.signal[..., 0]
        found = flows.pick(matrix)
        return Estimate(found.where(found.isfinite(), EdgeMean().predict(flows).mean))
