"""Complexes: the core type, builders, products and subdivision."""

from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.geometric import delaunay_complex, gabriel_complex
from torch_gtsp.topology.signals import boundary, coboundary, norm

__all__ = [
    "CellComplex",
    "as_complex",
    "boundary",
    "coboundary",
    "delaunay_complex",
    "gabriel_complex",
    "norm",
]
