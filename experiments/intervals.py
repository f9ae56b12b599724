"""How often the default model's 90% intervals hold the hidden value, on complete tables."""

import argparse
from pathlib import Path

import torch

from torch_gtsp.data import masks
from torch_gtsp.data.tables import read_table
from torch_gtsp.training import fit

MASKS = {"points": (masks.points, 0.9), "gaps": (masks.gaps, 0.3), "edges": (masks.edges, 0.3)}


def coverage(path: Path, mask: str, seed: int) -> float:
    truth = read_table(path).flows
    hide, share = MASKS[mask]
    hidden = hide(truth, share=share, generator=torch.Generator().manual_seed(seed))
    flows = truth.hide(hidden)
    found = fit(flows, seed=seed).predict(flows, std=True)
    return float(((found.mean - truth.value).abs() <= 1.645 * found.std)[hidden].double().mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| table | 90% hidden at random | 30% in gaps of 24 steps | 30% of edges |")
    print("|---|---|---|---|")
    for table in arguments.tables:
        static = read_table(table).kind == "static"
        shares = (
            "" if static and mask != "edges" else f"{coverage(table, mask, arguments.seed):.1%}"
            for mask in MASKS
        )
        print(f"| {table.stem} | {' | '.join(shares)} |", flush=True)
