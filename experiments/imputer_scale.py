"""Time and peak memory of `gtsp impute` as the table grows, with 30% of the cells empty."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import torch

from torch_gtsp.data import masks
from torch_gtsp.data.datasets import synthetic


def measure(steps: int, edges: int, folder: Path) -> str:
    truth = synthetic(steps, edges)
    hidden = masks.points(truth, share=0.3, generator=torch.Generator().manual_seed(0))
    times = pd.date_range("2024", periods=steps, freq="h", name="time")
    source, result = folder / "flows.parquet", folder / "filled.parquet"
    table = pd.DataFrame(truth.hide(hidden).matrix().numpy(), times, truth.edge_names)
    table.reset_index().to_parquet(source)
    command = [sys.executable, "-m", "torch_gtsp.cli", "impute", source, "-o", result]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"gtsp impute failed on {steps} steps of {edges} edges.")
    filled = torch.tensor(pd.read_parquet(result)[truth.edge_names].to_numpy()).flatten()
    error = (filled - truth.value)[hidden].square().sum() / truth.value[hidden].square().sum()
    seconds, gigabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
    return f"| {steps:,} | {edges:,} | {seconds:.0f} | {gigabytes:.2f} | {error:.2g} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["500x100", "5000x100", "500x1000", "5000x1000"]
    parser.add_argument("sizes", nargs="*", default=default, help="each as STEPSxEDGES")
    print("| steps | edges | CPU time, s | peak memory, GB | error |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for size in parser.parse_args().sizes:
            print(measure(*map(int, size.split("x")), Path(scratch)), flush=True)
