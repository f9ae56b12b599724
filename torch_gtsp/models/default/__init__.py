"""The default imputer: a learned prior over edge flows that checks itself."""

from torch_gtsp.models.default.model import HodgePrior

__all__ = ["HodgePrior"]
