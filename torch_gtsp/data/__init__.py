"""Flows on a network, and masks. ``data.tables`` and ``data.datasets`` are where they come from."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_gtsp.data import masks
from torch_gtsp.data.features import Features
from torch_gtsp.data.flows import Flows, Grid, Provenance
from torch_gtsp.errors import InputError

if TYPE_CHECKING:
    from torch_gtsp.data import datasets, tables

__all__ = ["Features", "Flows", "Grid", "InputError", "Provenance", "datasets", "masks", "tables"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")  # these two load pandas, so they wait to be used
