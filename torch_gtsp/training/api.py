"""Filling tables, and training and loading models, from Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch

from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.output import PathLike
from torch_gtsp.errors import whole_number
from torch_gtsp.inference.filling import Filler, Filling, read_for_filling
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.trained import TrainedModel
from torch_gtsp.models.base import silent
from torch_gtsp.training.settings import Settings

if TYPE_CHECKING:
    import pandas as pd


def impute(
    table: pd.DataFrame | PathLike | Sequence[PathLike],
    *,
    std: bool = False,
    every: str | float | None = None,
    checkpoint: PathLike | None = None,
    repair: bool = False,
    max_gap: int | None = None,
    totals: bool = False,
    **overrides: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
    """Fill the empty cells of a wide, long or static table, as ``gtsp impute`` does.

    It prints nothing, writes no files, and changes neither ``table`` nor any random state.

    Args:
        table: The table, or the path of a file that holds it, or those of several.
        std: Whether to return a second table, of standard deviations.
        every: Give the result on a regular grid of times, such as ``"15min"``.
        checkpoint: A trained model to apply, instead of training one on ``table``.
        repair: Whether to replace the doubtful readings too. ``check`` lists them.
        max_gap: Gaps of more than this many steps stay empty.
        totals: Whether to return one more table, of each edge's total in each ``period``, by
            default ``"1D"``, with a 90% interval.
        **overrides: Options for reading, such as ``dates="dmy"``, and settings as for ``fit``.
            With ``trust="all"`` the default model learns from doubtful readings too, and with
            ``trust="screened"`` no model does. ``reconcile=True`` moves the readings too, until
            the ``balanced`` nodes balance, each by as little as ``meter_std`` suggests.
            ``horizon=N`` adds N rows after the last, and fills them.

    Returns:
        A table with the same rows and columns, or that and those asked for. Its
        ``attrs["gtsp"]`` lists what was assumed and what was learned.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": [0, 1, 2], "A->B": [1.0, None, 5.0]})
        >>> impute(table, model="linear")["A->B"].tolist()
        [1.0, 3.0, 5.0]
    """
    for name, value in {"std": std, "totals": totals}.items():
        if value not in (True, False):
            raise TypeError(
                f"{name} must be True or False, but is {value!r}. impute writes no files."
            )
    keywords = {"repair": repair, "max_gap": max_gap, **overrides}
    filling, notes = _fill(table, every, checkpoint, keywords, std=std, totals=totals)
    filled = filling.table.frame
    filled.attrs = {**filled.attrs, "gtsp": notes}
    more = [part.frame for part in (filling.std, filling.totals) if part is not None]
    return (filled, *more) if more else filled


def sample(
    table: pd.DataFrame | PathLike | Sequence[PathLike],
    draws: int = 20,
    *,
    every: str | float | None = None,
    checkpoint: PathLike | None = None,
    **overrides: Any,
) -> list[pd.DataFrame]:
    """So many filled tables, each a plausible whole, with the settings of ``impute``.

    Errors go together along time and across edges, so whatever is computed from each table
    varies about as much as it is uncertain. Each table keeps the readings, and their limits and
    balances. Another ``seed`` gives other draws.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": range(6), "A->B": [1.0, 3.0, None, 5.0, 4.0, 2.0]})
        >>> [filled.shape for filled in sample(table, 2, model="linear")]
        [(6, 2), (6, 2)]
    """
    filling, _ = _fill(table, every, checkpoint, overrides, draws=whole_number(draws, "draws", 1))
    return [drawn.frame for drawn in filling.draws]


def _fill(
    table: Any,
    every: str | float | None,
    checkpoint: PathLike | None,
    keywords: Mapping[str, Any],
    **wanted: Any,
) -> tuple[Filling, list[str]]:
    with seeded(0):
        settings = Settings.of_keywords(keywords)
        source, options = settings.model_source(checkpoint), settings.options
        read, notes = read_for_filling(table, every, settings.reading, options.horizon)
        return Filler(source, options, notes.append, seed=settings.seed).fill(read, **wanted), notes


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
    settings = Settings.of_keywords(overrides if model is None else {"model": model, **overrides})
    settings.allow(["trust", "false_alarm_rate"], "fit")
    source = settings.model_source()
    if settings.options.trust == "screened" and not source.model.screens:
        raise InputError(
            "Only the default model screens flows by itself. In place of trust=screened, pass "
            "torch_gtsp.models.screen(flows).trusted."
        )
    return source.ready_for(flows, silent, transductive)[0]


def load(checkpoint: PathLike, flows: Flows, **overrides: Any) -> TrainedModel:
    """Restore a trained model for use on ``flows``.

    A checkpoint runs no code, so a model of your own has to be named again, as for ``fit``.
    """
    settings = Settings.of_keywords(overrides)
    settings.allow(["trust", "false_alarm_rate"], "load")
    return settings.model_source(checkpoint).ready_for(flows, silent, False)[0]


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
    given = overrides if model is None else {"model": model, **overrides}
    settings = Settings.of_keywords({**given, "config_dir": config_dir})
    settings.allow([], "train")
    return run(settings.config(), flows, settings.module)
