"""Writing further times the way that a table writes its own."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from torch_gtsp.data.tables.sheet import Floats, as_text
from torch_gtsp.data.tables.times.entries import Times


def spelt_like(column: Any, times: Times, values: Floats) -> Any:
    """``values`` as ``column`` would hold them, whose rows are at ``times``; or ``None``."""
    shown, dtype = times.show(values), column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return shown.dt.to_period(dtype.freq)
    if dtype.kind == "m":
        return pd.Series(pd.to_timedelta(values, unit="s")).astype(dtype)
    if dtype.kind == "M":
        zone = getattr(dtype, "tz", None)
        return (shown.dt.tz_convert(zone) if zone else shown.dt.tz_localize(None)).astype(dtype)
    if not times.dated:
        return shown if dtype.kind in "iuf" else shown.map(as_text).astype(dtype)
    own = times.values.ravel()
    rows = np.argsort(np.nan_to_num(own, nan=-np.inf))[-50:]
    texts, known = [as_text(cell) for cell in column.iloc[rows]], times.show(own[rows])
    for text, day_first in ((texts[-1], False), (texts[-1], True)):
        with warnings.catch_warnings(action="ignore"):
            form = guess_datetime_format(text, day_first)
        if form and dtype.kind == "O" and _written(known, form).tolist() == texts:
            return _written(shown, form).astype(dtype)
    return None


def _written(moments: Any, form: str) -> Any:
    texts = moments.dt.strftime(form)
    return texts.str.replace(r"(\d\d)$", r":\1", regex=True) if form.endswith("%z") else texts
