"""Figures of flows. Each function returns a matplotlib ``Figure``, and none uses pyplot."""

from torch_gtsp.plot.canvas import check_output, save
from torch_gtsp.plot.graph import network
from torch_gtsp.plot.parts import hodge_parts, spectrum
from torch_gtsp.plot.placement import layout
from torch_gtsp.plot.summary import overview
from torch_gtsp.plot.timeline import series

__all__ = [
    "check_output",
    "hodge_parts",
    "layout",
    "network",
    "overview",
    "save",
    "series",
    "spectrum",
]
