"""Training, scoring and applying models that fill gaps.

Every name is imported on first use, so that only a model that trains waits for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_gtsp.inference.checking import check
    from torch_gtsp.inference.divergence import TrainingDivergedError
    from torch_gtsp.inference.trained import TrainedModel
    from torch_gtsp.models.schedule import WarmupCosine
    from torch_gtsp.training.api import fit, load, train
    from torch_gtsp.training.experiment.scores import relative_squared_error
    from torch_gtsp.training.imputing import impute
    from torch_gtsp.training.modules.flow_data import FlowDataModule
    from torch_gtsp.training.modules.imputation import ImputationModule
    from torch_gtsp.training.modules.metrics import RelativeSquaredError
    from torch_gtsp.training.runner.trainer import make_trainer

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
    "FlowDataModule": "training.modules.flow_data",
    "ImputationModule": "training.modules.imputation",
    "RelativeSquaredError": "training.modules.metrics",
    "TrainedModel": "inference.trained",
    "TrainingDivergedError": "inference.divergence",
    "WarmupCosine": "models.schedule",
    "check": "inference.checking",
    "fit": "training.api",
    "impute": "training.imputing",
    "load": "training.api",
    "make_trainer": "training.runner.trainer",
    "relative_squared_error": "training.experiment.scores",
    "train": "training.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"torch_gtsp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
