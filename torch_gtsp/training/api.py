"""Filling tables and training models from Python."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch

from torch_gtsp.data import Flows
from torch_gtsp.training.build import seeded
from torch_gtsp.training.config import PathLike, allow_imports, as_overrides, load_config
from torch_gtsp.training.filling import Filler
from torch_gtsp.training.trained import TrainedModel

if TYPE_CHECKING:
    import pandas as pd


def impute(
    table: pd.DataFrame | PathLike,
    *,
    std: bool = False,
    every: str | float | None = None,
    checkpoint: PathLike | None = None,
    **overrides: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Fill the empty cells of a wide, long or static table, as ``gtsp impute`` does.

    It prints nothing, writes no files, and changes neither ``table`` nor any random state.

    Args:
        table: The table, or the path of a file that holds it.
        std: Whether to return a second table, of standard deviations.
        every: Give the result on a regular grid of times, such as ``"15min"``.
        checkpoint: A trained model to apply, instead of training one on ``table``.
        **overrides: Options for reading, such as ``dates="dmy"``, and settings as for ``fit``.

    Returns:
        A table with the same rows and columns, or that and its standard deviations. Its
        ``attrs["gtsp"]`` lists what was assumed and what was learned.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": [0, 1, 2], "A->B": [1.0, None, 5.0]})
        >>> impute(table, model="linear")["A->B"].tolist()
        [1.0, 3.0, 5.0]
    """
    from torch_gtsp.data.tables import read_table
    from torch_gtsp.data.tables.options import READ_OPTIONS

    if std not in (True, False):
        raise TypeError(f"std must be True or False, but is {std!r}. impute writes no files.")
    options = {name: overrides.pop(name) for name in READ_OPTIONS if name in overrides}
    with seeded(0):
        filler = _filler(overrides, checkpoint)
        read = read_table(table, **options)
        if every is not None:
            read = read.every(every)
        trained, notes = filler.model_for(read.flows, keep=False)
        estimate = trained.predict(read.flows, std=std)
        filled = read.filled(estimate.mean, counts=trained.signal == "count").frame
        filled.attrs = {**filled.attrs, "gtsp": read.notes + notes + trained.describe()}
        return filled if estimate.std is None else (filled, read.with_values(estimate.std).frame)


def fit(flows: Flows, model: str | torch.nn.Module | None = None, **overrides: Any) -> TrainedModel:
    """Train a model on all observed cells of ``flows``, quietly.

    Args:
        flows: The flows, with NaN in the cells that the model must not see.
        model: A config's name, such as ``"filter_net"``, or a module. The default is
            ``"hodge_prior"``.
        **overrides: Settings, such as ``seed=1``, ``signal="count"``, ``trainer={"steps": 100}``
            or ``**{"model.channels": 8}``. ``config_dir`` names a folder with configs of your own.

    Examples:
        >>> values = torch.tensor([[1.0], [torch.nan], [5.0]])
        >>> flows = Flows.from_matrix(values, torch.tensor([[0], [1]]))
        >>> fit(flows, model="linear").predict(flows).mean.tolist()
        [1.0, 3.0, 5.0]
    """
    overrides = overrides if model is None else {"model": model, **overrides}
    return _filler(overrides, None).model_for(flows)[0]


def load(checkpoint: PathLike, flows: Flows, **overrides: Any) -> TrainedModel:
    """Restore a trained model for use on ``flows``.

    A checkpoint runs no code, so a model of your own has to be named again, as for ``fit``.
    """
    return _filler(overrides, checkpoint).model_for(flows)[0]


def train(*, config_dir: PathLike | None = None, **overrides: Any) -> dict[str, Any]:
    """Do one run of ``gtsp train``, quietly, and return what it writes to ``metrics.json``."""
    from torch_gtsp.training.run import run

    allow_imports(config_dir)
    return run(load_config(as_overrides(overrides), config_dir))


def _filler(overrides: dict[str, Any], checkpoint: PathLike | None) -> Filler:
    config_dir = overrides.pop("config_dir", None)
    if isinstance(kind := overrides.get("model"), type):
        raise TypeError(f"model must be a name or an instance, such as {kind.__name__}().")
    module = overrides.pop("model") if isinstance(overrides.get("model"), torch.nn.Module) else None
    return Filler(as_overrides(overrides), config_dir, checkpoint, module)
