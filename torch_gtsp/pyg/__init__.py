"""Complexes as PyTorch Geometric data, which its own loaders can batch."""

from torch_gtsp.pyg.data import ComplexData
from torch_gtsp.pyg.flip import RandomFlip
from torch_gtsp.pyg.loader import CellBatch, CellLoader
from torch_gtsp.pyg.transforms import ToComplex

__all__ = ["CellBatch", "CellLoader", "ComplexData", "RandomFlip", "ToComplex"]
