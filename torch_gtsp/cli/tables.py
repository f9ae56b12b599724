"""``gtsp impute``, ``gtsp check`` and ``gtsp decompose``."""

from __future__ import annotations

import os
from argparse import Namespace
from contextlib import closing
from itertools import combinations

from torch_gtsp.cli.console import Reporter, say, show_table
from torch_gtsp.data import InputError
from torch_gtsp.data.output import as_path, check_writable
from torch_gtsp.data.tables import FlowTable
from torch_gtsp.data.tables.options import READ_OPTIONS
from torch_gtsp.data.tables.result import check_format
from torch_gtsp.errors import counted
from torch_gtsp.hodge import HodgeParts, hodge_decompose
from torch_gtsp.inference.checking import find_doubts, report_on
from torch_gtsp.inference.filling import Filler, read_for_filling
from torch_gtsp.inference.signals import additive
from torch_gtsp.training.settings import Settings

_MOST_EDGES = 30  # that check prints


def impute(arguments: Namespace) -> None:
    kept, totals = arguments.save_checkpoint, arguments.totals
    _check_distinct(
        arguments, {"--std": arguments.std, "--save-checkpoint": kept, "--totals": totals}
    )
    for path in (kept, totals):
        if path is not None:
            check_writable(path)
    if totals is not None:
        check_format(totals, ["total"], 0)
    settings = _settings(arguments, arguments.output, arguments.std)
    source = settings.model_source(arguments.checkpoint)
    table = _read(arguments, settings, arguments.output, arguments.std)
    std = arguments.std is not None or arguments.plot is not None
    with closing(Reporter()) as report:
        filler = Filler(source, settings.options, report.say, report, settings.seed)
        filling = filler.fill(table, std=std, keep=kept is not None, totals=totals is not None)
    filling.table.write(arguments.output)
    if arguments.std is not None and filling.std is not None:
        filling.std.write(arguments.std)
    if filling.totals is not None:
        filling.totals.write(totals)
    if kept is not None:
        filling.trained.save(kept)
    if arguments.plot is not None:
        from torch_gtsp import plot

        found, screening = filling.estimate, filling.screening
        ends = None if found.lower is None or found.upper is None else (found.lower, found.upper)
        flows = screening.trusted if settings.options.repair else table.flows
        figure = plot.overview(flows, found.mean, found.std, interval=ends, screening=screening)
        plot.save(figure, arguments.plot)
    say(f"Filled {counted(filling.count, 'gap')}, and wrote {arguments.output}")


def check(arguments: Namespace) -> None:
    _check_distinct(arguments, {})
    settings = _settings(arguments, arguments.output)
    words = dict(word.partition("=")[::2] for word in settings.overrides)
    signal = words.pop("signal", "real")
    if others := [*words, *settings.filling.keys() - {"false_alarm_rate"}]:
        raise InputError(
            f"check takes signal=, false_alarm_rate= and options for reading, but not {others[0]}."
        )
    doubts = find_doubts(
        _read(arguments, settings, arguments.output), signal, settings.options.false_alarm_rate
    )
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
    settings = _settings(arguments, arguments.output)
    settings.allow([*READ_OPTIONS, "trust", "repair", "false_alarm_rate"], "gtsp decompose")
    source = settings.model_source(arguments.checkpoint)
    table = _read(arguments, settings, arguments.output)
    flows, on_grid = table.flows, table.flows.on_grid()
    if not on_grid.observed.all():
        say(f"Filling {counted(int((~on_grid.observed).sum()), 'gap')} first.")
    with closing(Reporter()) as report:
        filler = Filler(source, settings.options, report.say, report)
        trained, estimate, _ = filler.estimate(table, on_grid=True)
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
    return [arguments.file, *filter(_is_file, arguments.overrides)]


def _is_file(word: str) -> bool:
    return os.path.isfile(as_path(word))  # noqa: PTH113 (Path.is_file raises on a long word)


def _check_distinct(arguments: Namespace, more: dict[str, str | None]) -> None:
    first, *others = _inputs(arguments)
    paths: dict[str, str | None] = {"the input": first}
    paths |= {f"input {n}": path for n, path in enumerate(others, 2)}
    links = [word for word in arguments.overrides if word.startswith("edges=")]
    if links and (path := links[-1].removeprefix("edges=")) != first:
        paths["edges="] = path
    paths |= {"--checkpoint": arguments.checkpoint, "-o": arguments.output}
    paths |= {"--plot": arguments.plot, **more}
    given = {flag: as_path(path).resolve() for flag, path in paths.items() if path is not None}
    for first, second in combinations(given, 2):
        if given[first] == given[second]:
            raise InputError(
                f"{first} and {second} are both {paths[first]}. Give each its own file."
            )


def _settings(arguments: Namespace, *outputs: str | None) -> Settings:
    """The words that name no file, once the outputs are checked."""
    more = _inputs(arguments)[1:]
    words = [word for word in arguments.overrides if word not in more]
    settings = Settings.of_words(words, arguments.config_dir)
    for path in outputs:
        if path is not None:
            check_writable(path)
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.check_output(arguments.plot)
    return settings


def _read(arguments: Namespace, settings: Settings, *outputs: str | None) -> FlowTable:
    files, horizon = _inputs(arguments), settings.options.horizon
    table, notes = read_for_filling(
        files if files[1:] else files[0], arguments.every, settings.reading, horizon
    )
    for path in outputs:
        if path is not None:
            table.check_output(path)
    for note in notes:
        say(note)
    return table
