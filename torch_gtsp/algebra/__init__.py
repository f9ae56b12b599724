"""Homology, class norms and codes."""

from torch_gtsp.algebra.classes import Homology, cohomology, homology
from torch_gtsp.algebra.codes import HomologicalCode
from torch_gtsp.algebra.cycles import filling, is_boundary, is_cycle
from torch_gtsp.algebra.norms import LeastCycle, class_norm

__all__ = [
    "HomologicalCode",
    "Homology",
    "LeastCycle",
    "class_norm",
    "cohomology",
    "filling",
    "homology",
    "is_boundary",
    "is_cycle",
]
