"""Training, scoring and applying models that fill gaps."""

from torch_gtsp.training.api import fit, load, train
from torch_gtsp.training.apply.impute import impute
from torch_gtsp.training.apply.trained import TrainedModel
from torch_gtsp.training.experiment.scores import relative_squared_error

__all__ = ["TrainedModel", "fit", "impute", "load", "relative_squared_error", "train"]
