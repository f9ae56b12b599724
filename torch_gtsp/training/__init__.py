"""Training, scoring and applying models that fill gaps."""

from torch_gtsp.training.api import fit, impute, load, train
from torch_gtsp.training.scores import relative_squared_error
from torch_gtsp.training.trained import TrainedModel

__all__ = ["TrainedModel", "fit", "impute", "load", "relative_squared_error", "train"]
