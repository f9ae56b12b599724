"""Citation counts on the edges of a coauthorship complex, with 40 and 50% of them hidden."""

import math
from functools import partial
from itertools import product

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import CellComplex, hodge_learn
from torch_gtsp.data import Flows, datasets
from torch_gtsp.hodge import Smoothness, TotalVariation
from torch_gtsp.training import fit

SHARES = (0.4, 0.5)


def made_up():
    """Four papers with five authors each, where neighbours share an author."""
    X = CellComplex.from_simplices([range(4 * paper, 4 * paper + 5) for paper in range(4)])
    return X, torch.tensor([5.0, 40.0, 12.0, 90.0], dtype=torch.float64).repeat_interleave(10)


def median(z, X):
    return z.nan_to_num(float(z.nanmedian()))


def learned(z, X, **options):
    return hodge_learn(z, X, group="Z", method="round", fidelity=math.inf, **options).signal


def with_model(z, X, **settings):
    flows = Flows.from_matrix(z, X.edge_index)
    return fit(flows, model="hodge_prior", signal="count", **settings).predict(flows).mean


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--prior-trials", type=int, default=2, help="those of hodge_prior")
    args = parser.parse_args(argv)
    if args.small:
        X, truth = made_up()
    else:
        X, (_, truth, _) = datasets.coauthorship_complex()
    variation = TotalVariation(through="cofaces")
    quick = {"trainer": {"steps": 0}} if args.small else {}
    methods = {
        "median": median,
        "smoothness (paper)": partial(learned, regularizer=Smoothness()),
        "total variation": partial(learned, regularizer=variation, harmonic_weight=0),
        "hodge_prior": partial(with_model, seed=args.seed, **quick),
    }
    rows, misses = [], {}
    for share, (name, method) in product(SHARES, methods.items()):
        trials = args.prior_trials if name == "hodge_prior" else args.trials
        for trial in range(1 if args.small else trials):
            generator = torch.Generator().manual_seed(args.seed + trial)
            hidden = torch.randperm(len(truth), generator=generator) < share * len(truth)
            miss = (method(truth.double().masked_fill(hidden, torch.nan), X) - truth).abs()
            right, close = (miss == 0).double(), (miss <= 0.1 * truth).double()
            shares = right.mean(), right[hidden].mean(), close.mean(), close[hidden].mean()
            rows.append((share, name, *(100 * float(value) for value in shares)))
            misses.setdefault((share, name), []).extend(miss[hidden].tolist())

    counts = ["exact, all", "exact, hidden", "within 10%, all", "within 10%, hidden"]
    groups = pd.DataFrame(rows, columns=["hidden", "method", *counts]).groupby(
        ["hidden", "method"], sort=False
    )
    table = groups.mean().assign(spread=groups["exact, hidden"].std(), trials=groups.size())
    drawn, panels = _study.figure(1, 2, sharey=True)
    for axes, share in zip(panels, SHARES, strict=True):
        for name in methods:
            axes.ecdf(misses[share, name], label=name)
        axes.set_xscale("symlog", linthresh=1)
        axes.set(title=f"{share:.0%} hidden", xlabel="error in citations", xlim=(-0.1, None))
    panels[0].set_ylabel("share of hidden edges within that error")
    panels[0].legend(loc="lower right")
    _study.write(args.output, "coauthorship", table := table.reset_index(), drawn)
    return table


if __name__ == "__main__":
    main()
