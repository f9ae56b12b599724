"""Which way a buoy drifts round Madagascar, from its path as a flow. Needs h5py.

    python -m experiments.drifters

The paths are from NOAA's Global Drifter Program, as Schaub et al. (2020) prepared them. Each split
trains on 80%, and is tested twice: as it is, and with a random half of the edges flipped.
"""

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments import _study
from torch_gtsp import CellComplex, hodge, nn, topology
from torch_gtsp.data.datasets.cache import Upstream

BUOYS = Upstream(
    "drifters/dataBuoys.jld2",
    "twitter-research/cwn/b9e0125df8afe01f5935020626c23507d9fb9bf2/datasets/OCEAN/raw/dataBuoys.jld2",
    "4b312f54fb451d989629b5330cd4633c61f23dc90ea7e1bff6e6fb00a3ed5caa",
)


def buoys():
    """The complex, its nodes' positions about the island, and the paths of the published task."""
    import h5py

    with h5py.File(BUOYS.fetch()) as file:
        X = CellComplex.from_simplices([*file["elist"][()].T - 1, *file["tlist"][()].T - 1])
        pos = torch.tensor(file["HexcentersXY"][()].tolist())
        tracks = [
            [int(file[n][()]) - 1 for n in file[track]] for track in file["TrajectoriesNodes"]
        ]
    paths = []
    for track in tracks:
        path = []
        for node in track:
            path = path[:-1] if path[-2:-1] == [node] else [*path, node]
        if len(path) >= 5:
            paths.append(path[:-1] if path[0] == path[-1] else path)
    return X, pos - pos.mean(0) + torch.tensor([0.03, 0]), paths


def made_up(count=12):
    """Arcs of both senses on a ring of triangles."""
    angles = torch.arange(2 * count) * torch.pi / count
    pos = torch.stack([angles.cos(), angles.sin()], 1) * (2 + torch.arange(2 * count)[:, None] % 2)
    X = CellComplex.from_simplices((torch.arange(2 * count)[:, None] + torch.arange(3)) % len(pos))
    steps = torch.randint(1, 3, (60, 5)).cumsum(1) * (1 - 2 * (torch.arange(60)[:, None] % 2))
    return X, pos, ((torch.randint(len(pos), (60, 1)) + steps) % len(pos)).tolist()


class Network(torch.nn.Module):
    """Pairs a flow's harmonic part with learned vector fields, and its sources with ``pos``.

    The flow and a field both change sign with an edge, so their product does not.
    """

    def __init__(self, channels=8):
        super().__init__()
        self.fields = torch.nn.Linear(2, 2 * channels)
        self.gates = torch.nn.Linear(1, 2, bias=False)
        self.gates.weight.data = torch.tensor([[1.0], [-1.0]])
        self.readout = nn.Readout()
        self.left, self.right = (torch.nn.Linear(4 + channels, channels) for _ in range(2))

    def forward(self, x, X, pos):
        fields = nn.Flat()(self.fields(pos).unflatten(1, (-1, 2)).movedim(1, 0), X, pos)[..., 0].T
        gates = self.gates(nn.Divergence()(x[..., :1], X)).relu()
        nodes = (gates[..., None] * pos[:, None]).flatten(-2)
        pooled = self.readout([nodes, x[..., 1:] * fields], X)[:, 0]
        return (self.left(pooled) * self.right(pooled)).sum(1)


def inputs(X, paths):
    """Each path's flow, and its harmonic part."""
    flows = torch.stack([topology.path_flow(path, X) for path in paths])[..., None]
    return torch.cat([flows, nn.HodgeDecomposition()(flows, X).harmonic], -1)


def split(X, pos, paths, steps):
    """The accuracies on one random split."""
    first, last = (pos[[path[end] for path in paths]] for end in (0, -1))
    y = (first[:, 0] * last[:, 1] > first[:, 1] * last[:, 0]).float()
    train, test = torch.randperm(len(y)).tensor_split([int(0.8 * len(y))])
    pos = pos / pos.std()
    x, model = inputs(X, paths), Network()
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = train[torch.randperm(len(train))[:32]]
        optimizer.zero_grad()
        logits = model(x[batch], X, pos)
        torch.nn.functional.binary_cross_entropy_with_logits(logits, y[batch]).backward()
        optimizer.step()
        schedule.step()
    Y = topology.reorient(X, 1, torch.rand(X.num_edges) < 0.5)
    with torch.no_grad():
        plain, flipped = (model.eval()(inputs(Z, paths)[test], Z, pos) for Z in (X, Y))
    coordinates = x[..., 0].double() @ hodge.spectrum(X, kind="harmonic").vectors
    regression = make_pipeline(StandardScaler(), LogisticRegression(C=100))
    return {
        "network": float(((plain > 0) == y[test]).float().mean()),
        "flipped edges": float(((flipped > 0) == y[test]).float().mean()),
        "logistic regression": regression.fit(coordinates[train], y[train]).score(
            coordinates[test], y[test]
        ),
    }


def main(argv=None):
    options = _study.parser(__doc__.splitlines()[0]).parse_args(argv)
    torch.manual_seed(options.seed)
    data, splits, steps = (made_up(), 1, 80) if options.small else (buoys(), 20, 300)
    found = pd.DataFrame([split(*data, steps) for _ in range(splits)])
    table = found.agg(["mean", "min", "max"]).T.rename_axis("model").reset_index()
    drawn, axes = _study.figure()
    axes.boxplot(np.asarray(found), tick_labels=found.columns)
    _study.write(options.output, "drifters", table, drawn)
    return table


if __name__ == "__main__":
    main()
