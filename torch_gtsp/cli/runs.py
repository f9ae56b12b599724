"""``gtsp train`` and ``gtsp gather``."""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from typing import Any

from hydra.types import RunMode
from omegaconf import OmegaConf

from torch_gtsp.cli.console import Reporter, say, show_table
from torch_gtsp.data import InputError
from torch_gtsp.data.output import atomic_write, check_writable
from torch_gtsp.training.config import compose as configs
from torch_gtsp.training.experiment import gather as results
from torch_gtsp.training.experiment import sweep as sweeps
from torch_gtsp.training.experiment.run import run
from torch_gtsp.training.settings import Settings


def train(arguments: Namespace) -> None:
    is_sweep = arguments.multirun or any(word.startswith("sweep=") for word in arguments.overrides)
    overrides = Settings.of_words(arguments.overrides).for_training(is_sweep)
    configs.allow_imports(arguments.config_dir)
    if arguments.show_config:
        composed = configs.compose(overrides, arguments.config_dir, RunMode.RUN)
        say(OmegaConf.to_yaml(configs.without_hydra(composed)).rstrip())
    elif is_sweep:
        folder = sweeps.sweep(_run_and_show, overrides, arguments.config_dir, say)
        gather(Namespace(folders=[folder], output=None))
        say(f"The runs are in {folder}")
    else:
        _run_and_show(configs.load_config(overrides, arguments.config_dir))


def gather(arguments: Namespace) -> None:
    if arguments.output is not None:
        check_writable(arguments.output)
        if not arguments.output.lower().endswith(".csv"):
            raise InputError(f"Can't write {arguments.output}: expected a name that ends in .csv.")
    table = results.gather(*arguments.folders)
    summary = results.over_seeds(table)
    each = table if summary is None else table.iloc[:, : table.columns.get_loc("runs")]
    show_table(list(each.columns), each.itertuples(index=False))
    if summary is not None:
        say("\nThe means over the seeds:")
        show_table(list(summary.columns), summary.itertuples(index=False))
    if arguments.output is not None:
        with atomic_write(arguments.output) as temporary:
            table.to_csv(temporary, index=False)


def _run_and_show(config: configs.Config) -> dict[str, Any]:
    with closing(Reporter()) as report:
        metrics = run(config, report=report, say=report.say)
    own = f"{metrics['model']} (this run)"
    measure = "share misclassified" if "graphs" in metrics else "relative squared error"
    columns = {measure: {own: metrics["error"], **metrics["baselines"]}}
    if "inexact" in metrics:
        columns["share not exact"] = {own: metrics["inexact"], **metrics["baselines_inexact"]}
    errors = columns[measure]
    names = sorted(errors, key=errors.__getitem__)
    say("")
    show_table(
        [f"on the test {'graphs' if 'graphs' in metrics else 'cells'}", *columns],
        ([name, *(column[name] for column in columns.values())] for name in names),
    )
    for name in metrics.keys() & (config.metrics or {}):
        say(f"{name}: {metrics[name]}")
    return metrics
