import itertools

import pytest
import torch

from torch_gtsp import CellComplex

SHAPES = {
    "kite": lambda: CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)]),
    "solid": lambda: CellComplex.from_simplices([(0, 1, 2, 3), (2, 3, 4), (0, 5), (4, 5)]),
    "voids": lambda: CellComplex.from_simplices(itertools.combinations(range(5), 3)),
    "multigraph": lambda: CellComplex.from_edge_index(
        torch.tensor([[0, 1, 0, 2, 2, 1], [1, 0, 1, 2, 0, 2]]), fill_triangles=True
    ),
    "star": lambda: CellComplex.from_simplices([(0, 1, 2)] + [(0, i) for i in range(3, 40)]),
    "no edges": lambda: CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 3, True),
}


@pytest.fixture
def kite():
    return SHAPES["kite"]()


@pytest.fixture(params=SHAPES)
def awkward(request):
    return SHAPES[request.param]()


@pytest.fixture
def weigh():
    """Puts the given weights on each dimension of a complex, or else random ones."""

    def weigh(X, *weights):
        weights = weights or [0.5 + torch.rand(n, dtype=torch.float64) for n in X.shape]
        for k, w in enumerate(weights):
            X = X.with_weights(k, w)
        return X

    return weigh
