"""Parses the command line, and turns errors into short messages.

Nothing heavy is imported until a command runs, so that ``gtsp --help`` is instant.
"""

from __future__ import annotations

import os
import sys
import warnings
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch_gtsp import __version__
from torch_gtsp.cli.startup import lasting_imports
from torch_gtsp.errors import printable

_TRAIN_EXAMPLES = """\
examples:
  gtsp train
  gtsp train dataset=heat model=filter_net mask=gaps mask.share=0.3 seed=1
  gtsp train dataset=file dataset.path=flows.csv output_dir=run
  gtsp train -m model=hodge_prior,filter_net mask.share=0.5,0.9"""

_TABLES = """\
tables (CSV, xlsx, xls, ods, Parquet or TNTP), in which an empty flow is a value to fill:
  wide     time,A->B,B->C,...
  long     time,source,target,flow
  static   source,target,flow
  matrix   ,A,B,... above a row for each source
  across   source,target,2024-01,2024-02,...
  series   a time, and one column of numbers

settings:
  signal=count             whole numbers that are never negative
  signal=ratio             positive rates that multiply along a path, as exchange rates do
  repair=true              also replace the doubtful readings, which `gtsp check` lists
  trust=all                learn from the doubtful readings too
  reconcile=true           move the readings too, until the nodes balance
  balanced=A,B             those nodes; or auto, or all
  max_gap=N                leave gaps of more than N steps empty
  registers=none           take no column for a meter's running total; or name those that are
  horizon=N                add N rows after the last, and fill them
  period=1D                the length of time that --totals adds up
  false_alarm_rate=P       the share of a clean table's readings that may be doubted
  model=NAME  seed=N       another model, or another random draw
  edges=FILE               a table of links (id, two ends, features), for flows named by id
  edge_pattern=PATTERN     how headers name their edges, as in 'E_{source}-{target}_ID'
  features=none            don't use the table's other columns; or name those to use
  dates=dmy decimal=comma  how to read the file; a message says when one is needed"""


_CHECK = """\
The table is as for impute, and so are signal=, false_alarm_rate= and the options for reading.
OUT has a row for each doubtful reading: time, source, target, flow, expected, kind and score."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            with lasting_imports(own_process=argv is None):
                command = import_module(f"torch_gtsp.cli.{arguments.module}")
            getattr(command, arguments.command)(arguments)
    except KeyboardInterrupt:
        print("\ngtsp: interrupted. No file was left half written.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("GTSP_DEBUG"):
            raise
        print(f"gtsp: error: {printable(_explain(error))}", file=sys.stderr)
        return 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory for this table. Try a part of it."
    text = str(error).strip()
    if "Traceback (most recent call last)" in text:  # from another process, with the cause last
        lines = text.partition("\n----------")[0].strip().splitlines()
        return lines[-1].rpartition("InputError: ")[2]
    if isinstance(error, ValueError | OSError):
        return text
    return f"{type(error).__name__}: {text} (GTSP_DEBUG=1 shows where this came from.)"


def _show_warning(message: Warning | str, *context: Any, **more: Any) -> None:
    print(f"gtsp: warning: {printable(str(message))}", file=sys.stderr)


def _parse(argv: Sequence[str]) -> Namespace:
    parser = ArgumentParser(prog="gtsp", description="Fill and study flows on a network's edges.")
    parser.add_argument("--version", action="version", version=f"gtsp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, module: str, summary: str, epilog: str | None) -> ArgumentParser:
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            formatter_class=RawDescriptionHelpFormatter,
        )
        command.set_defaults(module=module)
        return command

    train = add("train", "runs", "train a model, and score it on hidden cells", _TRAIN_EXAMPLES)
    train.add_argument("-m", "--multirun", action="store_true", help="sweep over listed values")
    train.add_argument("--show-config", action="store_true", help="print the settings, and stop")

    impute = add("impute", "tables", "fill the empty cells of a table", _TABLES)
    check = add("check", "tables", "list the doubtful readings of a table", _CHECK)
    check.set_defaults(every=None, checkpoint=None, config_dir=None)
    check.add_argument("file", metavar="FILE", help="the table to read, or several")
    check.add_argument("-o", "--output", metavar="OUT", help="write the doubtful readings")
    check.add_argument("--plot", metavar="FILE", help="mark them in a PNG, PDF or SVG")
    check.add_argument("overrides", nargs="*", default=[], metavar="KEY=VALUE", help="settings")
    summary = "split flows into gradient, curl and harmonic parts"
    decompose = add("decompose", "tables", summary, _TABLES)
    for command in (impute, decompose):
        command.add_argument("file", metavar="FILE", help="the table to read, or several")
        command.add_argument("-o", "--output", metavar="OUT", required=True, help="the result")
        command.add_argument("--plot", metavar="FILE", help="draw the result, as PNG, PDF or SVG")
        command.add_argument("--every", metavar="STEP", help="use a regular grid, such as 15min")
        command.add_argument(
            "--checkpoint", metavar="PATH", help="fill with this model, or a folder's best"
        )
    impute.add_argument("--std", metavar="FILE", help="write each value's standard deviation")
    impute.add_argument("--totals", metavar="FILE", help="write daily totals, with 90%% intervals")
    impute.add_argument("--save-checkpoint", metavar="FILE", help="keep the trained model")
    decompose.add_argument("--hollow", action="store_true", help="leave the triangles unfilled")
    for command in (train, impute, decompose):
        command.add_argument("--config-dir", metavar="DIR", help="a folder of your own configs")
        command.add_argument(
            "overrides", nargs="*", default=[], metavar="KEY=VALUE", help="settings"
        )

    gather = add("gather", "runs", "gather the runs of a sweep into one table", None)
    gather.add_argument("folders", nargs="+", metavar="DIR", help="folders that hold runs")
    gather.add_argument("-o", "--output", metavar="OUT", help="also write the table, as CSV")

    if not argv:
        parser.print_help()
        parser.exit(2)
    # Subcommands can't mix flags and positional words, so let the chosen one parse by itself.
    if argv[0] not in commands.choices:
        return parser.parse_args(argv)
    return commands.choices[argv[0]].parse_intermixed_args(argv[1:], Namespace(command=argv[0]))
