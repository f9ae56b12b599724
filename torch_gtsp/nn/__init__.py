"""Layers and losses. A layer holds parameters only; the complex comes to ``forward``."""

from torch_gtsp.nn.hodge_decomposition import HodgeDecomposition
from torch_gtsp.nn.laplacian_polynomial import LaplacianPolynomial

__all__ = ["HodgeDecomposition", "LaplacianPolynomial"]
