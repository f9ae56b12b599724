"""Tell which way a trajectory went round a hole, with our layers and PyG's in one model.

    python -m experiments.trajectories

Every walk is on a mesh of its own. The model is tested twice: with the edges oriented as in
training, and with a random half of them flipped.
"""

import argparse
from itertools import pairwise

import networkx as nx
import numpy as np
import torch
from scipy.spatial import Delaunay
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv, Sequential, global_add_pool

from torch_gtsp import nn
from torch_gtsp.pyg import ToComplex


def trajectory(random, nodes=60):
    """Most of a turn round the hole of a ring-shaped mesh. ``y`` is 1 if it is anticlockwise."""
    points = random.uniform(0.5, 1, nodes) * np.exp(2j * np.pi * random.random(nodes))
    positions = np.stack([points.real, points.imag], 1)
    faces = Delaunay(np.vstack([positions, [0, 0]])).simplices
    faces = faces[(faces < nodes).all(1)]  # without its centre, the mesh has a hole
    mesh = Data(pos=torch.tensor(positions).float(), face=torch.tensor(faces).long().T)
    data = ToComplex()(mesh)

    anticlockwise = int(random.integers(2))
    angles = random.uniform(0, 2 * np.pi) + (2 * anticlockwise - 1) * np.linspace(0, 4, 5)
    stops = np.abs(points - 0.8 * np.exp(1j * angles)[:, None]).argmin(1).tolist()
    edges = [tuple(edge) for edge in data.edge_index.T.tolist()]
    graph, steps = nx.Graph(edges), []
    for start, end in pairwise(stops):
        if start in graph and end in graph and nx.has_path(graph, start, end):
            steps += pairwise(nx.shortest_path(graph, start, end))
    flow = [steps.count(edge) - steps.count(edge[::-1]) for edge in edges]
    data.flow, data.y = torch.tensor(flow).float()[:, None], torch.tensor([anticlockwise]).float()
    return data


def flipped(data):
    """The same walk, with a random half of the edges pointing the other way."""
    data, flip = data.clone(), torch.rand(data.num_edges) < 0.5
    data.edge_index = torch.where(flip, data.edge_index.flip(0), data.edge_index)
    data.flow = torch.where(flip[:, None], -data.flow, data.flow)
    return data


class Classifier(torch.nn.Module):
    """Integrates the filtered flow against fields ``f dg`` that are learned from the positions.

    The flow and ``dg`` both change sign with an edge, so their product does not.
    """

    def __init__(self, width=16):
        super().__init__()
        self.filter = Sequential(
            "x, X",
            [
                (nn.LaplacianPolynomial(1, width, degree=2), "x, X -> x"),
                torch.nn.Tanh(),
                (nn.LaplacianPolynomial(width, width, degree=2), "x, X -> x"),
            ],
        )
        self.embed, self.gradient = GCNConv(2, 2 * width), nn.Gradient()
        self.head = torch.nn.Linear(width, 1)

    def forward(self, batch):
        X = batch.complex
        both_ways = torch.cat([batch.edge_index, batch.edge_index.flip(0)], 1)
        f, g = self.embed(batch.pos, both_ways).tanh().chunk(2, 1)
        fields = f[batch.edge_index].mean(0) * self.gradient(g, X)
        totals = global_add_pool(self.filter(batch.flow, X) * fields, X.batch(1), batch.num_graphs)
        return self.head(totals)[:, 0]


@torch.no_grad()
def accuracy(model, dataset):
    (batch,) = DataLoader(dataset, batch_size=len(dataset))
    return float(((model(batch) > 0) == batch.y).float().mean())


def run(walks=400, epochs=10, seed=0):
    """The accuracy on new meshes as they are, and with flipped edges."""
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    dataset = [trajectory(random) for _ in range(walks)]
    train, test = dataset[: walks // 2], dataset[walks // 2 :]
    model = Classifier()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(epochs):
        for batch in DataLoader(train, batch_size=20, shuffle=True):
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(model(batch), batch.y).backward()
            optimizer.step()
    return accuracy(model, test), accuracy(model, [flipped(data) for data in test])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    print("accuracy {:.1%}; with flipped edges {:.1%}".format(*run(seed=parser.parse_args().seed)))
