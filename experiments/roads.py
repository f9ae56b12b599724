"""Net flows on road networks from some of their links, as in Jia et al. (2019)."""

import math
from functools import partial
from itertools import product

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import hodge_learn
from torch_gtsp.data import datasets
from torch_gtsp.hodge import DivergencePenalty, PriorMean
from torch_gtsp.training import fit

SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
LAMBDA = 0.1


def learned(flows, **options):
    return hodge_learn(flows.value, flows.edge_index, fidelity=math.inf, **options).signal


def with_model(flows, **settings):
    return fit(flows, model="hodge_prior", **settings).predict(flows).mean


def pearson(estimate, truth):
    return float(torch.corrcoef(torch.stack([estimate, truth]))[0, 1])


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--cities", nargs="+", default=["anaheim", "barcelona", "chicago_sketch"])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--prior-trials", type=int, default=2, help="those of hodge_prior, at 50%%")
    args = parser.parse_args(argv)
    if args.small:
        cities = {"grid": datasets.synthetic(0, 60, gradient=0)}
    else:
        cities = {city: datasets.tntp(city, net=True) for city in args.cities}
    conserved = DivergencePenalty() + PriorMean(mean=0, strength=LAMBDA**2)
    quick = {"trainer": {"steps": 0}} if args.small else {}
    methods = {
        "zeros": lambda flows: flows.value.nan_to_num(),
        "least cycle (paper)": learned,
        "divergence-free (Jia et al.)": partial(learned, regularizer=conserved, harmonic_weight=0),
        "hodge_prior": partial(with_model, seed=args.seed, **quick),
    }
    rows = []
    for (city, flows), (name, method), share in product(cities.items(), methods.items(), SHARES):
        trials, truth = args.trials, flows.value
        if name == "hodge_prior":
            trials = args.prior_trials if share == 0.5 else 0
        for trial in range(min(trials, 1) if args.small else trials):
            generator = torch.Generator().manual_seed(args.seed + trial)
            hidden = torch.randperm(len(truth), generator=generator) < share * len(truth)
            estimate = method(flows.hide(hidden))
            scores = pearson(estimate, truth), pearson(estimate[hidden], truth[hidden])
            rows.append((city, name, share, *scores))

    keys = ["city", "method", "hidden"]
    groups = pd.DataFrame(rows, columns=[*keys, "all edges", "hidden edges"]).groupby(
        keys, sort=False
    )
    table = groups.mean().assign(spread=groups["all edges"].std(), trials=groups.size())
    table = table.reset_index()
    drawn, panels = _study.figure(1, len(cities), size=(3.8, 3.6), sharey=True, squeeze=False)
    for axes, (city, part) in zip(panels[0], table.groupby("city", sort=False), strict=True):
        for name, line in part.groupby("method", sort=False):
            axes.errorbar(line["hidden"], line["all edges"], line["spread"], marker="o", label=name)
        axes.set(title=city, xlabel="share hidden", xticks=SHARES)
    panels[0, 0].set_ylabel("Pearson correlation over all edges")
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    _study.write(args.output, "roads", table, drawn)
    return table


if __name__ == "__main__":
    main()
