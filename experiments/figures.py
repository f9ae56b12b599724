"""The sample table, and the figures of the manual that belong to no study."""

import argparse
import math
from pathlib import Path

import pandas as pd
import torch

from torch_gtsp import hodge_decompose, plot
from torch_gtsp.data import Flows, datasets, masks
from torch_gtsp.training import fit

PIPES = {  # each pipe, with the share of each district's demand that passes through it
    "works->north": {"north": 1, "market": 0.6, "harbour": 0.3},
    "works->south": {"south": 1, "market": 0.4, "harbour": 0.7, "mill": 1},
    "north->market": {"market": 0.6, "harbour": 0.3},
    "south->market": {"market": 0.4, "harbour": 0.2},
    "market->harbour": {"harbour": 0.5},
    "south->mill": {"harbour": 0.5, "mill": 1},
    "mill->harbour": {"harbour": 0.5},
}


def sample() -> pd.DataFrame:
    """Two weeks of a made-up water network, with a few outages and one mark for a gap."""
    generator, hours = torch.Generator().manual_seed(0), torch.arange(336)

    def demand(size: float, peak: int) -> torch.Tensor:
        drift = torch.randn(len(hours) + 11, generator=generator).unfold(0, 12, 1).mean(1)
        return size * (0.5 * (2 * math.pi * (hours - peak) / 24).cos() + 0.6 * drift).exp()

    sizes = {"north": (30, 8), "south": (25, 9), "market": (40, 13), "harbour": (20, 18)}
    demands = {name: demand(*given) for name, given in (sizes | {"mill": (15, 3)}).items()}
    table = pd.DataFrame({"time": pd.date_range("2026-03-02", periods=len(hours), freq="h")})
    for pipe, shares in PIPES.items():
        flow = sum(share * demands[name] for name, share in shares.items())
        flow *= 1 + 0.01 * torch.randn(len(hours), generator=generator)
        for start, length in torch.rand(3, 2, generator=generator).tolist():
            flow[int(start * len(hours)) :][: int(30**length)] = torch.nan
        table[pipe] = flow.double().numpy().round(1)
    table.loc[200, "south->mill"] = 999.9
    return table


def filled_heat():
    truth = datasets.heat(steps=432)
    flows = truth.hide(masks.gaps(truth, 0.3, generator=torch.Generator().manual_seed(0)))
    found = fit(flows, transductive=True).predict(flows, std=True)
    return plot.overview(flows, found.mean, found.std, truth.value)


def decomposition():
    """A flow on a ring of triangles, which has all three parts."""
    outer, inner = torch.arange(6), torch.arange(6, 12)
    pairs = (
        (outer, outer.roll(-1)),
        (inner, inner.roll(-1)),
        (outer, inner),
        (outer.roll(-1), inner),
    )
    ends = torch.cat([torch.stack(pair) for pair in pairs], dim=1)
    angles = torch.cat([outer, outer + 0.5]) * math.pi / 3
    places = torch.stack([angles.cos(), angles.sin()], 1) * (2 - torch.arange(12) // 6)[:, None]
    flow = torch.randn(24, generator=torch.Generator().manual_seed(1))
    flow[:12] += 2  # around the hole
    flows = Flows.from_matrix(flow, ends, positions=places)
    return plot.hodge_parts(flows, hodge_decompose(flows.value, flows.to_complex(True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path(__file__).parents[1])
    root = parser.parse_args().root
    sample().to_csv(root / "examples/flows.csv", index=False, date_format="%Y-%m-%d %H:%M")
    plot.save(decomposition(), root / "docs/decomposition.png")
    plot.save(filled_heat(), root / "docs/filled.png")
