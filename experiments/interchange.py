"""What check finds in the EIA's hourly reports, and what each border's other side says to that."""

import numpy as np
import pandas as pd

import torch_gtsp as gtsp
from experiments import _study
from torch_gtsp.data.datasets.eia import _REPORTS

PATTERN = "E_{source}-{target}_ID"
OPINIONS = "sides with check", "sides with the reading", "has no report"


def made_up(seed):
    """Six borders that both sides report, with a spike on one side and an outage seen by both."""
    random = np.random.default_rng(seed)
    flow = 300 + 100 * np.sin(np.arange(120)[:, None] / 3.8) + random.normal(0, 5, (120, 6))
    flow[60:80, 1] = 0
    reports = {f"E_A{i}-B{i}_ID": flow[:, i].round() for i in range(6)}
    reports |= {f"E_B{i}-A{i}_ID": -flow[:, i].round() for i in range(6)}
    reports["E_A0-B0_ID"][30] = 9000
    hours = pd.date_range("2021-07-10", periods=120, freq="h").strftime("%Y-%m-%dT%H")
    return pd.DataFrame({"period": hours, **reports})


def borders(reports):
    """The columns of interchange, by their reporter and its neighbour."""
    ends = reports.columns.str.extract(r"^E_(\w+)-(\w+)_ID$").set_axis(reports.columns).dropna()
    return {(source, target): name for name, (source, target) in ends.iterrows()}


def with_opinions(found, reports):
    """Whether the other side's report, negated, is nearer to what was expected or what was read."""
    names, hourly = borders(reports), reports.set_index("period")
    other = np.array(
        [
            -hourly.at[time, names[target, source]] if (target, source) in names else np.nan
            for time, source, target in zip(found.time, found.source, found.target, strict=True)
        ]
    )
    nearer = np.abs(other - found.expected) < np.abs(other - found.flow)
    return found.assign(opinion=np.select([np.isnan(other), nearer], OPINIONS[::-2], OPINIONS[1]))


def blind(reports):
    """Check each half of the reports alone, so that no border's other side is seen."""
    for first in (True, False):
        names = [name for (a, b), name in borders(reports).items() if (a < b) == first]
        yield gtsp.check(reports[["period", *names]], edge_pattern=PATTERN)


def draw(found, reports):
    names, hours = borders(reports), pd.to_datetime(reports.period, format="%Y-%m-%dT%H")
    errors = (found.flow - found.expected).abs().groupby([found.source, found.target]).sum()
    drawn, panels = _study.figure(4, 2, size=(5.5, 1.9), sharex=True)
    for (source, target), axes in zip(errors.nlargest(8).index, panels.flat, strict=False):
        own = reports[names[source, target]]
        axes.plot(hours, own, lw=1, label="the report")
        if (target, source) in names:
            axes.plot(hours, -reports[names[target, source]], lw=0.7, label="the other side")
        flagged = reports.period.isin(found.query("source == @source and target == @target").time)
        axes.plot(hours[flagged], own[flagged], "x", color="C3", ms=4, label="doubtful")
        axes.set_title(f"{source} to {target}, MW", fontsize=9)
        axes.tick_params("x", labelrotation=30)
    legend = max(
        (axes.get_legend_handles_labels() for axes in panels.flat), key=lambda h: len(h[0])
    )
    drawn.legend(*legend, loc="outside lower center", ncols=3)
    return drawn


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    reports = made_up(args.seed) if args.small else pd.read_csv(_REPORTS.fetch())
    whole = gtsp.check(reports if args.small else _REPORTS.fetch(), edge_pattern=PATTERN)
    print(*whole.attrs["gtsp"], sep="\n")
    runs = {"whole file": whole, "one side at a time": pd.concat(blind(reports), ignore_index=True)}
    found = pd.concat(with_opinions(rows, reports).assign(run=run) for run, rows in runs.items())
    counts = found.groupby(["run", "kind", "opinion"]).size().unstack(fill_value=0)
    table = counts.reindex(columns=OPINIONS, fill_value=0).reset_index()
    drawn = draw(runs["one side at a time"], reports)
    _study.write(args.output, "interchange", table, drawn)
    return table


if __name__ == "__main__":
    main()
