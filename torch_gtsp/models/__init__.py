"""Models that fill the gaps in edge flows."""

from torch_gtsp.models.base import Estimate, Imputer
from torch_gtsp.models.baselines import (
    CurlFree,
    DivergenceFree,
    EdgeMean,
    LinearInterpolation,
    LineGraph,
    TimeOfDay,
    simple_methods,
)
from torch_gtsp.models.filter_net import FilterNet
from torch_gtsp.models.network import NetworkImputer
from torch_gtsp.models.prior import HodgePrior

__all__ = [
    "CurlFree",
    "DivergenceFree",
    "EdgeMean",
    "Estimate",
    "FilterNet",
    "HodgePrior",
    "Imputer",
    "LineGraph",
    "LinearInterpolation",
    "NetworkImputer",
    "TimeOfDay",
    "simple_methods",
]
