"""Filling a table from Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch_gtsp.errors import InputTypeError, whole_number
from torch_gtsp.inference.filling import filler_for, read_for_filling
from torch_gtsp.training.config.compose import PathLike
from torch_gtsp.training.config.instantiate import seeded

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
    **overrides: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Fill the empty cells of a wide, long or static table, as ``gtsp impute`` does.

    It prints nothing, writes no files, and changes neither ``table`` nor any random state.

    Args:
        table: The table, or the path of a file that holds it, or those of several.
        std: Whether to return a second table, of standard deviations.
        every: Give the result on a regular grid of times, such as ``"15min"``.
        checkpoint: A trained model to apply, instead of training one on ``table``.
        repair: Whether to replace the doubtful readings too. ``check`` lists them.
        max_gap: Gaps of more than this many steps stay empty.
        **overrides: Options for reading, such as ``dates="dmy"``, and settings as for ``fit``.
            With ``trust="all"`` the default model learns from doubtful readings too, and with
            ``trust="screened"`` no model does.

    Returns:
        A table with the same rows and columns, or that and its standard deviations. Its
        ``attrs["gtsp"]`` lists what was assumed and what was learned.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": [0, 1, 2], "A->B": [1.0, None, 5.0]})
        >>> impute(table, model="linear")["A->B"].tolist()
        [1.0, 3.0, 5.0]
    """
    from torch_gtsp.data.tables.options import READ_OPTIONS

    if std not in (True, False):
        raise TypeError(f"std must be True or False, but is {std!r}. impute writes no files.")
    if repair not in (True, False):
        raise InputTypeError(f"repair must be true or false, but is {repair!r}.")
    max_gap = None if max_gap is None else whole_number(max_gap, "max_gap", 0)
    options = {name: overrides.pop(name) for name in READ_OPTIONS if name in overrides}
    with seeded(0):
        filler = filler_for(overrides, checkpoint)
        read = read_for_filling(table, every, options)
        notes = read.notes
        filling = filler.fill(read, notes.append, std=std, repair=repair, max_gap=max_gap)
    filled = filling.table.frame
    filled.attrs = {**filled.attrs, "gtsp": notes}
    return filled if filling.std is None else (filled, filling.std.frame)
