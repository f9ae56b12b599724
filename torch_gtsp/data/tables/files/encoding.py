"""Finding a text file's encoding."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

from torch_gtsp.data.tables.sheet import quoted
from torch_gtsp.errors import InputError

# UTF-32's mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac-roman", "cp850", "cp932", "gbk", "cp949", "big5")
# What Western European text doesn't hold: a run of accents, or a symbol inside a word.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0]{3}|[ÂÃ][^ -~\sÀ-ÿ]|[a-z][ÀÁÂÃÈÊÌÑÒŠŽ]"
    r"|[ƒ†‡ˆ‰˜Ÿ¤¦¨¬¯¸\u201a]|[¡£¥¹¼½¾¿³][a-zà-ÿ]"  # noqa: RUF001
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text in UTF-8, with no byte-order mark."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data[:2000])
    if known is None and _CONTROL.search(data[:2000]):
        raise InputError(
            "Expected text, a workbook or Parquet, but the file holds other binary data."
        )
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known is not None:
            row = data[: error.start].decode(known, "replace").count("\n") + 1
            fix = "The file is damaged." if marked else "Pass another encoding=NAME."
            raise InputError(f"Row {row} is not valid {known}. {fix}") from None
        text = _decode_western(data, error.start, notes)
    return text.removeprefix("\ufeff").encode(errors="replace")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_western(data: bytes, at: int, notes: list[str]) -> str:
    """Windows-1252, if that gives likely words. Nothing in a file marks its code page."""
    row = data.count(b"\n", 0, at) + 1
    before = re.split(rb"[\r\n,;\t\">]", data[max(at - 15, 0) : at])[-1]
    word = before + re.split(rb"[\r\n,;\t\"-]", data[at : at + 20])[0]
    with suppress(UnicodeDecodeError):
        text = data.decode("cp1252")
        if not _NOT_WESTERN.search(text):
            notes.append(
                f"Read as Windows-1252, so row {row} has {quoted(word.decode('cp1252'))}. "
                "If that is wrong, pass encoding=NAME."
            )
            return text
    choices = []
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            data.decode(page)
            choices.append(f"encoding={page} for {quoted(word.decode(page, 'ignore')[:12])}")
    raise InputError(
        f"Row {row} is not UTF-8, and the file doesn't say what it is. Pass {', '.join(choices)}, "
        "or another code page."
    )
