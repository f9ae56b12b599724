"""A road network that was never seen: FlowNet trains on three cities and fills the fourth."""

from itertools import product

import pandas as pd
import torch

from experiments import _study
from torch_gtsp.data import datasets, masks
from torch_gtsp.models import simple_methods
from torch_gtsp.training import fit, relative_squared_error

CITIES = "anaheim", "barcelona", "chicago_sketch", "chicago_regional"
SHARES = 0.2, 0.5, 0.8


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--trials", type=int, default=3, help="masks for each city and share")
    args = parser.parse_args(argv)
    if args.small:
        cities = {seed: datasets.synthetic(0, 30, gradient=0, seed=seed) for seed in range(2)}
    else:
        cities = {city: datasets.tntp(city) for city in CITIES}
    shares, trials = (SHARES[:1], 1) if args.small else (SHARES, args.trials)
    quick = {"trainer": {"steps": 2}} if args.small else {}
    rows = []
    for city, flows in cities.items():
        others = [other for other in cities.values() if other is not flows]
        trained = fit(others, "flow_net", seed=args.seed, **quick)
        for share, trial in product(shares, range(trials)):
            generator = torch.Generator().manual_seed(args.seed + trial)
            hidden = masks.edges(flows, share, generator=generator)
            for name, method in {"flow_net": trained, **simple_methods(flows)}.items():
                found = method.predict(flows.hide(hidden)).mean[hidden]
                rows.append((city, share, name, relative_squared_error(found, flows.value[hidden])))

    keys = ["city", "hidden", "method"]
    errors = pd.DataFrame(rows, columns=[*keys, "error"]).groupby(keys, sort=False)["error"]
    table = errors.agg(error="mean", spread="std").reset_index()
    drawn, panels = _study.figure(1, len(cities), size=(3.0, 3.4), sharey=True)
    for axes, (city, part) in zip(panels, table.groupby("city", sort=False), strict=True):
        for name, line in part.groupby("method", sort=False):
            axes.errorbar(line["hidden"], line["error"], line["spread"], marker="o", label=name)
        axes.set(title=city, xlabel="share hidden", xticks=shares, yscale="log")
    panels[0].set_ylabel("relative squared error")
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    _study.write(args.output, "unseen_city", table, drawn)
    return table


if __name__ == "__main__":
    main()
