"""A day of traffic as polynomials on the triangles of G x S^1, with a fifth of them hidden."""

from functools import partial
from pathlib import Path

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import hodge_learn
from torch_gtsp.data import Flows, datasets
from torch_gtsp.groups import Polynomials
from torch_gtsp.hodge import PriorMean, Smoothness
from torch_gtsp.topology import circle, product, with_outside_node
from torch_gtsp.training import fit

A = Polynomials(5, (0, 12))
STRENGTHS = [0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0]
HIDDEN_TOGETHER = {"triangles": 1, "half days": 2, "roads": 4}


def load(args):
    if args.small:
        flows = datasets.synthetic(steps=48, edges=12)
        return flows.with_values(flows.value + 5)
    return datasets.qtraffic(args.qtraffic) if args.table is None else datasets.file(args.table)


class Day:
    """The mean day of each road. Road e has triangles 4e to 4e + 3, two for each half day."""

    def __init__(self, flows):
        if not flows.dated:
            raise SystemExit("The table's times must be dates, to give the time of day.")
        self.roads, G = flows.edge_index, with_outside_node(flows.edge_index)
        self.X = product(G, circle(2), triangulate=True)
        hours = pd.Index((flows.grid.times % 86400 / 3600).numpy())
        days = pd.DataFrame(flows.matrix().numpy()).groupby(hours).mean()
        clock = days.index[days.index < 12].union(days.index[days.index >= 12] - 12)
        days = days.reindex(clock.append(clock + 12), columns=range(G.shape[1]))
        self.hours = torch.tensor(clock.to_numpy())
        self.values = (
            torch.tensor(days.to_numpy().T.copy()).view(-1, len(clock)).repeat_interleave(2, 0)
        )
        self.known = self.values.isfinite().sum(1) >= A.dim
        # Tie twins across their diagonal, and roads at a junction, but not the two half days.
        ties = torch.tensor([0.02, 1.0, 10.0], dtype=torch.float64)
        blocks = 2 * torch.tensor([G.shape[1], G.shape[0], G.shape[1]])
        self.tied = self.X.with_weights(1, ties.repeat_interleave(blocks))

    def rough_means(self, noise):
        """Each half day's mean, off by about 20%. Where nothing is known, the mean of the rest."""
        means = self.values.nanmean(1, keepdim=True) * (0.2 * noise.repeat_interleave(2, 0)).exp()
        return means.nan_to_num(means.nanmean()).expand_as(self.values)

    def learn(self, seen, rough, strength, **weights):
        z, prior = A.fit(self.hours, self.values), A.fit(self.hours, rough)
        penalty = PriorMean(mean=prior, strength=strength, powered=False)
        found = hodge_learn(z, self.X, 2, A, seen, 2, 2 + 2 * strength, penalty, **weights)
        return A.evaluate(found.signal, self.hours)

    def smooth(self, seen, rough, strength):
        z = A.fit(self.hours, self.values / rough - 1)
        penalty = Smoothness(through="faces") + PriorMean(mean=0.0, strength=strength)
        found = hodge_learn(
            z, self.tied, 2, A, seen, 2, 1e4, penalty, harmonic_weight=0, powered=True
        )
        return (1 + A.evaluate(found.signal, self.hours)) * rough

    def impute(self, seen, rough, **settings):
        ratios = torch.where(seen[:, None], self.values / rough, torch.nan)
        table = ratios.view(-1, 2, len(self.hours)).nanmean(1).view(-1, 2 * len(self.hours)).T
        times, count = 3600 * torch.cat([self.hours, self.hours + 12]), self.roads.shape[1]
        flows = Flows.from_matrix(table[:, :count], self.roads, times, dated=True)
        table[:, :count] = flows.with_values(fit(flows, **settings).predict(flows).mean).matrix()
        return table.T.reshape(-1, len(self.hours)).repeat_interleave(2, 0) * rough

    def hide(self, among, together, generator):
        """A fifth of the triangles, which go ``together`` at a time."""
        units = among.view(-1, together).any(1).nonzero()[:, 0]
        chosen = units[torch.randperm(len(units), generator=generator)[: -(-len(units) // 5)]]
        return among & torch.isin(torch.arange(len(among)) // together, chosen)

    def error(self, estimate, cells):
        return float(
            (estimate - self.values)[cells].square().nansum() / self.values[cells].square().nansum()
        )


def trial(day, together, strengths, generator, **settings):
    """Every method's estimate. Strengths are chosen on a fifth of the triangles that are seen."""
    noise = torch.randn(len(day.values) // 2, 1, generator=generator, dtype=torch.float64)
    rough, hidden = day.rough_means(noise), day.hide(day.known, together, generator)
    seen = day.known & ~hidden
    held, estimates = day.hide(seen, together, generator), {"rough mean": rough}
    three = partial(day.learn, harmonic_weight=0.0, gradient_weight=1.0)
    for name, method in {
        "paper": day.learn,
        "three weights": three,
        "smoothness": day.smooth,
    }.items():
        errors = {s: day.error(method(seen & ~held, rough, s), held) for s in strengths}
        estimates[name] = method(seen, rough, min(errors, key=errors.get))
    return hidden, estimates | {"hodge_prior": day.impute(seen, rough, **settings)}


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--table", type=Path, help="any table of counts, instead of Q-Traffic")
    parser.add_argument("--qtraffic", type=Path, help="the folder that holds Q-Traffic")
    parser.add_argument("--trials", type=int, default=3)
    args = parser.parse_args(argv)
    day, rows = Day(load(args)), []
    strengths, settings = ([1.0], {"trainer": {"steps": 0}}) if args.small else (STRENGTHS, {})
    drawn, panels = _study.figure(3, 4, size=(3.3, 2.3), sharex=True)
    for (unit, together), row in zip(HIDDEN_TOGETHER.items(), panels, strict=True):
        for seed in range(args.seed, args.seed + (1 if args.small else args.trials)):
            generator = torch.Generator().manual_seed(seed)
            hidden, estimates = trial(day, together, strengths, generator, seed=seed, **settings)
            rows += [(unit, name, day.error(x, hidden)) for name, x in estimates.items()]
        cells = hidden.nonzero()[torch.randperm(int(hidden.sum()), generator=generator), 0]
        for cell, axes in zip(cells.tolist(), row, strict=False):
            axes.plot(day.hours, day.values[cell], "k.", markersize=3, label="truth")
            for name, x in estimates.items():
                axes.plot(day.hours, x[cell], lw=1, label=name)
            axes.set_title(f"road {cell // 4}, {'am' if cell % 4 < 2 else 'pm'}", fontsize=10)
        row[0].set_ylabel(f"{unit} hidden")
    drawn.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    drawn.supxlabel("hour")
    errors = pd.DataFrame(rows, columns=["hidden", "method", "error"])
    table = errors.groupby(["hidden", "method"], sort=False)["error"].agg(
        error="mean", spread="std"
    )
    _study.write(args.output, "traffic", table.reset_index(), drawn)
    return table.reset_index()


if __name__ == "__main__":
    main()
