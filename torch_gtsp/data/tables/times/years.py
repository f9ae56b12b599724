"""Numbered parts of a year, as statistics offices write them: ``2031K1``, ``II/2031``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date

_YEAR = re.compile(r"(?<!\d)(1[89]\d\d|2[01]\d\d)(?!\d)")
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_NUMBER = re.compile(r"(\d\d?)(?:st|nd|rd|th|er|e)?(?:\s*/\s*(\d\d?))?|\b(iv|i{1,3})\b")
_WORDS = {
    2: re.compile(r"[hs]|hj|hy|hal[fbv]\w*|semest\w*"),
    4: re.compile(r"[qkt]|k[vw]|qtr|(qua|kva|kwa)rt\w*|trim\w*"),
    12: re.compile(r"mm?|month|monat"),
    53: re.compile(r"[wuvs]|[kc]w|wk|week|woche|sema\w+"),
}
_PARTS = {2: "half-years", 4: "quarters", 12: "months", 53: "weeks"}


def parts_of_years(texts: Sequence[str]) -> tuple[list[str], str] | None:
    """The first day of each, and what they are, if all are a year and a number in the same words.

    How many parts a year has is stated, as in ``1/4``, or named, or shown by where they restart.
    """
    found, frames = [], set()
    for text in texts:
        year = _YEAR.findall(text) if len(text) < 40 else []
        rest = _YEAR.sub("@", text.lower())
        if len(year) != 1 or len(numbers := _NUMBER.findall(rest)) != 1:
            return None
        digits, whole, roman = numbers[0]
        frames.add((_NUMBER.sub("#", rest), whole, digits.startswith("0") or len(digits) > 1))
        found.append((int(year[0]), _ROMAN.get(roman) or int(digits)))
    if len({frame[:2] for frame in frames}) != 1:
        return None
    (frame, whole, _), most = min(frames), max(number for _, number in found)
    words = re.findall(r"[^\W\d_]+", frame)
    counts, years = {number for _, number in found}, {year for year, _ in found}
    named = [count for count, word in _WORDS.items() if any(map(word.fullmatch, words))]
    if whole:  # 2031/1/4 is a date
        is_part = "@/#" not in frame and "#/@" not in frame and int(whole) in (2, 4, 12)
        parts = int(whole) if is_part and len(counts) > 1 else 0
    elif named or not _NUMBER.search(re.sub("[iv]", "", _YEAR.sub("", texts[0].lower()))):
        parts = next((count for count in named or [4] if count >= most), 0)
    else:  # any other word might be a month's name, so the numbers must start again each year
        is_month = not words and any(padded for _, _, padded in frames)
        wraps = len(years) > 1 and len(counts) == most and len(found) > most
        parts = most if most in (2, 4) and wraps and not is_month else 0
    if len(words) > 2 or not all(0 < number <= parts for _, number in found):
        return None
    if parts == 53:
        days = [date.fromisocalendar(year, 1, 1).toordinal() + 7 * (n - 1) for year, n in found]
        return [date.fromordinal(day).isoformat() for day in days], _PARTS[parts]
    return [f"{year}-{12 // parts * (n - 1) + 1:02}-01" for year, n in found], _PARTS[parts]
