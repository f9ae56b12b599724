"""The Hodge decomposition, the learning problem, its regularisers, and spectra."""

from torch_gtsp.hodge.decompose import HodgeParts, hodge_decompose
from torch_gtsp.hodge.fit import HodgeFit
from torch_gtsp.hodge.learn import hodge_learn
from torch_gtsp.hodge.regularizers import (
    Curl,
    Divergence,
    LaplacianEnergy,
    PriorMean,
    Regularizer,
    Roughness,
    Smoothness,
    Sparsity,
    TotalVariation,
)

__all__ = [
    "Curl",
    "Divergence",
    "HodgeFit",
    "HodgeParts",
    "LaplacianEnergy",
    "PriorMean",
    "Regularizer",
    "Roughness",
    "Smoothness",
    "Sparsity",
    "TotalVariation",
    "hodge_decompose",
    "hodge_learn",
]
