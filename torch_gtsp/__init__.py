"""Signals on the cells of a complex, with values in any abelian group.

Every name is imported on first use, so that ``import torch_gtsp`` and ``gtsp --help`` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_gtsp import (
        algebra,
        data,
        groups,
        hodge,
        linalg,
        models,
        nn,
        plot,
        pyg,
        testing,
        topology,
        training,
    )
    from torch_gtsp.algebra import class_norm, homology
    from torch_gtsp.hodge import hodge_decompose, hodge_learn
    from torch_gtsp.topology import CellComplex
    from torch_gtsp.training import check, impute, sample

__version__ = "0.3.0"

__all__ = [
    "CellComplex",
    "algebra",
    "check",
    "class_norm",
    "data",
    "groups",
    "hodge",
    "hodge_decompose",
    "hodge_learn",
    "homology",
    "impute",
    "linalg",
    "models",
    "nn",
    "plot",
    "pyg",
    "sample",
    "testing",
    "topology",
    "training",
]

_HOMES = {
    "CellComplex": "topology",
    "check": "training",
    "class_norm": "algebra",
    "hodge_decompose": "hodge",
    "hodge_learn": "hodge",
    "homology": "algebra",
    "impute": "training",
    "sample": "training",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__ or name == "sklearn":  # which needs scikit-learn, so * leaves it out
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
