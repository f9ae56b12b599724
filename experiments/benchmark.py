"""Hide cells of each dataset, fill them as `gtsp impute` does, and compare with the rivals.

Finished runs are read, not repeated.
"""

import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import Ridge

from experiments import _study
from torch_gtsp.data import Flows, datasets, masks
from torch_gtsp.data.output import atomic_write
from torch_gtsp.models import EdgeMean, simple_methods
from torch_gtsp.training import fit, relative_squared_error

ROADS = "sioux_falls", "anaheim", "barcelona", "chicago_sketch", "chicago_regional"
DATASETS = {
    "currency": datasets.currency,
    "heat": partial(datasets.heat, orient=False),
    "power": datasets.power,
    **{name: partial(datasets.tntp, name) for name in ROADS},
    "coauthorship": datasets.coauthorship,
}
EXACT = 1e-12  # errors below this are rounding


def long_outages(flows: Flows, *, generator: torch.Generator) -> torch.Tensor:
    """One edge in eight is out for 45% of the steps in a row."""
    steps = len(flows.grid.times)
    length = int(0.45 * steps)
    start = torch.randint(steps - length + 1, (flows.num_edges,), generator=generator)
    since = flows.grid.step - start[flows.edge]
    return masks.edges(flows, 1 / 8, generator=generator) & (since >= 0) & (since < length)


IN_TIME = {
    "10% in gaps of 24 steps": partial(masks.gaps, share=0.1, length=24),
    "long outages": long_outages,
    "90% at random": partial(masks.points, share=0.9),
    "30% of edges": partial(masks.edges, share=0.3),
}
STATIC = {"50% of edges": partial(masks.edges, share=0.5)}


def iterative_imputer(flows: Flows) -> torch.Tensor:
    """scikit-learn's chained ridge regressions, on standardised edges that have readings."""
    table = pd.DataFrame(flows.matrix().numpy()).dropna(axis=1, how="all")
    center, spread = table.mean(), table.std().fillna(0) + 1e-12
    with warnings.catch_warnings(action="ignore"):  # that five rounds didn't converge
        table[:] = IterativeImputer(Ridge(10), max_iter=5).fit_transform((table - center) / spread)
    matrix = (table * spread + center).reindex(columns=range(flows.num_edges))
    found = flows.pick(torch.tensor(matrix.to_numpy()))
    return found.where(found.isfinite(), EdgeMean().predict(flows).mean)


def score_rivals(truth: Flows, hidden: torch.Tensor) -> list[dict]:
    flows = truth.hide(hidden)
    found = {name: method.predict(flows).mean for name, method in simple_methods(flows).items()}
    if flows.time is not None:
        found["IterativeImputer"] = iterative_imputer(flows)
    return [
        {"model": name, "error": relative_squared_error(x[hidden], truth.value[hidden])}
        for name, x in found.items()
    ]


def score_model(truth: Flows, hidden: torch.Tensor, model: str, **settings) -> dict:
    flows, start = truth.hide(hidden), time.process_time()
    trained = fit(flows, model, transductive=True, **settings)
    found = trained.predict(flows, std=True)
    inside = (found.lower <= truth.value) & (truth.value <= found.upper)
    return {
        "model": model,
        "error": relative_squared_error(found.mean[hidden], truth.value[hidden]),
        "coverage": float(inside[hidden].double().mean()),
        "seconds": time.process_time() - start,
    }


def remembered(path: Path, work):
    if not path.exists():
        print(*path.with_suffix("").parts[-4:], sep=", ", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def runs(name: str, truth: Flows, args, **settings):
    """A row for each mask, seed and method, with its error over that of the best rival."""
    kinds = STATIC if truth.time is None else IN_TIME
    for kind, mask in list(kinds.items())[: 1 if args.small else None]:
        for seed in range(args.seed, args.seed + args.seeds):
            hidden = mask(truth, generator=torch.Generator().manual_seed(seed))
            folder = args.output / "runs" / name / kind / str(seed)
            rivals = remembered(folder / "rivals.json", partial(score_rivals, truth, hidden))
            score = partial(score_model, truth, hidden, seed=seed, **settings)
            ours = [remembered(folder / f"{m}.json", partial(score, m)) for m in args.models]
            best = max(min(row["error"] for row in rivals), EXACT)
            for row in ours + rivals:
                ratio = max(row["error"], EXACT) / best
                yield {"dataset": name, "hidden": kind, **row, "ratio": ratio}


def draw(table: pd.DataFrame):
    cases = table["dataset"] + ", " + table["hidden"]
    figure, axes = _study.figure(size=(9, 1.5 + 0.28 * cases.nunique()))
    for (model, part), marker in zip(
        table.groupby("model", sort=False), "osD^v<>PX*hp" * 9, strict=False
    ):
        ours = part["seconds"].notna().any()
        style = {"color": "black"} if ours else {"alpha": 0.7, "markersize": 5}
        axes.plot(part["ratio"].clip(upper=100), cases[part.index], marker, label=model, **style)
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="squared error over that of the best rival, cut off at 100")
    axes.invert_yaxis()
    axes.grid(axis="y", linewidth=0.3)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def main(argv=None) -> pd.DataFrame:
    parser = _study.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="how many seeds")
    parser.add_argument("--datasets", nargs="*", choices=DATASETS, default=list(DATASETS))
    parser.add_argument("--tables", nargs="+", type=Path, default=[], help="tables of your own")
    parser.add_argument("--models", nargs="+", default=["hodge_prior"])
    parser.add_argument("--config-dir", help="a folder with model configs of your own")
    args = parser.parse_args(argv)
    sources = {name: DATASETS[name] for name in args.datasets}
    sources |= {path.stem: partial(datasets.file, path) for path in args.tables}
    settings = {"config_dir": args.config_dir}
    if args.small:
        sources, args.seeds = {"synthetic": partial(datasets.synthetic, 96, 12)}, 1
        settings["trainer"] = {"steps": 2}
    rows = []
    for name, load in sources.items():
        signal = "count" if name == "coauthorship" else "real"
        rows += runs(name, load(), args, signal=signal, **settings)
    groups = pd.DataFrame(rows).groupby(["dataset", "hidden", "model"], sort=False, as_index=False)
    table = groups.agg(
        error=("error", "mean"),
        ratio=("ratio", lambda ratios: np.exp(np.log(ratios).mean())),
        coverage=("coverage", "mean"),
        seconds=("seconds", "mean"),
    )
    _study.write(args.output, "benchmark", table, draw(table))
    return table


if __name__ == "__main__":
    main()
