"""Homology, class norms and codes."""

from torch_gtsp.algebra.classes import Homology, cohomology, homology
from torch_gtsp.algebra.cycles import filling, is_boundary, is_cycle

__all__ = ["Homology", "cohomology", "filling", "homology", "is_boundary", "is_cycle"]
