"""Heat flow in the Intel lab from 5 to 15% of its readings, and again with each edge halved."""

import math
import warnings
from functools import partial
from itertools import product

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import CellComplex, hodge_learn
from torch_gtsp.data import Flows, datasets
from torch_gtsp.groups import WindowedWaves
from torch_gtsp.hodge import LaplacianEnergy, Roughness, learn_band, spectrum
from torch_gtsp.nn import Subdivision
from torch_gtsp.training import fit, relative_squared_error

SHARES = (0.85, 0.9, 0.95)
FREQUENCIES = torch.arange(10) / 45 / (2 * math.pi)  # the paper gives radians a step
ATOMS = list(product((25, 50, 100), (0.01, 0.1, 1.0)))  # widths, and strengths of the L1 term
STRENGTHS = list(product((0.1, 1e-3, 1e-5), (0.3, 3.0)))  # over the network, and over time


def with_atoms(X, band, z, width, sparsity):
    times = torch.arange(z.shape[1])
    atoms = WindowedWaves(range(0, len(times), 50), FREQUENCIES, width)
    fitted = learn_band(z, X, band, group=atoms, times=times, sparsity=sparsity, tolerance=0.05)
    return atoms.evaluate(fitted, times)


def on_product(X, z, network, time):
    """On edges at each step, the Laplacian of ``G x path`` is the sum of these two."""
    smooth = LaplacianEnergy(network) + Roughness(time, order=1)
    return hodge_learn(z, X, regularizer=smooth, harmonic_weight=0, powered=True).signal


def with_model(X, z, **settings):
    flows = Flows.from_matrix(z.T, X.edge_index, 600 * torch.arange(z.shape[1]), dated=True)
    return flows.with_values(fit(flows, **settings).predict(flows).mean).matrix().T


def methods(weighted, prior):
    """Each method, and the settings to choose from."""
    X = CellComplex.from_edge_index(weighted.edge_index)
    with warnings.catch_warnings(action="ignore"):  # 40 may fall inside a repeated eigenvalue
        lowest = spectrum(X, count=40)
    gradients = spectrum(weighted, kind="gradient")
    return {
        "joint (paper)": (partial(with_atoms, X, lowest), ATOMS),
        "separate": (partial(with_atoms, X, None), ATOMS),
        "product": (partial(on_product, X), STRENGTHS),
        "linear interpolation": (partial(with_model, X, model="linear"), [()]),
        "joint, gradient band": (partial(with_atoms, weighted, gradients), ATOMS),
        "hodge_prior": (partial(with_model, X, **prior), [()]),
    }


def error(method, truth, share, seed, setting):
    hidden = torch.rand(truth.shape, generator=torch.Generator().manual_seed(seed)) < share
    estimate, scored = (
        method(truth.masked_fill(hidden, torch.nan), *setting),
        hidden & ~truth.isnan(),
    )
    return float(relative_squared_error(estimate[scored], truth[scored]))


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--prior-trials", type=int, default=1, help="those of hodge_prior")
    args = parser.parse_args(argv)
    flows = datasets.synthetic(96, 12, conserved=0) if args.small else datasets.heat()
    shares, trials = ((0.5,), 1) if args.small else (SHARES, args.trials)
    prior = {"model": "hodge_prior", "seed": args.seed}
    prior |= {"trainer": {"steps": 0}} if args.small else {}
    # A drop in temperature over a length is a gradient when the metric is the length.
    X = CellComplex.from_edge_index(flows.edge_index).with_weights(1, flows.lengths.sqrt())
    x, rows = flows.matrix().T, []
    for edges, (signal, Y) in {"whole": (x, X), "halved": Subdivision("edge")(x, X)}.items():
        tuning, test = signal.chunk(2, dim=1)
        for name, (method, settings) in methods(Y, prior).items():
            best = settings[-1]
            if len(settings) > 1 and not args.small:
                best = min(settings, key=partial(error, method, tuning, 0.9, args.seed))
            count = args.prior_trials if name == "hodge_prior" else trials
            for share, trial in product(shares, range(count)):
                score = error(method, test, share, args.seed + trial, best)
                rows.append((edges, name, " ".join(map(str, best)), share, score))

    keys = ["edges", "method", "setting", "hidden"]
    scores = pd.DataFrame(rows, columns=[*keys, "error"]).groupby(keys, sort=False)["error"]
    table = scores.agg(error="mean", spread="std", trials="size").reset_index()
    drawn, panels = _study.figure(1, 2, sharey=True)
    for axes, (edges, part) in zip(panels, table.groupby("edges", sort=False), strict=True):
        for name, line in part.groupby("method", sort=False):
            axes.errorbar(line["hidden"], line["error"], line["spread"], marker="o", label=name)
        axes.set(title=f"{edges} edges", xlabel="share hidden", xticks=shares, yscale="log")
    panels[0].set_ylabel("relative squared error")
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    _study.write(args.output, "heat", table, drawn)
    return table


if __name__ == "__main__":
    main()
