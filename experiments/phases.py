"""Phases on two jobs: unwrapping a noisy image, and angles from their noisy differences.

    python -m experiments.phases

The first is compared with scikit-image, if that is installed, and the second with the eigenvector
method. Each row is one trial on made-up data.
"""

import time
from importlib.util import find_spec

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import CellComplex, algebra, hodge_decompose, hodge_learn, topology
from torch_gtsp.groups import Phases


def image(size, noise):
    """The share of the pixels that are a whole turn or more off, and the seconds that it took."""
    u, v = torch.meshgrid(*[torch.linspace(-1, 1, size, dtype=torch.float64)] * 2, indexing="ij")
    hills = size / 24 * (torch.exp(-6 * ((u - 0.3) ** 2 + v**2)) + u * v / 2)
    truth = (hills + noise * torch.randn_like(hills)).flatten()
    corner = torch.arange(size * size).view(size, size)[:-1, :-1].reshape(-1, 1)
    X = topology.polygon_complex(corner + torch.tensor([0, 1, size + 1, size]))

    def wrong(found):
        off = found.flatten() - truth
        return float(((off - off.median()).abs() > 0.5).double().mean())

    start = time.process_time()
    slopes = algebra.unwrap(topology.coboundary(truth % 1, X, group="R/Z"), X)
    row = {
        "ours": wrong(hodge_decompose(slopes, X).potential),
        "seconds": time.process_time() - start,
    }
    if find_spec("skimage"):
        from skimage.restoration import unwrap_phase

        wrapped = 2 * torch.pi * Phases().nearest(truth).view(size, size)
        row["peer"] = wrong(torch.from_numpy(unwrap_phase(wrapped.numpy())) / (2 * torch.pi))
    return row


def angles(nodes, noise, degree=10, wrong=0.2):
    """The mean error of the angles in turns, after the best common rotation."""
    truth, pairs = torch.rand(nodes, dtype=torch.float64), torch.combinations(torch.arange(nodes))
    X = CellComplex.from_edge_index(
        pairs[torch.randperm(len(pairs))[: nodes * degree // 2]].T, nodes
    )
    z = topology.coboundary(truth, X) + noise * torch.randn(X.num_edges)
    z = z.where(torch.rand(X.num_edges) > wrong, torch.rand(X.num_edges)) % 1

    def error(found):
        rotation = torch.exp(2j * torch.pi * (found - truth)).mean().angle() / (2 * torch.pi)
        return float(Phases().norm(found - truth - rotation).mean())

    H = torch.zeros(nodes, nodes, dtype=torch.complex128)
    H[*X.edge_index.flip(0)] = torch.exp(2j * torch.pi * z)
    peer = error(torch.linalg.eigh(H + H.mH).eigenvectors[:, -1].angle() / (2 * torch.pi))
    start = time.process_time()
    ours = error(hodge_learn(z, X, group="R/Z", p=1, fidelity=0.5).potential)
    return {"ours": ours, "seconds": time.process_time() - start, "peer": peer}


def main(argv=None):
    options = _study.parser(__doc__.splitlines()[0]).parse_args(argv)
    torch.manual_seed(options.seed)
    size, nodes, levels = (32, 30, 1) if options.small else (256, 200, 3)
    rows = [{"job": "unwrap", "noise": s, **image(size, s)} for s in (0.12, 0.15, 0.18)[:levels]]
    rows += [
        {"job": "angles", "noise": s, **angles(nodes, s)} for s in (0.005, 0.02, 0.04)[:levels]
    ]
    table, (drawn, axes) = pd.DataFrame(rows), _study.figure()
    table.plot.barh("noise", ["ours", "peer"], ax=axes, logx=True)
    _study.write(options.output, "phases", table, drawn)
    return table


if __name__ == "__main__":
    main()
