"""``gtsp impute`` and ``gtsp decompose``."""

from __future__ import annotations

import os
from argparse import Namespace
from contextlib import closing
from itertools import combinations
from pathlib import Path

from torch_gtsp.cli.console import Reporter, say, show_table
from torch_gtsp.cli.settings import split_read_options
from torch_gtsp.data import InputError
from torch_gtsp.data.output import check_writable
from torch_gtsp.data.tables import FlowTable
from torch_gtsp.errors import counted
from torch_gtsp.hodge import HodgeParts, hodge_decompose
from torch_gtsp.training.apply.filling import Filler, read_for_filling
from torch_gtsp.training.signals import additive


def impute(arguments: Namespace) -> None:
    kept = arguments.save_checkpoint
    _check_distinct(arguments, {"--std": arguments.std, "--save-checkpoint": kept})
    if kept is not None:
        check_writable(kept)
    table, filler = _start(arguments, arguments.output, arguments.std)
    wants_std = arguments.std is not None or arguments.plot is not None
    with closing(Reporter()) as report:
        filling = filler.fill(table, report.say, report, std=wants_std, keep=kept is not None)
    filling.table.write(arguments.output)
    if arguments.std is not None and filling.std is not None:
        filling.std.write(arguments.std)
    if kept is not None:
        filling.trained.save(kept)
    if arguments.plot is not None:
        from torch_gtsp import plot

        estimate = filling.estimate
        plot.save(plot.overview(table.flows, estimate.mean, estimate.std), arguments.plot)
    say(f"Filled {counted(table.gaps, 'gap')}, and wrote {arguments.output}")


def decompose(arguments: Namespace) -> None:
    _check_distinct(arguments, {})
    table, filler = _start(arguments, arguments.output)
    flows, on_grid = table.flows, table.flows.on_grid()
    if not on_grid.observed.all():
        say(f"Filling {counted(int((~on_grid.observed).sum()), 'gap')} first.")
    with closing(Reporter()) as report:
        trained, estimate = filler.estimate(on_grid, report.say, report)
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
    paths |= {"--checkpoint": arguments.checkpoint, "-o": arguments.output}
    paths |= {"--plot": arguments.plot, **more}
    given = {flag: Path(path).resolve() for flag, path in paths.items() if path is not None}
    for first, second in combinations(given, 2):
        if given[first] == given[second]:
            raise InputError(
                f"{first} and {second} are both {paths[first]}. Give each its own file."
            )


def _start(arguments: Namespace, *outputs: str | None) -> tuple[FlowTable, Filler]:
    """Check the settings and the outputs, and read the table."""
    files = _inputs(arguments)
    options, overrides = split_read_options([w for w in arguments.overrides if w not in files[1:]])
    named = [path for path in outputs if path is not None]
    for path in named:
        check_writable(path)
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.check_output(arguments.plot)
    filler = Filler(overrides, arguments.config_dir, arguments.checkpoint)
    table = read_for_filling(files if files[1:] else files[0], arguments.every, options)
    for path in named:
        table.check_output(path)
    for note in table.notes:
        say(note)
    return table, filler
