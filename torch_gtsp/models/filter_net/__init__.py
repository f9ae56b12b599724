"""A network of the library's filters that corrects an interpolation."""

from torch_gtsp.models.filter_net.model import FilterNet

__all__ = ["FilterNet"]
