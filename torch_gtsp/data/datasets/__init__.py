"""Benchmark datasets. Each function returns :class:`~torch_gtsp.data.Flows`."""

from torch_gtsp.data.datasets.exchange import currency
from torch_gtsp.data.datasets.generated import synthetic

__all__ = ["currency", "synthetic"]
