"""Against the real torch-sparse, which ``make test-sparse`` builds."""

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import to_undirected

from torch_gtsp import CellComplex, hodge_decompose, nn
from torch_gtsp.pyg import ToComplex

SparseTensor = pytest.importorskip("torch_sparse").SparseTensor
KITE = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])


def test_boundaries_go_out_and_come_back():
    boundaries = [KITE.boundary(k, format="torch_sparse") for k in (1, 2)]
    assert all(isinstance(B, SparseTensor) for B in boundaries)
    assert not (boundaries[0] @ boundaries[1]).to_dense().any()
    assert_close(CellComplex.from_boundaries(boundaries).laplacian(1), KITE.laplacian(1))


def test_an_empty_boundary_keeps_its_shape():
    assert KITE.boundary(3, format="torch_sparse").sparse_sizes() == (1, 0)


def test_the_laplacian_multiplies_and_keeps_its_gradients():
    x, w = torch.randn(5, 2), torch.arange(1.0, 6).requires_grad_()
    results = []
    for format in ("torch_sparse", "coo"):
        y = KITE.with_weights(1, w).laplacian(1, format=format) @ x
        results.append([y, *torch.autograd.grad(y.square().sum(), w)])
    assert_close(*results)


def test_an_adjacency_keeps_parallel_edges_and_isolated_nodes():
    adjacency = SparseTensor.from_edge_index(torch.tensor([[0, 0, 2], [1, 1, 1]]), None, (5, 5))
    X = CellComplex.from_edge_index(adjacency)
    assert (X.shape, X.edge_index.tolist()) == ((5, 3), [[0, 0, 2], [1, 1, 1]])


@pytest.mark.parametrize(
    "layer",
    [
        nn.LaplacianPolynomial(2, 3, 2),
        nn.Divergence(),
        lambda x, X: nn.Subdivision()(x, X)[0],
        lambda x, X: hodge_decompose(x, X).gradient,
        lambda x, X: nn.HodgeLearningLoss()(x, 2 * x, X),
    ],
)
def test_an_adjacency_stands_in_for_a_complex(layer):
    x, adjacency = torch.randn(5, 2), SparseTensor.from_edge_index(KITE.edge_index, None, (4, 4))
    assert_close(layer(x, adjacency), layer(x, KITE.edge_index))


@pytest.mark.parametrize("undirected", [True, False])
def test_adj_t_becomes_a_complex_with_its_edge_attributes_in_step(undirected):
    edge_index = torch.tensor([[0, 2, 1, 3, 0], [3, 0, 2, 1, 1]])
    edge_index = to_undirected(edge_index) if undirected else edge_index
    graph = Data(edge_index=edge_index, num_nodes=4, edge_attr=edge_index.diff(dim=0).T.float())
    data = ToComplex()(ToSparseTensor()(graph))
    (batch,) = DataLoader([data, data], batch_size=2, num_workers=1)
    assert isinstance(batch.adj_t, SparseTensor)
    assert batch.complex.shape == (8, 10, 4)
    assert_close(nn.Gradient()(torch.arange(8.0)[:, None], batch.complex), batch.edge_attr)
