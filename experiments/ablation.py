"""What each kind of filter, and the Hodge-learning loss, add to ``filter_net``."""

from experiments import _study, benchmark

LOCAL = ["polynomial", "coefficient", "subdivision"]
VARIANTS = {
    "no filters": {"model.filters": []},
    **{f"{kind} alone": {"model.filters": [kind]} for kind in [*LOCAL, "solve"]},
    "all but the solve": {"model.filters": LOCAL},
    "all": {},
    "no filters, plain loss": {"model.filters": [], "model.harmonic_weight": 0},
}


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds")
    args = parser.parse_args(argv)
    series = {name: case for name, case in benchmark.CASES.items() if case is benchmark.POINTS}
    rows = []
    for dataset, case in (benchmark.SMALL if args.small else series).items():
        for seed in range(args.seed, args.seed + (1 if args.small else args.seeds)):
            for name, variant in VARIANTS.items():
                settings = {"model": "filter_net", **case, **variant}
                metrics = benchmark.run(args.output, dataset, name, seed, **settings)
                rows.append(benchmark.row(metrics, name))
    return benchmark.report(args.output, "ablation", rows)


if __name__ == "__main__":
    main()
