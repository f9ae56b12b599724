"""The former home of ``eager``."""

from torch_gtsp.linalg.eager import eager

__all__ = ["eager"]
