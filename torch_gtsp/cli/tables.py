"""``gtsp impute`` and ``gtsp decompose``."""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from itertools import combinations
from pathlib import Path

from torch_gtsp.cli.console import Reporter, say, show_table
from torch_gtsp.cli.settings import split_read_options
from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.output import check_writable
from torch_gtsp.data.tables import FlowTable, read_table
from torch_gtsp.errors import counted
from torch_gtsp.hodge import HodgeParts, hodge_decompose
from torch_gtsp.models import Estimate
from torch_gtsp.training import TrainedModel
from torch_gtsp.training.apply.filling import Filler
from torch_gtsp.training.signals import additive


def impute(arguments: Namespace) -> None:
    kept = arguments.save_checkpoint
    _check_distinct(arguments, {"--std": arguments.std, "--save-checkpoint": kept})
    if kept is not None:
        check_writable(kept)
    table, filler = _start(arguments, arguments.output, arguments.std)
    flows = table.flows
    wants_std = arguments.std is not None or arguments.plot is not None
    trained, estimate = _fill(filler, flows, std=wants_std, keep=kept is not None)
    table.filled(estimate.mean, counts=trained.signal == "count").write(arguments.output)
    if arguments.std is not None and estimate.std is not None:
        table.with_values(estimate.std).write(arguments.std)
    if kept is not None:
        trained.save(kept)
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.save(plot.overview(flows, estimate.mean, estimate.std), arguments.plot)
    say(f"Filled {counted(table.gaps, 'gap')}, and wrote {arguments.output}")


def decompose(arguments: Namespace) -> None:
    _check_distinct(arguments, {})
    table, filler = _start(arguments, arguments.output)
    flows, on_grid = table.flows, table.flows.on_grid()
    if not on_grid.observed.all():
        say(f"Filling {counted(int((~on_grid.observed).sum()), 'gap')} first.")
    trained, estimate = _fill(filler, on_grid, std=False, keep=False)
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


def _check_distinct(arguments: Namespace, more: dict[str, str | None]) -> None:
    paths = {"the input": arguments.file, "--checkpoint": arguments.checkpoint}
    paths |= {"-o": arguments.output, "--plot": arguments.plot, **more}
    given = {flag: Path(path).resolve() for flag, path in paths.items() if path is not None}
    for first, second in combinations(given, 2):
        if given[first] == given[second]:
            raise InputError(
                f"{first} and {second} are both {paths[first]}. Give each its own file."
            )


def _start(arguments: Namespace, *outputs: str | None) -> tuple[FlowTable, Filler]:
    """Check the settings and the outputs, and read the table."""
    options, overrides = split_read_options(arguments.overrides)
    named = [path for path in outputs if path is not None]
    for path in named:
        check_writable(path)
    if arguments.plot is not None:
        from torch_gtsp import plot

        plot.check_output(arguments.plot)
    filler = Filler(overrides, arguments.config_dir, arguments.checkpoint)
    table = read_table(arguments.file, **options)
    if arguments.every is not None:
        table = table.every(arguments.every)
    for path in named:
        table.check_output(path)
    for note in table.notes:
        say(note)
    return table, filler


def _fill(filler: Filler, flows: Flows, *, std: bool, keep: bool) -> tuple[TrainedModel, Estimate]:
    with closing(Reporter()) as report:
        trained, notes = filler.model_for(flows, report, keep=keep)
        for line in notes:
            report.say(line)
        estimate = trained.predict(flows, std=std)
        for line in trained.describe():
            report.say(line)
        return trained, estimate
