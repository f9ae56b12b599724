"""Currents from a circuit's parts: the benchmark of EIGN, with and without a solve."""

import pandas as pd
import torch
from torch import nn
from torch_geometric.data import Batch

from experiments import _study
from torch_gtsp.data import datasets
from torch_gtsp.nn import HodgeConv, HodgeSolve

WIDTH, ROUNDS, LAYERS = 32, 5, 4
STEPS, LEARNING_RATE = 300, 0.02
LOG_LIMIT = 10  # on a resistance in kilohms: far beyond both a wire and a blocking diode
QUADRATIC_BELOW = 0.02  # larger errors count linearly, since a few currents are ten times the rest


class Circuits:
    """All circuits as one graph, in kilohms, volts and milliamperes."""

    def __init__(self, flows):
        batch = Batch.from_data_list([circuit.to_pyg() for circuit in flows])
        ohms, self.diode, self.volts = batch.edge_attr.T
        self.X, self.member = batch.complex, batch.complex.batch(1)
        source = (ohms == 0) & (self.diode == 0)
        self.parts = torch.stack([(ohms / 1e3).log().where(ohms > 0, 0), self.diode, source], 1)
        self.supply = torch.zeros(len(flows)).index_add(0, self.member, self.volts)[self.member]
        relative = 1e3 * batch.flow[:, 0] / self.supply
        self.target, self.unit = relative / relative.abs().std(), relative.abs().std() * self.supply

    def split(self, by):
        """Half for training, and a quarter each for validation and for the test."""
        groups = self.member if by == "circuits" else torch.arange(len(self.member))
        count = int(groups.max()) + 1
        place = (torch.randperm(count) / count)[groups]
        return place < 0.5, (place >= 0.5) & (place < 0.75), place >= 0.75


class WithSolve(nn.Module):
    """A perceptron sets each part's resistance, and a solve finds the currents, several times."""

    def __init__(self):
        super().__init__()
        hidden = [nn.Linear(5, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()]
        self.law, self.skip = nn.Sequential(*hidden, nn.Linear(WIDTH, 1)), nn.Linear(5, 1)
        self.solve = HodgeSolve()

    def forward(self, given):
        current = drop = torch.zeros_like(given.volts)
        for _ in range(ROUNDS):
            # Only a diode may know which way its current runs.
            state = torch.stack([(30 * current).asinh() / 3, (2 * drop).asinh()], 1).detach()
            inputs = torch.cat([given.parts, given.diode[:, None] * state], 1)
            logs = (self.law(inputs) + self.skip(inputs))[:, 0]
            resistance = (LOG_LIMIT * (logs / LOG_LIMIT).tanh()).exp()
            current = self.solve(given.volts / resistance, given.X, resistance, torch.inf)
            drop = resistance * current
        return current


class WithMessages(nn.Module):
    """Message passing alone."""

    def __init__(self):
        super().__init__()
        sizes = [(2, 3), *[(WIDTH // 2, WIDTH // 2)] * LAYERS]
        self.layers = nn.ModuleList(map(HodgeConv, sizes, sizes[1:]))
        self.readout = nn.Linear(WIDTH // 2, 1, bias=False)

    def forward(self, given):
        x, h = torch.stack([given.volts.sign(), given.volts / 20], 1), given.parts
        for i, layer in enumerate(self.layers):
            flow, state = layer(x, h, given.X, given.diode > 0)
            x, h = flow.tanh() + (x if i else 0), nn.functional.silu(state) + (h if i else 0)
        return self.readout(x)[:, 0] * given.unit.abs()


def rmse(errors):
    return float(errors.detach().square().mean().sqrt())


def train(network, given, split, steps):
    """The errors on all edges, at the step with the least error on the validation edges."""
    training, validation, _ = split
    optimizer = torch.optim.Adam(network.parameters(), LEARNING_RATE, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, LEARNING_RATE, total_steps=steps, pct_start=0.1, cycle_momentum=False
    )
    best = -given.target
    for _ in range(steps):
        errors = network(given) / given.unit - given.target
        best = min(best, errors.detach(), key=lambda each: rmse(each[validation]))
        seen = errors[training]
        optimizer.zero_grad()
        nn.functional.smooth_l1_loss(seen, torch.zeros_like(seen), beta=QUADRATIC_BELOW).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return best


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many splits of each kind")
    args = parser.parse_args(argv)
    given = Circuits(datasets.random_circuits(12) if args.small else datasets.circuits())
    networks = {"HodgeConv": WithMessages, "HodgeSolve": WithSolve}
    rows, (figure, axes) = [], _study.figure(1, 2, size=(3.8, 3.6), sharex=True, sharey=True)
    for by in ("edges", "circuits"):
        for seed in range(args.seed, args.seed + (1 if args.small else args.seeds)):
            torch.manual_seed(seed)
            *_, test = split = given.split(by)
            rows.append({"split": by, "method": "zero", "rmse": rmse(given.target[test])})
            for axis, (name, network) in zip(axes, networks.items(), strict=True):
                errors = train(network(), given, split, 15 if args.small else STEPS)[test]
                rows.append({"split": by, "method": name, "rmse": rmse(errors)})
                if by == "circuits" and seed == args.seed:
                    axis.plot(given.target[test], given.target[test] + errors, ".", markersize=3)
                    axis.set(title=name, xlabel="true current", ylabel="predicted")
    scores = pd.DataFrame(rows).groupby(["split", "method"], sort=False, as_index=False)
    table = scores.agg(rmse=("rmse", "mean"), sd=("rmse", "std"))
    _study.write(args.output, "circuits", table, figure)
    return table


if __name__ == "__main__":
    main()
