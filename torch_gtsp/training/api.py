"""Training and loading models from Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from torch_gtsp.data import Flows, InputError
from torch_gtsp.inference.filling import filler_for
from torch_gtsp.inference.trained import TrainedModel
from torch_gtsp.training.config.compose import PathLike, allow_imports, as_overrides, load_config


def fit(
    flows: Flows | Sequence[Flows],
    model: str | torch.nn.Module | None = None,
    *,
    transductive: bool = False,
    **overrides: Any,
) -> TrainedModel:
    """Train a model on all observed cells of ``flows``, quietly.

    Args:
        flows: The flows, with NaN in the cells that the model must not see. A list of them is
            for a model with nothing tied to a graph, which can then fill any.
        model: A config's name, such as ``"filter_net"``, or a module, which may be an
            ``ImputationModule``. The default is ``"hodge_prior"``.
        transductive: A promise to fill only ``flows``, as ``impute`` makes. The default model
            then skips what only other tables would need.
        **overrides: Settings, such as ``seed=1``, ``signal="count"``, ``trainer={"steps": 100}``
            or ``**{"model.channels": 8}``. ``config_dir`` names a folder with configs of your own.

    Examples:
        >>> values = torch.tensor([[1.0], [torch.nan], [5.0]])
        >>> flows = Flows.from_matrix(values, torch.tensor([[0], [1]]))
        >>> fit(flows, model="linear").predict(flows).mean.tolist()
        [1.0, 3.0, 5.0]
    """
    overrides = overrides if model is None else {"model": model, **overrides}
    return filler_for(overrides, None).model_for(flows, keep=not transductive)[0]


def load(checkpoint: PathLike, flows: Flows, **overrides: Any) -> TrainedModel:
    """Restore a trained model for use on ``flows``.

    A checkpoint runs no code, so a model of your own has to be named again, as for ``fit``.
    """
    return filler_for(overrides, checkpoint).model_for(flows)[0]


def train(
    flows: Flows | Sequence[Flows] | None = None,
    model: str | torch.nn.Module | None = None,
    *,
    config_dir: PathLike | None = None,
    **overrides: Any,
) -> dict[str, Any]:
    """Do one run of ``gtsp train``, quietly, and return what it writes to ``metrics.json``.

    Args:
        flows: One ``Flows`` or a list of them, in place of the config's dataset.
        model: A config's name or a module, as for ``fit``.
        config_dir: A folder with configs of your own.
        **overrides: Settings, as for ``fit``. ``config`` names a run's ``config.yaml``.
    """
    from torch_gtsp.training.experiment.run import run

    if flows is None and isinstance(overrides.get("dataset"), Flows | list | tuple):
        flows = overrides.pop("dataset")
    if flows is not None and any(key.partition(".")[0] == "dataset" for key in overrides):
        raise InputError("Give either flows or a dataset, not both.")
    module = model if isinstance(model, torch.nn.Module) else None
    if model is not module:
        overrides = {"model": model, **overrides}
    allow_imports(config_dir)
    return run(load_config(as_overrides(overrides), config_dir), flows, module)
