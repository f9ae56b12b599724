"""The Hodge decomposition, the learning problem, its regularisers, and spectra."""

from torch_gtsp.hodge.decompose import HodgeParts, hodge_decompose

__all__ = ["HodgeParts", "hodge_decompose"]
