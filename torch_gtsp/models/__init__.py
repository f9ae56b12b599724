"""Models that fill the gaps in flows, and one that classifies graphs."""

from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.scaling import never_negative, typical_size
from torch_gtsp.models.balances import Balances, find_balances
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.baselines import (
    CurlFree,
    DivergenceFree,
    EdgeMean,
    LinearInterpolation,
    LineGraph,
    TimeOfDay,
    simple_methods,
)
from torch_gtsp.models.batched import BatchImputer
from torch_gtsp.models.cell_network import CellNetwork
from torch_gtsp.models.default import HodgePrior
from torch_gtsp.models.filter_net import FilterNet
from torch_gtsp.models.flow_net import FeatureEncoder, FlowNet
from torch_gtsp.models.holdout import hold_out
from torch_gtsp.models.interpolation import NearestReadings
from torch_gtsp.models.network import NetworkImputer
from torch_gtsp.models.rules import Rules, find_rules
from torch_gtsp.models.total_variation import LeastVariation
from torch_gtsp.screening import Imbalance, Screening, screen

__all__ = [
    "NINETY_PERCENT",
    "Balances",
    "BatchImputer",
    "CellNetwork",
    "CurlFree",
    "DivergenceFree",
    "EdgeMean",
    "Estimate",
    "FeatureEncoder",
    "FilterNet",
    "FlowNet",
    "HodgePrior",
    "Imbalance",
    "Imputer",
    "LeastVariation",
    "LineGraph",
    "LinearInterpolation",
    "NearestReadings",
    "NetworkImputer",
    "Rules",
    "Screening",
    "TimeOfDay",
    "find_balances",
    "find_rules",
    "hold_out",
    "never_negative",
    "screen",
    "simple_methods",
    "typical_size",
]
