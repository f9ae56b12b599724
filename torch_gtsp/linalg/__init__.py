"""Sparse products, solves with implicit gradients, integer matrices and lattices."""

from torch_gtsp.linalg.solve import ConvergenceWarning
from torch_gtsp.linalg.sparse import SparseMatrix

__all__ = ["ConvergenceWarning", "SparseMatrix"]
