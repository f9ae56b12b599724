"""A date, and the number of a period of that day, as markets settle by."""

from __future__ import annotations

import re
from itertools import chain

import numpy as np
import pandas as pd

from torch_gtsp.data.flows import DAY
from torch_gtsp.data.tables.sheet import Floats, Sheet, first
from torch_gtsp.data.tables.times.zones import SUMMER_TIME_ZONES, on_the_clock, to_moments
from torch_gtsp.errors import InputError

_NUMBER = re.compile(r"([0-9]{1,3})(?:[.,]0+)?")
_PERIODS = 24, 48, 96, 144, 288


def periods_a_day(sheet: Sheet, column: int) -> int | None:
    """How many periods a day has, if the column counts them and passes the hours of a clock."""
    found = [_NUMBER.fullmatch(text) for text in sheet.distinct(column)[1][: 2 * _PERIODS[-1]]]
    numbers = {int(number[1]) for number in found if number}
    if len(numbers) < 0.9 * len(found):  # a few may be in rows of units or totals
        return None
    # Times such as 0, 15, 100 leave most numbers out.
    if max(numbers, default=0) <= 24 or 4 * len(numbers) < 3 * max(numbers):
        return None
    return next((count for count in _PERIODS if 24 * max(numbers) <= 25 * count), None)


def numbered_times(
    days: Floats, sheet: Sheet, column: int, count: int, zone: str | None
) -> tuple[Floats, str | None]:
    """The start of each row's period, and its zone. Periods go on counting as the clocks change."""
    codes, texts = sheet.distinct(column)
    numbers = np.array([int(n[1]) if (n := _NUMBER.fullmatch(x)) else -1 for x in texts])[codes]
    if numbers.min() < 0:
        raise InputError(
            f"Expected a period's number in {sheet.place(first(numbers < 0), column)}."
        )
    since = (numbers - min(numbers.min(), 1)) * (DAY / count)
    dates, day = np.unique(days, return_inverse=True)
    stated = pd.Series(since).groupby(day).max().to_numpy() + DAY / count
    said = f"The numbers in {sheet.column(column)} are read as periods of {1440 // count} minutes."
    best = None
    for name in [zone] if zone else chain([None, "Europe/London"], SUMMER_TIME_ZONES):
        start, end = (on_the_clock(to_moments(dates + ahead), name) for ahead in (0, DAY))
        wrong = int((stated != end - start).sum())
        if (stated <= end - start).all() and (best is None or wrong < best[0]):
            best = wrong, start, name
    if best is None:
        raise InputError(
            f"The period in {sheet.place(first(since == since.max()), column)} is past the end of "
            "its day. If the clocks went back then, name the zone, as in timezone=Europe/London."
        )
    if best[2] != zone:
        said += f" The clocks change as in {best[2]}. If the zone is another, pass timezone=NAME."
    sheet.notes.append(said)
    return best[1][day] + since, best[2]
