"""Benchmark datasets. All but ``tu`` return flows, and ``FlowDataset`` hands any flows to PyG."""

from typing import TYPE_CHECKING, Any

from torch_gtsp.data.datasets.beijing import qtraffic
from torch_gtsp.data.datasets.cache import cache_folder
from torch_gtsp.data.datasets.citations import coauthorship, coauthorship_complex
from torch_gtsp.data.datasets.completion import eu_power, la_traffic
from torch_gtsp.data.datasets.eia import power
from torch_gtsp.data.datasets.electrical import circuits, random_circuits
from torch_gtsp.data.datasets.exchange import currency
from torch_gtsp.data.datasets.generated import synthetic
from torch_gtsp.data.datasets.intel_lab import heat
from torch_gtsp.data.datasets.own import file
from torch_gtsp.data.datasets.roads import tntp
from torch_gtsp.data.datasets.tu import tu

if TYPE_CHECKING:
    from torch_gtsp.data.datasets.graphs import FlowDataset

__all__ = [
    "FlowDataset",
    "cache_folder",
    "circuits",
    "coauthorship",
    "coauthorship_complex",
    "currency",
    "eu_power",
    "file",
    "heat",
    "la_traffic",
    "power",
    "qtraffic",
    "random_circuits",
    "synthetic",
    "tntp",
    "tu",
]


def __getattr__(name: str) -> Any:
    if name != "FlowDataset":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torch_gtsp.data.datasets.graphs import FlowDataset  # PyG takes seconds to import

    return FlowDataset
