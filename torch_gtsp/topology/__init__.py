"""Complexes: the core type, builders, products and subdivision."""

from torch_gtsp.topology.complex import CellComplex, as_complex

__all__ = ["CellComplex", "as_complex"]
