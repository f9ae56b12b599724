"""Training, scoring and applying models that fill gaps.

Every name is imported on first use, so that only a model that trains waits for Lightning.
"""

from typing import TYPE_CHECKING

from torch_gtsp._lazy import lazy_names

if TYPE_CHECKING:
    from torch_gtsp.inference.checking import check
    from torch_gtsp.inference.divergence import TrainingDivergedError
    from torch_gtsp.inference.trained import TrainedModel
    from torch_gtsp.models.schedule import WarmupCosine
    from torch_gtsp.training.api import fit, impute, load, sample, train
    from torch_gtsp.training.experiment.scores import relative_squared_error
    from torch_gtsp.training.modules.classification import ClassificationModule
    from torch_gtsp.training.modules.flow_data import FlowDataModule
    from torch_gtsp.training.modules.graph_data import GraphDataModule
    from torch_gtsp.training.modules.imputation import ImputationModule
    from torch_gtsp.training.modules.metrics import RelativeSquaredError, ShareWithin
    from torch_gtsp.training.runner.trainer import make_trainer

__all__ = [
    "ClassificationModule",
    "FlowDataModule",
    "GraphDataModule",
    "ImputationModule",
    "RelativeSquaredError",
    "ShareWithin",
    "TrainedModel",
    "TrainingDivergedError",
    "WarmupCosine",
    "check",
    "fit",
    "impute",
    "load",
    "make_trainer",
    "relative_squared_error",
    "sample",
    "train",
]

__getattr__ = lazy_names(
    __name__,
    {
        "inference.checking": "check",
        "inference.divergence": "TrainingDivergedError",
        "inference.trained": "TrainedModel",
        "models.schedule": "WarmupCosine",
        "training.api": "fit impute load sample train",
        "training.experiment.scores": "relative_squared_error",
        "training.modules.classification": "ClassificationModule",
        "training.modules.graph_data": "GraphDataModule",
        "training.modules.flow_data": "FlowDataModule",
        "training.modules.imputation": "ImputationModule",
        "training.modules.metrics": "RelativeSquaredError ShareWithin",
        "training.runner.trainer": "make_trainer",
    },
)


def __dir__() -> list[str]:
    return sorted(__all__)
