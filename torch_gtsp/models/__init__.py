"""Models that fill the gaps in edge flows."""

from torch_gtsp.models.base import Estimate, Imputer
from torch_gtsp.models.simple import (
    CurlFree,
    DivergenceFree,
    EdgeMean,
    LinearInterpolation,
    LineGraph,
    TimeOfDay,
    simple_methods,
)

__all__ = [
    "CurlFree",
    "DivergenceFree",
    "EdgeMean",
    "Estimate",
    "Imputer",
    "LineGraph",
    "LinearInterpolation",
    "TimeOfDay",
    "simple_methods",
]
