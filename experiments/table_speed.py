"""CPU time to read a table with 10% gaps and to write it filled, in each format."""

import argparse
import tempfile
import time
from pathlib import Path

import pandas as pd
import torch

from torch_gtsp.data import masks
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.data.tables import read_table


def main(steps: int, edges: int) -> None:
    flows = synthetic(steps, edges)
    flows = flows.hide(masks.points(flows, share=0.1, generator=torch.Generator().manual_seed(0)))
    times = pd.date_range("2024", periods=steps, freq="h", name="time")
    wide = pd.DataFrame(flows.matrix().numpy().round(4), times, flows.edge_names)
    long = wide.melt(var_name="edge", ignore_index=False).reset_index()
    frames = {"wide.csv": wide, "wide.parquet": wide, "long.csv": long}
    frames["wide.xlsx"] = wide.iloc[: max(steps // 50, 1)]
    print("| table | values | read, s | write, s |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            path, given = Path(folder, name), read_table(frame)
            given.filled(given.flows.value).write(path)
            start = time.process_time()
            table = read_table(path)
            middle = time.process_time()
            table.filled(table.flows.value.nan_to_num(1 / 3)).write(path)
            read, write = middle - start, time.process_time() - middle
            print(f"| {name} | {len(table.flows.value):,} | {read:.1f} | {write:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--edges", type=int, default=1000)
    main(**vars(parser.parse_args()))
