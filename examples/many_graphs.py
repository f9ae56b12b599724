"""Train on many graphs, and fill one that the model has never seen."""

import torch

import torch_gtsp as gtsp
from torch_gtsp.data import datasets, masks
from torch_gtsp.training import fit, relative_squared_error


def network(edges, seed):
    """One reading on each edge of a grid of streets, nearly conserved at every node."""
    return datasets.synthetic(steps=0, edges=edges, gradient=0.1, periodic=0, seed=seed)


graphs = [network(30 + 4 * seed, seed) for seed in range(12)]
trained = fit(
    graphs, gtsp.models.FlowNet(channels=8, rounds=1), batch_size=4, trainer={"steps": 30}
)

unseen = network(200, seed=99)
hidden = masks.edges(unseen, 0.2, generator=torch.Generator().manual_seed(0))
estimate = trained.predict(unseen.hide(hidden)).mean
error = relative_squared_error(estimate[hidden], unseen.value[hidden])
print(f"On {int(hidden.sum())} hidden edges of a larger graph, the error is {error:.3f}")
