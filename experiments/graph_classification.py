"""MUTAG, PROTEINS and NCI1 in ten folds: CellNetwork beside PyG's GIN, with the same budget.

    python -m experiments.graph_classification [NAME ...]

A tenth of each fold's training graphs is kept for validation. Each run gives two figures: the test
accuracy at the epoch that is best on validation, and at the epoch whose mean over the test folds
is best, as CIN and GIN were published.
"""

import time

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import StratifiedKFold, train_test_split
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GIN, MLP, global_add_pool
from torch_geometric.utils import erdos_renyi_graph

from experiments import _study
from torch_gtsp.data import datasets
from torch_gtsp.models import CellNetwork
from torch_gtsp.pyg import ToComplex

CHANNELS, LAYERS, RATE = 32, 4, 0.005
BATCH_SIZES = {"MUTAG": 32, "PROTEINS": 64, "NCI1": 128}
REBATCH = 5  # epochs for which the batches keep their members, since collating costs as much as GIN


class Baseline(torch.nn.Module):
    """GIN with every layer read out, under the head that ``CellNetwork`` has."""

    def __init__(self):
        super().__init__()
        self.gin = GIN(-1, CHANNELS, LAYERS, norm="batch_norm", jk="cat")
        self.gin.lin = torch.nn.Identity()
        self.norm = torch.nn.BatchNorm1d(LAYERS * CHANNELS)
        self.head = MLP([LAYERS * CHANNELS, 2 * CHANNELS, 2], dropout=0.5, norm=None)

    def forward(self, batch):
        x = self.gin(batch.x, torch.cat([batch.edge_index, batch.edge_index.flip(0)], 1))
        return self.head(self.norm(global_add_pool(x, batch.batch, batch.num_graphs)))


def batches(graphs, chosen, size):
    parts = np.array_split(chosen, -(-len(chosen) // size))
    return [Batch.from_data_list([graphs[i] for i in part]) for part in parts]


@torch.no_grad()
def accuracy(model, batch):
    return float((model.eval()(batch).argmax(1) == batch.y).float().mean())


def fold(graphs, rest, test, size, epochs, seed):
    """Each model's validation and test accuracy after every epoch. Both get the same batches."""
    torch.manual_seed(seed)
    random, labels = np.random.default_rng(seed), [int(graphs[i].y) for i in rest]
    train, validation = train_test_split(rest, test_size=0.1, stratify=labels, random_state=seed)
    held = [batches(graphs, part, len(part))[0] for part in (validation, test)]
    models = {"CellNetwork": CellNetwork(2, CHANNELS, LAYERS), "GIN": Baseline()}
    optimizers = {}
    for name, model in models.items():
        accuracy(model, held[0])  # which gives the lazy layers their sizes
        optimizers[name] = torch.optim.Adam(model.parameters(), fused=True)
    for epoch in range(epochs):
        if epoch % REBATCH == 0:
            training = batches(graphs, random.permutation(train), size)
        order = random.permutation(len(training))
        for name, model in models.items():
            optimizer, start = optimizers[name], time.process_time()
            optimizer.param_groups[0]["lr"] = RATE * (1 + np.cos(np.pi * epoch / epochs)) / 2
            for batch in (training[i] for i in order):
                optimizer.zero_grad()
                torch.nn.functional.cross_entropy(model.train()(batch), batch.y).backward()
                optimizer.step()
            seconds = time.process_time() - start
            yield name, epoch, seconds, *(accuracy(model, batch) for batch in held)


def run(graphs, size, epochs, folds, seed):
    """A row for each model, with the mean and the deviation over the folds."""
    labels = [int(graph.y) for graph in graphs]
    splits = StratifiedKFold(folds, shuffle=True, random_state=seed).split(labels, labels)
    rows = [
        (number, *row)
        for number, split in enumerate(splits)
        for row in fold(graphs, *split, size, epochs, seed + number)
    ]
    curves = pd.DataFrame(rows, columns=["fold", "model", "epoch", "seconds", "validation", "test"])
    for name, own in curves.groupby("model"):
        by_validation = own.loc[own[::-1].groupby("fold")["validation"].idxmax(), "test"]
        by_test = own.loc[own["epoch"] == own.groupby("epoch")["test"].mean().idxmax(), "test"]
        yield {
            "model": name,
            "by validation": 100 * by_validation.mean(),
            "its deviation": 100 * by_validation.std(),
            "by test": 100 * by_test.mean(),
            "deviation": 100 * by_test.std(),
            "seconds an epoch": own["seconds"].median(),
        }


def made_up():
    """Sparse and dense random graphs."""
    graphs = [
        Data(
            x=torch.ones(9, 1), edge_index=erdos_renyi_graph(9, 0.2 + 0.6 * y), y=torch.tensor([y])
        )
        for y in [0, 1] * 30
    ]
    return list(map(ToComplex(rings=4), graphs))


def main(argv=None):
    parser = _study.parser(__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(BATCH_SIZES))
    parser.add_argument("--epochs", type=int, default=50)
    options, rows = parser.parse_args(argv), []
    torch.manual_seed(options.seed)
    for name in ["made up"] if options.small else options.names:
        graphs = made_up() if options.small else list(datasets.tu(name))
        size, epochs, folds = BATCH_SIZES.get(name, 32), options.epochs, 10
        found = run(graphs, *((8, 8, 2) if options.small else (size, epochs, folds)), options.seed)
        rows += [{"dataset": name, **row} for row in found]
    table, (drawn, axes) = pd.DataFrame(rows), _study.figure()
    table.pivot(index="dataset", columns="model", values="by validation").plot.barh(ax=axes)
    _study.write(options.output, "graph_classification", table, drawn)
    return table


if __name__ == "__main__":
    main()
