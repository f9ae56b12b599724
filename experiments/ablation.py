"""What each kind of filter, and the Hodge-learning loss, add to ``filter_net``."""

import json
import time
from pathlib import Path

import pandas as pd

from experiments import _study
from torch_gtsp.data.output import atomic_write
from torch_gtsp.training import train

CASES = {name: {"mask": "points", "mask.share": 0.9} for name in ("currency", "heat", "power")}
SMALL = {"synthetic": {"dataset.steps": 48, "dataset.edges": 12, "trainer.steps": 2}}
LOCAL = ["polynomial", "coefficient", "subdivision"]
VARIANTS = {
    "no filters": {"model.filters": []},
    **{f"{kind} alone": {"model.filters": [kind]} for kind in [*LOCAL, "solve"]},
    "all but the solve": {"model.filters": LOCAL},
    "all": {},
    "no filters, plain loss": {"model.filters": [], "model.harmonic_weight": 0},
}


def run(output: Path, dataset: str, name: str, seed: int, **settings) -> dict:
    """The metrics of one run, with the processor time that it took."""
    folder = output / "ablation" / dataset / name / str(seed)
    result = folder / "result.json"
    if not result.exists():
        print(f"{dataset}, {name}, seed {seed}", flush=True)
        start = time.process_time()
        metrics = train(dataset=dataset, seed=seed, validation=0, output_dir=folder, **settings)
        with atomic_write(result) as temporary:
            temporary.write_text(json.dumps({**metrics, "seconds": time.process_time() - start}))
    return json.loads(result.read_text())


def row(metrics: dict, name: str) -> dict:
    return {
        "dataset": metrics["dataset"],
        "model": name,
        "error": metrics["error"],
        "ratio": metrics["error"] / min(metrics["baselines"].values()),
        "seconds": metrics["seconds"],
    }


def report(output: Path, rows: list[dict]) -> pd.DataFrame:
    """Write the mean and the standard deviation over seeds, and draw the ratios."""
    runs = pd.DataFrame(rows)
    table = runs.groupby(["dataset", "model"], sort=False, as_index=False).agg(
        error=("error", "mean"),
        error_sd=("error", "std"),
        ratio=("ratio", "mean"),
        ratio_sd=("ratio", "std"),
        seconds=("seconds", "mean"),
    )
    datasets = table.groupby("dataset", sort=False)
    figure, axes = _study.figure(1, len(datasets), size=(4.4, 2.6), squeeze=False)
    for axis, (dataset, part) in zip(axes.flat, datasets, strict=False):
        axis.errorbar(part["ratio"], part["model"], xerr=part["ratio_sd"].fillna(0), fmt="o")
        axis.axvline(1, color="grey", linewidth=0.8)
        axis.set(title=dataset, xlim=(0, 1.1))
        axis.invert_yaxis()
    figure.supxlabel("error over that of the best simple method")
    _study.write(output, "ablation", table, figure)
    return table


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds")
    args = parser.parse_args(argv)
    rows = []
    for dataset, case in (SMALL if args.small else CASES).items():
        for seed in range(args.seed, args.seed + (1 if args.small else args.seeds)):
            for name, variant in VARIANTS.items():
                settings = {"model": "filter_net", **case, **variant}
                metrics = run(args.output, dataset, name, seed, **settings)
                rows.append(row(metrics, name))
    return report(args.output, rows)


if __name__ == "__main__":
    main()
