"""The flow completion benchmarks of Silva et al. (2021): each fold from all the others."""

import json
import math
import time

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import impute
from torch_gtsp.data import datasets
from torch_gtsp.data.output import atomic_write
from torch_gtsp.models import LineGraph
from torch_gtsp.models.holdout import folds
from torch_gtsp.nn import HodgeSolve

FOLDS, RIDGE = 10, 0.01


def least_divergence(flows, free_ends=False):
    """Jia et al. (2019). With ``free_ends``, nodes of degree one need not conserve flow."""
    conserves = flows.edge_index.flatten().bincount() > free_ends
    fidelity = torch.where(flows.observed, math.inf, RIDGE)
    return HodgeSolve()(flows.value.nan_to_num(), flows.to_complex(), fidelity, conserves.double())


def with_impute(flows):
    """The default model with no settings, on a table such as a user would bring."""
    source, target = ([flows.nodes[node] for node in end] for end in flows.edge_index.tolist())
    columns = {"source": source, "target": target, "flow": flows.value}
    table = pd.DataFrame(columns | dict(flows.edge_features or {}))
    return torch.tensor(impute(table)["flow"].to_numpy())


METHODS = {
    "line graph": lambda flows: LineGraph().predict(flows).mean,
    "least divergence": least_divergence,
    "least divergence, free ends": lambda flows: least_divergence(flows, free_ends=True),
    "gtsp.impute": with_impute,
}


def scores(flows, hidden):
    """Each method's errors on the hidden edges, in units of the largest flow."""
    rows = []
    for name, method in METHODS.items():
        start = time.process_time()
        error = (method(flows.hide(hidden)) - flows.value)[hidden] / flows.value.nan_to_num().max()
        found = {"RMSE": float(error.square().mean().sqrt()), "MAE": float(error.abs().mean())}
        rows.append({"method": name, **found, "seconds": time.process_time() - start})
    return rows


def main(argv=None):
    parser = _study.parser(f"{__doc__} Finished folds are read, not repeated.")
    names = ["la_traffic", "eu_power"]
    parser.add_argument("--datasets", nargs="+", choices=names, default=names)
    parser.add_argument("--folds", type=int, default=FOLDS, help="how many of the ten to run")
    args = parser.parse_args(argv)
    rows = []
    for name in ["made up"] if args.small else args.datasets:
        flows = datasets.synthetic(0, 40, gradient=0) if args.small else getattr(datasets, name)()
        fold = torch.full_like(flows.edge, -1)
        generator = torch.Generator().manual_seed(args.seed)
        fold[flows.observed] = folds(int(flows.observed.sum()), FOLDS, generator)
        for at in range(1 if args.small else args.folds):
            result = args.output / "completion" / f"{name}-{args.seed}-{at}.json"
            if not result.exists():
                found = json.dumps(scores(flows, fold == at))
                result.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(result) as temporary:
                    temporary.write_text(found)
            rows += [{"dataset": name, **row} for row in json.loads(result.read_text())]

    runs = pd.DataFrame(rows)
    groups = runs.groupby(["dataset", "method"], sort=False)
    table = groups.mean().join(groups[["RMSE", "MAE"]].std().add_suffix(" sd")).reset_index()
    drawn, panels = _study.figure(1, runs["dataset"].nunique(), size=(5.0, 2.4), squeeze=False)
    for axes, (name, part) in zip(panels[0], runs.groupby("dataset", sort=False), strict=True):
        axes.scatter(part["RMSE"], part["method"], alpha=0.6)
        axes.set(title=name, xlabel="RMSE of each fold", xlim=(0, None))
    _study.write(args.output, "completion", table, drawn)
    return table


if __name__ == "__main__":
    main()
