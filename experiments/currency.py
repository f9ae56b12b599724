"""Each currency's potential over time, from exchange rates with gaps."""

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import CellComplex, hodge_decompose
from torch_gtsp.data import datasets
from torch_gtsp.groups import Polynomials
from torch_gtsp.training import fit

WINDOW = 15
QUADRATICS = Polynomials(2, (1, WINDOW))


def by_windows(flows, X):
    """The paper's method: a quadratic for each edge and window, decomposed and read on day one."""
    windows, days = flows.matrix().unfold(0, WINDOW, 1), range(1, WINDOW + 1)
    # Under three readings leave the fit a choice. It should stay near their level, not near zero.
    level = windows.nanmean(-1, keepdim=True)
    level = torch.where(level.isnan(), level.nanmean(0), level).expand_as(windows)
    parts = hodge_decompose(QUADRATICS.fit(days, level) + QUADRATICS.fit(days, windows - level), X)
    return QUADRATICS.evaluate(parts.potential, 1), QUADRATICS.evaluate(parts.curl, 1)


def by_days(flows, X, **settings):
    """Fill the gaps with a model, then decompose each day."""
    filled = flows.with_values(fit(flows, **settings).predict(flows).mean).matrix()
    parts = hodge_decompose(filled[: 1 - WINDOW].T, X)
    return parts.potential.T, parts.curl.T


def summary(potential, curl, truth, rates):
    """Errors are relative to how much things move, since the levels alone are easy to get."""
    moves = potential.diff()
    return {
        "potential error": ((potential - truth) ** 2).sum().sum()
        / ((truth - truth.mean()) ** 2).sum().sum(),
        "curl": float(curl.square().mean() / rates.var(0).mean()),
        "USD with HKD": potential["USD"].corr(potential["HKD"]),
        "wildest day": str((moves**2).sum(axis=1).idxmax().date()),
        "GBP weakest": str(potential["GBP"].idxmax().date()),
    }


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    flows = datasets.currency(end="2018-09-30") if args.small else datasets.currency()
    X = CellComplex.from_edge_index(flows.edge_index, fill_triangles=True)
    days = pd.to_datetime(flows.grid.times[: 1 - WINDOW].numpy(), unit="s")
    rates, generator = flows.matrix(), torch.Generator().manual_seed(args.seed)

    def frame(potential):
        return pd.DataFrame(potential.numpy(), days, flows.nodes)

    exact, curl = by_days(flows, X, model="linear")
    truth, curves = frame(exact), {}
    rows = [{"hidden": "none", "method": "each day", **summary(truth, curl, truth, rates)}]
    settings = {"seed": args.seed, "trainer": {"steps": 0}} if args.small else {"seed": args.seed}
    for thirds, hidden in enumerate(["none", "1/3", "2/3"]):
        ranks = torch.rand(rates.shape, generator=generator).argsort(dim=1)
        gappy = flows.hide(flows.pick(ranks < thirds * flows.num_edges // 3))
        results = {"windows (paper)": by_windows(gappy, X)}
        if thirds:
            results["linear interpolation"] = by_days(gappy, X, model="linear")
            results["curl-free"] = by_days(gappy, X, model="curl_free")
            results["hodge_prior"] = by_days(gappy, X, model="hodge_prior", **settings)
        for method, (potential, curl) in results.items():
            curves[hidden, method] = frame(potential)
            scores = summary(curves[hidden, method], curl, truth, rates)
            rows.append({"hidden": hidden, "method": method, **scores})

    drawn, panels = _study.figure(3, 3, size=(4.2, 2.4), sharex=True)
    shown = {("2/3", "windows (paper)"): "0.8", ("1/3", "windows (paper)"): "C1"}
    for name, axes in zip(flows.nodes, panels.flat, strict=True):
        for key, colour in (shown | {("2/3", "hodge_prior"): "C0"}).items():
            axes.plot(curves[key][name], color=colour, lw=0.7, label=f"{key[1]}, {key[0]} hidden")
        axes.set(title=name, ylim=(truth[name].min() - 0.04, truth[name].max() + 0.04))
        axes.tick_params("x", labelrotation=30)
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    drawn.supylabel("potential (higher is weaker)")
    table = pd.DataFrame(rows)
    _study.write(args.output, "currency", table, drawn)
    return table


if __name__ == "__main__":
    main()
