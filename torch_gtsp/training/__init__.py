"""Training, scoring and applying models that fill gaps.

Every name is imported on first use, so that only a model that trains waits for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_gtsp.training.api import fit, load, train
    from torch_gtsp.training.apply.check import check
    from torch_gtsp.training.apply.impute import impute
    from torch_gtsp.training.apply.trained import TrainedModel
    from torch_gtsp.training.data_module import FlowDataModule
    from torch_gtsp.training.divergence import TrainingDivergedError
    from torch_gtsp.training.experiment.scores import relative_squared_error
    from torch_gtsp.training.metrics import RelativeSquaredError
    from torch_gtsp.training.module import ImputationModule
    from torch_gtsp.training.schedule import WarmupCosine
    from torch_gtsp.training.trainer import make_trainer

__all__ = [
    "FlowDataModule",
    "ImputationModule",
    "RelativeSquaredError",
    "TrainedModel",
    "TrainingDivergedError",
    "WarmupCosine",
    "check",
    "fit",
    "impute",
    "load",
    "make_trainer",
    "relative_squared_error",
    "train",
]

_HOMES = {
    "FlowDataModule": "data_module",
    "ImputationModule": "module",
    "RelativeSquaredError": "metrics",
    "TrainedModel": "apply.trained",
    "TrainingDivergedError": "divergence",
    "WarmupCosine": "schedule",
    "check": "apply.check",
    "fit": "api",
    "impute": "apply.impute",
    "load": "api",
    "make_trainer": "trainer",
    "relative_squared_error": "experiment.scores",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
