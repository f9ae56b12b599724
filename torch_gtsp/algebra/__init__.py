"""Homology, class norms, codes and phase unwrapping."""

from torch_gtsp.algebra.classes import Homology, cohomology, homology
from torch_gtsp.algebra.codes import HomologicalCode
from torch_gtsp.algebra.cycles import filling, is_boundary, is_cycle
from torch_gtsp.algebra.norms import LeastCycle, class_norm
from torch_gtsp.algebra.unwrapping import unwrap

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
    "unwrap",
]
