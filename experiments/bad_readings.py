"""How many planted faults screening finds in real tables, and how many other readings it doubts."""

import argparse
import time

import numpy as np
import pandas as pd
import torch

from torch_gtsp.data import Flows, datasets, masks
from torch_gtsp.models import screen

# Each takes a stretch of readings and their edge's standard deviation.
FAULTS = {
    "spike": lambda x, spread: x + 12 * spread * (np.arange(len(x)) == 0),
    "mark": lambda x, spread: 0 * x - 9999,
    "zero": lambda x, spread: 0 * x,
    "stuck": lambda x, spread: 0 * x + x[0],
    "times 1000": lambda x, spread: x * 1000,
    "over 1000": lambda x, spread: x / 1000,
    "times 10": lambda x, spread: x * 10,
    "sign": lambda x, spread: -x,
    "offset": lambda x, spread: x + 3 * spread,
}


def trial(flows, seed):
    """Hide a tenth of the cells, and give each fault to one edge in thirty for 10 to 40 steps."""
    random = np.random.default_rng(seed)
    hidden = masks.gaps(flows, share=0.1, length=12, generator=torch.Generator().manual_seed(seed))
    truth = flows.hide(hidden).matrix().numpy()
    values, spread = truth.copy(), np.nanstd(truth, axis=0)
    planted = dict(
        zip(random.permutation(flows.num_edges), [*FAULTS] * (flows.num_edges // 30), strict=False)
    )
    for edge, name in planted.items():
        steps = np.flatnonzero(~np.isnan(truth[:, edge]))
        steps = steps[random.integers(len(steps) - 40) :][: random.integers(10, 41)]
        values[steps, edge] = FAULTS[name](truth[steps, edge], spread[edge])
    spoilt, start = Flows.from_matrix(values, flows.edge_index), time.process_time()
    doubted = screen(spoilt).doubtful.numpy().reshape(values.shape)
    yield "CPU seconds", time.process_time() - start, 1
    yield "untouched", 100 * doubted[values == truth].sum(), (values == truth).sum()
    for edge, name in planted.items():
        wrong = np.abs(values - truth)[:, edge] > spread[edge]
        yield name, 100 * doubted[wrong, edge].sum(), wrong.sum()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument(
        "--size", type=int, nargs=2, metavar=("STEPS", "EDGES"), help="use made-up flows"
    )
    args = parser.parse_args(argv)
    if args.size:
        tables = {"made up": datasets.synthetic(*args.size)}
    else:
        tables = {name: getattr(datasets, name)() for name in ("currency", "heat", "power")}
    rows = [
        (name, *row)
        for name, flows in tables.items()
        for seed in range(args.trials)
        for row in trial(flows, seed)
    ]
    sums = (
        pd.DataFrame(rows, columns=["table", "what", "part", "whole"])
        .groupby(["what", "table"])
        .sum()
    )
    table = (sums.part / sums.whole).unstack().loc[[*FAULTS, "untouched", "CPU seconds"]]
    print(table.to_string(float_format="{:.3g}".format))
    return table


if __name__ == "__main__":
    main()
