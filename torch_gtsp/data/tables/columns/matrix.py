"""Origin-destination matrices: their labels, their totals, and which way they are read."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.layout import Layout
from torch_gtsp.data.tables.options import Options
from torch_gtsp.data.tables.sheet import Booleans, Sheet, as_text, listed, quoted
from torch_gtsp.data.tables.values.numbers import MISSING, holds_numbers, is_number
from torch_gtsp.data.tables.values.sums import margins, readings_of

_TOTAL = re.compile(
    r"(?i)(\w+ )?(sub)?totals?( \w+)?\W*|sum|summe|gesamt|all|entries|exits|ons|offs|boardings"
    r"|alightings|productions|attractions"
)
_SOURCE, _TARGET = r"(origin|from|source|entry|export|von)", r"(dest|to\b|target|exit|import|nach)"
_CORNER = re.compile(rf"(?i){_SOURCE}.*\W{_TARGET}|{_TARGET}.*\W{_SOURCE}|o\W?d$")
# The rows' labels may follow a time, or a code for each row.
_LABEL_COLUMNS = 3


def shared_labels(header: Sequence[str], below: Sequence[Sequence[str]]) -> tuple[int, int]:
    """How many labels a header shares with a column, if it could head a matrix, and that column.

    Zones with numbers for names look like flows or steps, so nearly all of those must be shared.
    """
    best = 0, 0
    for place, corner in enumerate(header[:_LABEL_COLUMNS]):
        if is_number(corner):
            break
        down = {row[place] for row in below if len(row) > place} - {""}
        shared = [at for at in range(place + 1, len(header)) if header[at] in down]
        names = {header[at] for at in shared}
        if len(names) < 2 or len(names) <= best[0]:
            continue
        cells = [row[at] for row in below[:5] for at in shared[:5] if at < len(row)]
        cells = [cell for cell in cells if cell.lower() not in MISSING]
        if all(map(is_number, names)):
            enough = len(names) >= 0.9 * sum(map(is_number, down))
        else:
            enough = 2 * len(names) >= min(len(down), len(set(header[place + 1 :]) - {""}))
        if enough and 2 * sum(map(is_number, cells)) >= len(cells):
            best = len(names), place
    return best


def find_matrix(sheet: Sheet, options: Options, *, by_corner: bool = False) -> Layout | None:
    """The layout, if rows and columns share their labels, or a corner cell or an option says so."""
    names, (place, down) = sheet.names, _row_labels(sheet)
    if not (down or options.matrix_rows or (by_corner and _CORNER.match(names[0]))):
        return None
    flows: list[int] = []
    numeric = [
        i for i in range(place + 1, len(names)) if names[i] in down or holds_numbers(sheet, i)
    ]
    numeric = [at for at in numeric if names[at] and not _TOTAL.fullmatch(names[at])]
    sums = [
        at for at, is_sum in zip(numeric, _margins(sheet, place, numeric), strict=True) if is_sum
    ]
    ended = False
    for at in range(place + 1, len(names)):
        if not names[at] or _TOTAL.fullmatch(names[at]) or at in sums:
            ended = bool(flows)
        elif names[at] in down:
            flows += [] if ended and names[at] in (names[i] for i in flows) else [at]
        elif not ended and holds_numbers(sheet, at):
            flows.append(at)
    if sums and flows:
        labels = listed(quoted(names[at]) for at in sums)
        sheet.notes.append(f"Kept as it is, as a column that the others add up to: {labels}.")
    if not flows:
        return None
    rows_are = options.matrix_rows or _rows_are(sheet, place)
    other = "targets" if rows_are == "sources" else "sources"
    if options.matrix_rows is None:
        sheet.notes.append(
            f"Read as a matrix whose rows are {rows_are} and whose columns are {other}. "
            f"If it is the other way round, pass matrix_rows={other}."
        )
    return Layout(tuple(flows), ends=(place,), header="target" if other == "targets" else "source")


def _row_labels(sheet: Sheet) -> tuple[int, set[str]]:
    """The column whose cells are also the header's labels, and those cells, if there is one."""
    names, rows = sheet.names, limits.HEADER_ROWS
    heads = [sheet.head(place, rows) for place in range(len(names[:_LABEL_COLUMNS]))]
    if all(set(head).isdisjoint(names) for head in heads):
        return 0, set()
    top = zip(*(sheet.head(place, rows) for place in range(len(names[:rows]))), strict=True)
    count, place = shared_labels(names, list(top))
    sides = sheet.distinct(place)[1], names[place + 1 :]
    down, across = ({x for x in side if x and not _TOTAL.fullmatch(x)} for side in sides)
    by_chance = all(map(is_number, down & across)) and any(map(is_number, down ^ across))
    return (place, down) if count and (not by_chance or _CORNER.match(names[place])) else (0, set())


def tidy_matrix(sheet: Sheet, layout: Layout) -> Sheet:
    """The sheet without its footers, and with its rows of totals marked as such."""
    codes, names = sheet.distinct(layout.ends[0])
    across = {sheet.names[place] for place in layout.flows}
    known = np.array([name in across for name in names])[codes]
    named = np.array([bool(name) for name in names])[codes]
    total = np.array([bool(_TOTAL.fullmatch(name)) for name in names])[codes]
    filled = np.logical_or.reduce([sheet.used(place) for place in layout.flows])
    # Where there is a matrix for each time, the first shows which labels are those of sums.
    judged = named & ~total & filled
    for place in layout.time:
        judged &= sheet.distinct(place)[0] == 0
    sums = _margins(sheet.take(judged), layout.ends[0], layout.flows, of_rows=True)
    total |= np.isin(codes, codes[judged][sums])
    if known.all() and not total.any():
        return sheet
    values = next(readings_of(sheet, layout.flows))
    below = _after(total & _after(~total)) & (not layout.time)
    units = ~named & np.isnan(values).all(axis=1)
    stray = ~known & ~total & (below | units | (~filled & known.any()))
    if total.any():
        labels = listed(quoted(names[code]) for code in np.unique(codes[total]))
        sheet.notes.append(f"Kept as it is, as a row of totals: {labels}.")
    if sheet.lines is None:  # a DataFrame keeps all its rows
        return replace(sheet, totals=total | stray)
    if (told := stray & (named | filled)).any():
        sheet.notes.append(
            f"Left out, as no row of the matrix: row {listed(map(str, sheet.lines[told]))}."
        )
    return replace(sheet.take(~stray), totals=total[~stray])


def _after(flags: Booleans) -> Booleans:
    return np.asarray(flags.cumsum() - flags > 0)


def _margins(sheet: Sheet, labels: int, places: Sequence[int], of_rows: bool = False) -> Booleans:
    """Which of these columns, or of their rows, hold sums."""
    down, across = sheet.texts(labels), [sheet.names[place] for place in places]
    found = np.zeros(len(down if of_rows else across), bool)
    for values in readings_of(sheet, places) if down and across else ():
        found |= margins(values.T, across, down) if of_rows else margins(values, down, across)
    return found


def _rows_are(sheet: Sheet, place: int) -> str:
    """What the corner cell says of the rows, or else a caption over each kind of label."""
    if re.match(f"(?i){_TARGET}", corner := sheet.names[place]):
        return "targets"
    for row in [] if re.match(f"(?i){_SOURCE}", corner) else sheet.above:
        cells = "\n".join(filter(None, map(as_text, row[place:])))
        if re.match(rf"(?i){_TARGET}.*\n{_SOURCE}", cells):
            return "targets"
    return "sources"
