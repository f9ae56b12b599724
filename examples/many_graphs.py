"""Train on many graphs, and fill one that the model has never seen."""

import torch

import torch_gtsp as gtsp
from torch_gtsp.data import Flows, datasets, masks
from torch_gtsp.training import fit, relative_squared_error

torch.manual_seed(0)


def town(streets):
    """A grid of streets, each with a count of traffic that grows with its number of lanes."""
    lanes = torch.randint(1, 5, (streets,))
    counts = 100 * lanes * (1 + 0.1 * torch.randn(streets))
    grid = datasets.synthetic(steps=0, edges=streets).edge_index
    return Flows.from_matrix(counts, grid, edge_features={"lanes": lanes})


towns = [town(streets) for streets in range(30, 70, 5)]
model = gtsp.models.FlowNet(channels=8, rounds=1, steps=30, learning_rate=0.1)
trained = fit(towns, model, batch_size=4)

city = town(300)
hidden = masks.edges(city, 0.5)
given = city.hide(hidden)
for name, method in {"the mean": fit(given, "edge_mean"), "the trained model": trained}.items():
    error = relative_squared_error(method.predict(given).mean[hidden], city.value[hidden])
    print(f"On the hidden streets of the city, {name} has an error of {error:.3f}")
