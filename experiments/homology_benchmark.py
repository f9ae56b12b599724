"""The CPU time and peak memory of the integer homology of Klein bottles. Needs Linux."""

import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from experiments import _study
from experiments.speed.footprint import peak
from torch_gtsp import homology
from torch_gtsp.topology import klein_bottle

CELLS_PER_NODE = {"squares": 4, "triangles": 6}


def measure(kind, cells, repeats):
    """Build the complex, then find all three groups with their generators."""
    side, times = math.ceil(math.sqrt(cells / CELLS_PER_NODE[kind])), []
    for _ in range(repeats):
        start = time.process_time()
        X = klein_bottle(side, simplicial=kind == "triangles")
        groups = [(str(H), len(H.generators)) for H in (homology(X, k) for k in range(3))]
        times.append(time.process_time() - start)
        if groups != [("Z", 1), ("Z + Z/2", 2), ("0", 0)]:
            raise AssertionError(f"The homology of {X} came out as {groups}.")
        size = sum(X.shape)
        del X
    return {"faces": kind, "cells": size, "seconds": min(times), "GB": peak()}


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[20_000, 200_000, 2_000_000])
    args = parser.parse_args(argv)
    rows, kinds = [], ["squares"] if args.small else CELLS_PER_NODE
    for kind in kinds:
        # Sizes rise, so each peak is that of the latest one. Each kind gets a new process.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            for cells in [200, 2000] if args.small else sorted(args.cells):
                rows.append(pool.submit(measure, kind, cells, 3 if cells < 10**6 else 1).result())
    table = pd.DataFrame(rows)
    table["growth"] = table["seconds"] / table.groupby("faces")["seconds"].shift()
    drawn, axes = _study.figure()
    for kind, part in table.groupby("faces"):
        axes.loglog(part["cells"], part["seconds"], "o-", label=kind)
    axes.set(xlabel="cells", ylabel="CPU seconds")
    axes.legend()
    _study.write(args.output, "homology_benchmark", table, drawn)
    return table


if __name__ == "__main__":
    main()
