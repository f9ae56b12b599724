"""What the commands print. No text is read as markup, since names may hold brackets."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from torch_gtsp.errors import printable

_SECONDS_PER_LINE = 5


def say(line: str) -> None:
    """Print a line, escaping control characters, and what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, as wide as it needs to be."""
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(Text(name))
    for row in rows:
        table.add_row(*(Text(printable(_format(value))) for value in row))
    console = Console(width=10_000)
    with console.capture() as capture:
        console.print(table)
    say("\n".join(line.rstrip() for line in capture.get().splitlines()))


class Reporter:
    """Shows progress on standard error: a bar on a terminal, else a line every few seconds."""

    def __init__(self) -> None:
        self._work = ""
        self._bar: Progress | None = None
        self._shown_at = 0.0

    def __call__(self, work: str, done: float) -> None:
        is_new, self._work = work != self._work, work
        if is_new:
            self.close()
        if sys.stderr.isatty() and not (is_new and done >= 1):
            self._draw(work, done)
        elif is_new or time.monotonic() - self._shown_at >= _SECONDS_PER_LINE:
            print(work if is_new else f"{work}: {done:.0%}", file=sys.stderr, flush=True)
            self._shown_at = time.monotonic()

    def say(self, line: str) -> None:
        """Print a line of results, which a bar would draw over."""
        self.close()
        say(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def __reduce__(self) -> tuple[type[Reporter], tuple[()]]:
        return Reporter, ()

    def _draw(self, work: str, done: float) -> None:
        if self._bar is None:
            name = TextColumn("{task.description}", markup=False)
            columns = name, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
            console = Console(stderr=True)
            self._bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
            self._bar.add_task(work, total=1)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done)
        if done >= 1:
            self.close()


def _format(value: Any) -> str:
    if value is None or value != value:
        return "-"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
