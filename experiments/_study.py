"""What the studies share: their arguments, and how they write a table and a figure."""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure


def parser(description: str) -> argparse.ArgumentParser:
    """The arguments of every study. A study may add its own."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--output", type=Path, default=Path("outputs/studies"), help="the folder for the results"
    )
    arguments.add_argument("--small", action="store_true", help="a quick run on made-up data")
    arguments.add_argument("--seed", type=int, default=0, help="the seed of the first trial")
    return arguments


def figure(rows: int = 1, columns: int = 1, *, size=(5.0, 3.6), **options):
    """A figure that needs no display, and its axes. ``size`` is that of one panel, in inches."""
    drawn = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return drawn, drawn.subplots(rows, columns, **options)


def write(output: Path, name: str, table: pd.DataFrame, drawn: Figure) -> None:
    """Print the table, and save ``name.csv`` and ``name.png``. The index is left out."""
    output.mkdir(parents=True, exist_ok=True)
    table.to_csv(output / f"{name}.csv", index=False)
    drawn.savefig(output / f"{name}.png", dpi=130)
    print(table.to_string(index=False, float_format="{:.4g}".format))
    print(f"Wrote {output / name}.csv and .png")
