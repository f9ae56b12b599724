"""The usual spellings of a date and a time of day."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime

import numpy as np

from torch_gtsp.data.flows import DAY
from torch_gtsp.data.tables.sheet import Floats, quoted
from torch_gtsp.data.tables.times.years import parts_of_years
from torch_gtsp.errors import InputError

_EPOCH = datetime(1970, 1, 1)
_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar février févr febrero",
    "march märz mär mrz mars marzo",
    "april avril avr abril abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto ago",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic",
)
_MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
_FILLERS = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at|de|uhr|[年月日]")
# Hours ahead of UTC. Some stand for other zones too, but only the gaps between times matter.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_ZONE = re.compile(rf"(?i)(?<![a-z])({'|'.join(_ZONES)})(?![a-z])")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<!\d))(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?!\d)|(?=\s*[ap]\.?m\b)|(?<=\dt\d\d))"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
    rf"\s*(?:\(?(?P<zone>{'|'.join(_ZONES)})\b(?!/)\)?)?"
    r"\s*(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<ahead_minutes>\d\d)?(?!\d)\s*(?:utc|[(\[].*)?)?"
)
_INTERVAL = re.compile(r"\s+(?:-|\u2013|to|bis)\s+(?=\d)")
_SPAN = re.compile(r"(.*?(\d\d?):(\d\d))[-\u2013](\d\d?):(\d\d)")
_HOURS = re.compile(r"(\d\d?)\s*[-\u2013]\s*(\d\d?)(?:\s*h| Uhr)?")
_PERIOD = re.compile(r"^([012]\d)([0-5]\d)_[012]\d[0-5]\d$")  # as in GMNS
_SHORT_MONTH = re.compile(r"([^\W\d]+)[-'](\d\d)")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def is_date(text: str) -> bool:
    """Whether ``text`` spells a date or a time of day. A bare number doesn't."""
    if len(text) > 80 or re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return False
    rest, seconds, _ = _split_clock(_INTERVAL.split(_PERIOD.sub(r"\1:\2", text))[0])
    return not np.isnan(seconds) and bool(_readings(rest))


def is_period(text: str) -> bool:
    """Whether ``text`` is like ``Jan-24`` or ``8:00-8:15``, which only its neighbours settle."""
    month = _SHORT_MONTH.fullmatch(text.lower())
    return bool((month and month[1] in _MONTHS) or _SPAN.fullmatch(text))


def are_periods(texts: list[str]) -> bool:
    """Whether the texts together show themselves to be parts of years, or hours of a day."""
    worded = len(set(texts)) > 2 and all(re.search(r"[^\d.,]", text) for text in texts)
    return worded and bool(parts_of_years(texts) or hour_ranges(texts))


def hour_ranges(texts: list[str]) -> list[str] | None:
    """The start of each, if all are spans of equally many hours, such as ``0 - 1``."""
    spans = [(int(x[1]), int(x[2])) for text in texts if (x := _HOURS.fullmatch(text))]
    lengths = {(end - start) % 24 for start, end in spans}
    if len(spans) < len(texts) or len(lengths) != 1 or max(map(max, spans)) > 24:
        return None
    return [f"{start}:00" for start, _ in spans]


def _names_its_period(text: str) -> bool:
    return is_date(text) and bool(re.search(r"[^\W\d_]", text))


def takes_zone(text: str, zone: str) -> bool:
    """Whether ``text`` has no zone, and ``zone`` is a short name or an offset to give it."""
    rest, _, lead = _split_clock(f"0:00 {zone}")
    return bool(not rest and not np.isnan(lead) and np.isnan(_split_clock(text)[2]))


def read_dates(
    texts: list[str], spelling: str | None, place: Callable[[int], str], notes: list[str]
) -> tuple[Floats, Floats]:
    """Seconds since 1970 by the clock on the wall, and that clock's lead over UTC or NaN."""
    if spelling and "%" in spelling:
        return _from_datetimes([_parse(text, spelling, place, at) for at, text in enumerate(texts)])
    texts = _short_months(_starts(texts, place, notes), place, notes)
    if periods := None if spelling or _names_its_period(texts[0]) else parts_of_years(texts):
        notes.append(f"Times such as {quoted(texts[0])} in {place(0)} are read as {periods[1]}.")
        texts = periods[0]
    with suppress(ValueError):
        return _from_datetimes([datetime.fromisoformat(text) for text in texts])

    rests, seconds, leads = zip(*map(_split_clock, texts), strict=True)
    readings = {rest: _readings(rest) for rest in set(rests)}
    for at, rest in enumerate(rests):
        if not readings[rest] or np.isnan(seconds[at]) or bool(rest) != bool(rests[0]):
            raise InputError(
                f"Expected a date or a number, but found {quoted(texts[at])} in {place(at)}. "
                "Correct it, or pass dates=FORMAT, with codes such as %d, %m and %Y. If that "
                "column is not the time, pass time_column=NAME or time_column=none."
            )
    if not rests[0] and (falls := np.diff(seconds) < -DAY / 2).any():
        notes.append(
            f"The times have no date, so {place(int(falls.argmax()) + 1)} is taken for earlier on "
            "the same day. If it is on the next, give each row its date."
        )
    days = {
        order: np.array([readings[rest].get(order, np.nan) for rest in rests]) for order in _ORDERS
    }
    order = spelling if spelling in _ORDERS else _find_order(days, texts, place, notes)
    if (wrong := np.isnan(days[order])).any():
        at = int(wrong.argmax())
        raise InputError(f"With dates={order}, {quoted(texts[at])} in {place(at)} is not a date.")
    return days[order] * DAY + np.array(seconds), np.array(leads)


def _starts(texts: list[str], place: Callable[[int], str], notes: list[str]) -> list[str]:
    """The start of each interval, if the texts are intervals."""
    starts = texts
    if all(map(_INTERVAL.search, texts)) and not _HOURS.fullmatch(texts[0]):
        halves = [_INTERVAL.split(text, 1) for text in texts]
        starts = [start for start, _ in halves] if is_date(halves[0][1]) else texts
    elif _HOURS.fullmatch(texts[0]):
        starts = hour_ranges(texts) or texts
    elif all(map(_PERIOD.match, texts)):
        starts = [_PERIOD.sub(r"\1:\2", text) for text in texts]
    elif all(map(_SPAN.fullmatch, texts)):
        # 08:00-09:00 could be an offset from UTC, but an offset doesn't move with the time.
        spans = [found for text in texts if (found := _SPAN.fullmatch(text))]
        lengths = {(60 * (int(s[4]) - int(s[2])) + int(s[5]) - int(s[3])) % 1440 for s in spans}
        if len({span.group(4, 5) for span in spans}) > len(lengths):
            starts = [span[1] for span in spans]
    if starts is not texts:
        notes.append(f"Intervals such as {quoted(texts[0])} in {place(0)} count at their start.")
    return starts


def _short_months(texts: list[str], place: Callable[[int], str], notes: list[str]) -> list[str]:
    """Months such as Jan-24 with their century, unless the numbers move like days."""
    found = [_SHORT_MONTH.fullmatch(text.lower()) for text in texts[:2000]]
    months = [
        (_MONTHS[match[1]], int(match[2])) for match in found if match and match[1] in _MONTHS
    ]
    steps = np.diff(sorted(12 * year + month for month, year in months))
    if len(months) < max(len(texts), 2) or np.median(steps) > 3:
        return texts
    notes.append(f"{quoted(texts[0])} in {place(0)} is read as a month and a year.")
    return [f"{_with_century(year)}-{month:02}" for month, year in months]


def _with_century(year: int) -> int:
    return year + (2000 if year < 69 else 1900)


def _find_order(
    days: dict[str, Floats], texts: list[str], place: Callable[[int], str], notes: list[str]
) -> str:
    def cell(flags: np.typing.NDArray[np.bool_]) -> str:
        return f"{quoted(texts[flags.argmax()])} in {place(int(flags.argmax()))}"

    orders = [order for order in _ORDERS if not np.isnan(days[order]).any()]
    if not orders:
        raise InputError(
            f"The dates are not all in one order: {cell(np.isnan(days['dmy']))} can't be day "
            f"first, and {cell(np.isnan(days['mdy']))} can't be month first. Correct one of them."
        )
    # 13/01/24 could be in 2013, but a year that moves faster than the day gives that away.
    if "ymd" in orders[1:] and np.ptp(days["ymd"]) >= np.ptp(days[orders[0]]):
        orders.remove("ymd")
    differ = np.ptp([days[order] for order in orders], axis=0) > 0
    if differ.any():
        if orders == ["dmy", "mdy"] and re.search(r"\d\. ?\d+\. ?\d", texts[differ.argmax()]):
            notes.append(
                f"With its dots, {cell(differ)} is read day first. If not, pass dates=mdy."
            )
        else:
            choices = " or ".join(f"dates={order} for {_ORDERS[order]}" for order in orders)
            raise InputError(f"The date {cell(differ)} is ambiguous. Pass {choices}.")
    return orders[0]


def _parse(text: str, spelling: str, place: Callable[[int], str], at: int) -> datetime:
    given, form = text, spelling
    if "%Z" in spelling and "%z" not in spelling:  # strptime reads the name, and forgets it
        given = _ZONE.sub(lambda name: f"{_ZONES[name[0].lower()]:+03}00", text)
        form = spelling.replace("%Z", "%z")
    try:
        return datetime.strptime(given, form)
    except (ValueError, re.error):
        raise InputError(f"{quoted(text)} in {place(at)} doesn't fit dates={spelling}.") from None


def _from_datetimes(moments: list[datetime]) -> tuple[Floats, Floats]:
    wall = [(moment.replace(tzinfo=None) - _EPOCH).total_seconds() for moment in moments]
    leads = (moment.utcoffset() for moment in moments)
    return np.array(wall), np.array([np.nan if x is None else x.total_seconds() for x in leads])


def _split_clock(text: str) -> tuple[str, float, float]:
    """What is left without the time of day; that time in seconds, or NaN; the lead over UTC."""
    text = " ".join(text.lower().split())
    found = _CLOCK.search(text) if len(text) <= 80 else None
    if found is None:
        return text, 0.0, np.nan
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    valid = minute < 60 and second < 61 and (hour <= 12 or not found["half"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    lead = 3600.0 * _ZONES.get(found["zone"], np.nan)
    if found["sign"]:
        lead = 3600 * int(found["ahead"]) + 60 * int(found["ahead_minutes"] or 0)
        lead, valid = -lead if found["sign"] == "-" else lead, valid and lead < DAY
    rest = f"{text[: found.start()]} {text[found.end() :]}".strip()
    # With no date, the hours may run on past midnight.
    return rest, seconds if valid and (seconds <= DAY or not rest) else np.nan, lead


def _readings(text: str) -> dict[str, float]:
    """The days since 1970 that ``text`` stands for, under each order that can read it."""
    if not text:
        return dict.fromkeys(_ORDERS, 0.0)
    if len(text) > 80:
        return {}
    found = {}
    for order, fields in _fields(text).items():
        year, month, day = map(int, fields)
        if len(fields[0]) == 2:
            year = _with_century(year)
        if len(fields[0]) in (2, 4):
            with suppress(ValueError, OverflowError):
                found[order] = float((date(year, month, day) - _EPOCH.date()).days)
    return found


def _fields(text: str) -> dict[str, tuple[str, ...]]:
    """The year, the month and the day under each order."""
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        with suppress(ValueError):
            text = date.fromisocalendar(int(week[1]), int(week[2]), 1).isoformat()
    if quarter := re.fullmatch(r"(\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})", text):
        text = f"{quarter[1] or quarter[4]}-{3 * int(quarter[2] or quarter[3]) - 2}"
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"^(\d{4})-?m(\d\d)$", r"\1-\2", text)
    numbers = re.findall(r"[0-9]+", text)
    words = [word for word in re.findall(r"[^\W0-9_]+", text) if not _FILLERS.fullmatch(word)]
    if words:
        if len(words) > 1 or words[0] not in _MONTHS or len(numbers) not in (1, 2):
            return {}
        month, (a, b) = str(_MONTHS[words[0]]), ["1", *numbers][-2:]
        if len(a) == 4 or len(b) == 4:
            return dict.fromkeys(_ORDERS, (a, month, b) if len(a) == 4 else (b, month, a))
        return (
            {"dmy": (b, month, a), "mdy": (b, month, a), "ymd": (a, month, b)}
            if numbers[1:]
            else {}
        )
    if len(numbers) == 2 and 4 in map(len, numbers):
        return dict.fromkeys(_ORDERS, (*sorted(numbers, key=len, reverse=True), "1"))
    if len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(a) == 4:
        return dict.fromkeys(_ORDERS, (a, b, c))
    return {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
