"""Every model on every dataset, over several seeds. Finished runs are read, not repeated."""

import json
import time
from pathlib import Path

import pandas as pd

from experiments import _study
from torch_gtsp.data.output import atomic_write
from torch_gtsp.training import train

POINTS = {"mask": "points", "mask.share": 0.9}
EDGES = {"mask": "edges", "mask.share": 0.5}
ROADS = "sioux_falls", "anaheim", "barcelona", "chicago_sketch", "chicago_regional"
CASES = {
    **dict.fromkeys(("currency", "heat", "power"), POINTS),
    **dict.fromkeys((*ROADS, "coauthorship"), EDGES),
}
SMALL = {"synthetic": {"dataset.steps": 48, "dataset.edges": 12, "trainer.steps": 2}}


def run(output: Path, dataset: str, name: str, seed: int, **settings) -> dict:
    """The metrics of one run, with the processor time that it took."""
    folder = output / "runs" / dataset / name / str(seed)
    result = folder / "result.json"
    if not result.exists():
        print(f"{dataset}, {name}, seed {seed}", flush=True)
        start = time.process_time()
        metrics = train(dataset=dataset, seed=seed, validation=0, output_dir=folder, **settings)
        with atomic_write(result) as temporary:
            temporary.write_text(json.dumps({**metrics, "seconds": time.process_time() - start}))
    return json.loads(result.read_text())


def row(metrics: dict, name: str) -> dict:
    """The errors of a run's own model, or of the simple method called ``name``."""
    simple = name in metrics["baselines"]
    error = metrics["baselines"][name] if simple else metrics["error"]
    return {
        "dataset": metrics["dataset"],
        "model": name,
        "error": error,
        "ratio": error / min(metrics["baselines"].values()),
        "inexact": metrics.get("baselines_inexact", {}).get(name, metrics.get("inexact")),
        "seconds": None if simple else metrics["seconds"],
    }


def report(output: Path, title: str, rows: list[dict]) -> pd.DataFrame:
    """Write the mean and the standard deviation over seeds, and draw the ratios."""
    runs = pd.DataFrame(rows).astype({"inexact": float, "seconds": float})
    table = runs.groupby(["dataset", "model"], sort=False, as_index=False).agg(
        error=("error", "mean"),
        error_sd=("error", "std"),
        ratio=("ratio", "mean"),
        ratio_sd=("ratio", "std"),
        inexact=("inexact", "mean"),
        seconds=("seconds", "mean"),
    )
    datasets = table.groupby("dataset", sort=False)
    columns = min(len(datasets), 3)
    figure, axes = _study.figure(
        -(-len(datasets) // columns), columns, size=(4.4, 2.6), squeeze=False
    )
    for axis, (dataset, part) in zip(axes.flat, datasets, strict=False):
        axis.errorbar(part["ratio"], part["model"], xerr=part["ratio_sd"].fillna(0), fmt="o")
        axis.axvline(1, color="grey", linewidth=0.8)
        axis.set(title=dataset, xscale="log" if part["ratio"].max() > 5 else "linear")
        axis.tick_params(which="minor", labelbottom=False)
        axis.invert_yaxis()
    figure.supxlabel("error over that of the best simple method")
    _study.write(output, title, table, figure)
    return table


def main(argv=None) -> pd.DataFrame:
    parser = _study.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds")
    parser.add_argument("--datasets", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--models", nargs="+", default=["hodge_prior", "filter_net"])
    parser.add_argument("--config-dir", help="a folder with model configs of your own")
    args = parser.parse_args(argv)
    rows = []
    for dataset, case in (SMALL if args.small else {d: CASES[d] for d in args.datasets}).items():
        for seed in range(args.seed, args.seed + (1 if args.small else args.seeds)):
            for model in args.models:
                settings = {"model": model, "config_dir": args.config_dir, **case}
                metrics = run(args.output, dataset, model, seed, **settings)
                rows.append(row(metrics, model))
            rows += [row(metrics, method) for method in metrics["baselines"]]
    return report(args.output, "benchmark", rows)


if __name__ == "__main__":
    main()
