"""``gtsp impute``, ``gtsp check`` and ``gtsp decompose``."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from contextlib import closing
from itertools import combinations
from pathlib import Path

from torch_gtsp.cli.console import Reporter, say, show_table
from torch_gtsp.cli.settings import split_read_options
from torch_gtsp.data import InputError
from torch_gtsp.data.output import check_writable
from torch_gtsp.data.tables import FlowTable
from torch_gtsp.errors import counted, whole_number
from torch_gtsp.hodge import HodgeParts, hodge_decompose
from torch_gtsp.inference.checking import find_doubts, report_on
from torch_gtsp.inference.filling import Filler, read_for_filling
from torch_gtsp.inference.signals import additive

_MOST_EDGES = 30  # that check prints


def impute(arguments: Namespace) -> None:
    kept = arguments.save_checkpoint
    _check_distinct(arguments, {"--std": arguments.std, "--save-checkpoint": kept})
    if kept is not None:
        check_writable(kept)
    repair, max_gap = _repair(arguments), _max_gap(arguments)
    table, filler = _start(arguments, arguments.output, arguments.std)
    std, keep = arguments.std is not None or arguments.plot is not None, kept is not None
    with closing(Reporter()) as report:
        filling = filler.fill(
            table, report.say, report, std=std, keep=keep, repair=repair, max_gap=max_gap
        )
    filling.table.write(arguments.output)
    if arguments.std is not None and filling.std is not None:
        filling.std.write(arguments.std)
    if kept is not None:
        filling.trained.save(kept)
    if arguments.plot is not None:
        from torch_gtsp import plot

        found, screening = filling.estimate, filling.screening
        ends = None if found.lower is None or found.upper is None else (found.lower, found.upper)
        flows = screening.trusted if repair else table.flows
        figure = plot.overview(flows, found.mean, found.std, interval=ends, screening=screening)
        plot.save(figure, arguments.plot)
    say(f"Filled {counted(filling.count, 'gap')}, and wrote {arguments.output}")


def check(arguments: Namespace) -> None:
    _check_distinct(arguments, {})
    signal = _take(arguments, "signal") or "real"
    files, options, others = _words(arguments, arguments.output)
    if others:
        raise InputError(f"check takes signal= and the options for reading, but not {others[0]}.")
    doubts = find_doubts(_read(arguments, files, options, arguments.output), signal)
    for line in report_on(doubts):
        say(line)
    if rows := doubts.by_edge():
        show_table(["edge", "doubtful", "readings", "kinds"], rows[:_MOST_EDGES])
    if len(rows) > _MOST_EDGES:
        say(f"... and {counted(len(rows) - _MOST_EDGES, 'more edge')}.")
    if arguments.output is not None:
        doubts.listing().write(arguments.output)
        say(f"Wrote {arguments.output}")
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.save(plot.overview(doubts.table.flows, screening=doubts.screening), arguments.plot)


def decompose(arguments: Namespace) -> None:
    _check_distinct(arguments, {})
    repair = _repair(arguments)
    table, filler = _start(arguments, arguments.output)
    flows, on_grid = table.flows, table.flows.on_grid()
    if not on_grid.observed.all():
        say(f"Filling {counted(int((~on_grid.observed).sum()), 'gap')} first.")
    with closing(Reporter()) as report:
        trained, estimate, _ = filler.estimate(
            table, report.say, report, repair=repair, on_grid=True
        )
    for line in trained.describe():
        say(line)
    filled = on_grid.with_values(estimate.mean)
    flow = additive(filled, trained.signal).matrix().T
    X = flows.to_complex(fill_triangles=not arguments.hollow)
    parts = hodge_decompose(flow, X)
    factors = parts
    if trained.signal == "ratio":
        factors = HodgeParts(**{name: part.exp() for name, part in vars(parts).items()})
    table.decomposed(filled.matrix().T, factors).write(arguments.output)
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.save(plot.hodge_parts(flows, parts), arguments.plot)
    size = flow.abs().max()
    if size > 0:
        energy = (flow / size).square().sum()
        shares = {
            name: float((getattr(parts, name) / size).square().sum() / energy)
            for name in ("gradient", "curl", "harmonic")
        }
        show_table(["part", "share of energy"], ([k, f"{v:.1%}"] for k, v in shares.items()))
    say(f"Wrote {arguments.output}")


def _inputs(arguments: Namespace) -> list[str]:
    """The first file, and any more that were parsed as settings."""
    return [arguments.file, *filter(os.path.isfile, arguments.overrides)]


def _check_distinct(arguments: Namespace, more: dict[str, str | None]) -> None:
    first, *others = _inputs(arguments)
    paths: dict[str, str | None] = {"the input": first}
    paths |= {f"input {n}": path for n, path in enumerate(others, 2)}
    links = [word for word in arguments.overrides if word.startswith("edges=")]
    if links and (path := links[-1].removeprefix("edges=")) != first:
        paths["edges="] = path
    paths |= {"--checkpoint": arguments.checkpoint, "-o": arguments.output}
    paths |= {"--plot": arguments.plot, **more}
    given = {flag: Path(path).resolve() for flag, path in paths.items() if path is not None}
    for first, second in combinations(given, 2):
        if given[first] == given[second]:
            raise InputError(
                f"{first} and {second} are both {paths[first]}. Give each its own file."
            )


def _take(arguments: Namespace, key: str) -> str | None:
    """Remove a setting that is no part of Hydra's config, and return its value."""
    words = [word for word in arguments.overrides if word.startswith(f"{key}=")]
    arguments.overrides = [word for word in arguments.overrides if word not in words]
    return str(words[-1].partition("=")[2]) if words else None


def _repair(arguments: Namespace) -> bool:
    word = _take(arguments, "repair")
    if word is not None and word.lower() not in ("true", "false"):
        raise InputError(f"repair must be true or false, but is {word!r}.")
    return word is not None and word.lower() == "true"


def _max_gap(arguments: Namespace) -> int | None:
    word = _take(arguments, "max_gap")
    if word is None or word == "null":
        return None
    return whole_number(int(word) if re.fullmatch(r"-?\d+", word) else word, "max_gap", 0)


def _start(arguments: Namespace, *outputs: str | None) -> tuple[FlowTable, Filler]:
    """Check the settings and the outputs, and read the table."""
    files, options, overrides = _words(arguments, *outputs)
    filler = Filler(overrides, arguments.config_dir, arguments.checkpoint)
    return _read(arguments, files, options, *outputs), filler


def _words(
    arguments: Namespace, *outputs: str | None
) -> tuple[list[str], dict[str, str], list[str]]:
    """The files, the options for reading, and the other settings, once the outputs are checked."""
    files = _inputs(arguments)
    options, others = split_read_options([w for w in arguments.overrides if w not in files[1:]])
    for path in outputs:
        if path is not None:
            check_writable(path)
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.check_output(arguments.plot)
    return files, options, others


def _read(
    arguments: Namespace, files: list[str], options: dict[str, str], *outputs: str | None
) -> FlowTable:
    table = read_for_filling(files if files[1:] else files[0], arguments.every, options)
    for path in outputs:
        if path is not None:
            table.check_output(path)
    for note in table.notes:
        say(note)
    return table
