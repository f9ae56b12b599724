"""Time torch_gtsp beside its peers, check that the answers agree, and print a Markdown table.

python -m experiments.speed [--threads N] [group ...]
"""

import argparse
import importlib
import os
import platform
import sys
import warnings
from importlib import metadata

GROUPS = {
    "layer": "layers:against_tagconv",
    "scnn": "layers:against_scnn",
    "batches": "layers:on_batches",
    "overhead": "layers:overheads",
    "backward": "layers:backward_pass",
    "lsqr": "decomposition:against_lsqr",
    "pytspl": "decomposition:against_pytspl",
    "learn": "learning:rows",
    "solve": "solve:rows",
    "bounds": "solve:bounded",
    "variances": "solve:variances",
    "build": "building:against_toponetx",
    "cells": "networks:against_topomodelx",
    "molecules": "networks:memory",
    "rings": "networks:against_networkx",
    "memory": "footprint:memory",
    "loader": "footprint:loader",
    "startup": "footprint:startup",
}
PACKAGES = "torch torch-geometric scipy cvxpy clarabel cvxpylayers topomodelx toponetx pytspl"


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments.speed", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="group", help=", ".join(GROUPS))
    parser.add_argument("--threads", type=int, default=1, help="for us and the peers alike")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"expected groups among {', '.join(GROUPS)}, but got {', '.join(unknown)}")
    # The numerical libraries read these when they are first imported.
    for library in ("OMP", "MKL", "OPENBLAS", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = str(options.threads)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    from experiments.speed.measure import HEADER

    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES.split())
    print(f"{options.threads} thread(s), Python {platform.python_version()}, {versions}\n")
    print(HEADER, flush=True)
    for group in options.groups or GROUPS:
        module, function = GROUPS[group].split(":")
        try:
            for row in getattr(importlib.import_module(f"experiments.speed.{module}"), function)():
                print(row, flush=True)
        except (ImportError, OSError) as error:  # a peer isn't installed, or a download failed
            print(f"Skipped the rest of {group}: {error}", file=sys.stderr)


def version(name):
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "absent"


if __name__ == "__main__":
    main()
