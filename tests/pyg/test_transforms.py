import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData
from torch_geometric.utils import to_undirected

from torch_gtsp import CellComplex
from torch_gtsp.pyg import ComplexData, ToComplex

KITE = CellComplex.from_simplices([(0, 1, 2), (1, 2, 3)])


def assert_same(X, Y):
    assert X.shape == Y.shape
    for k in range(1, X.dim + 1):
        assert_close(X.boundary(k), Y.boundary(k))


@pytest.mark.filterwarnings("error")
def test_an_undirected_edge_is_kept_once_with_its_attributes():
    edge_index = to_undirected(KITE.edge_index)
    source, target = edge_index
    given = Data(x=torch.randn(4, 2), edge_index=edge_index, flow=target - source)
    given.edge_attr, given.edge_name = torch.stack([source * target] * 2, 1), list("abcdefghij")
    given.edge_array = (source + target).numpy()
    data = ToComplex()(given)
    assert_same(data.complex, KITE)
    assert_close(data.edge_index, KITE.edge_index)
    assert data.flow.tolist() == [1, 2, 1, 2, 1]
    assert data.edge_attr[:, 1].tolist() == [0, 0, 2, 3, 6]
    assert (data.edge_name, data.edge_array.tolist()) == (list("abdeh"), [1, 2, 3, 4, 5])
    assert given.num_edges == len(given.flow) == 10
    assert_same(ToComplex()(data).complex, KITE)


def test_two_way_values_are_not_dropped_in_silence():
    given = Data(
        edge_index=torch.tensor([[0, 1], [1, 0]]), edge_attr=torch.tensor([3.0, 5.0]), num_nodes=2
    )
    with pytest.warns(UserWarning, match="directed=True"):
        assert ToComplex()(given).edge_attr.tolist() == [3]
    assert ToComplex(directed=True)(given).edge_attr.tolist() == [3, 5]


@pytest.mark.parametrize("wrap", [torch.clone, EdgeIndex, torch.Tensor.int])
def test_a_directed_graph_keeps_its_edges_and_their_signs(wrap):
    edge_index = torch.tensor([[2, 1, 0, 1, 3], [0, 2, 1, 0, 3]])
    data = ToComplex()(Data(edge_index=wrap(edge_index), num_nodes=5))
    assert_close(data.edge_index, edge_index)
    assert data.complex.shape == (5, 5, 1)
    assert data.complex.boundary(2).to_dense().flatten().tolist() == [1, 1, 1, 0, 0]


def test_a_mesh_keeps_its_own_faces():
    rim = torch.tensor([[0, 1, 3], [1, 2, 3], [2, 0, 3]]).T
    assert ToComplex()(Data(pos=torch.rand(4, 2), face=rim)).complex.shape == (4, 6, 3)


def test_a_transposed_adjacency_gives_edges_from_its_columns():
    data = ToComplex()(Data(adj_t=torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 0, 0]]).to_sparse()))
    assert (data.edge_index.tolist(), data.complex.shape) == ([[0], [1]], (3, 1, 0))


def test_weights_come_from_the_named_attribute():
    edge_index, length = to_undirected(KITE.edge_index, torch.arange(1.0, 6))
    data = ToComplex(weight="length")(Data(edge_index=edge_index, length=length, num_nodes=4))
    assert data.complex.weights(1).tolist() == [1, 2, 3, 4, 5]


def test_custom_batching_rules_are_not_lost():
    rules = {"__inc__": lambda self, *args: 0}
    with pytest.raises(TypeError, match="Derive it from"):
        ToComplex()(type("Pair", (Data,), rules)(edge_index=KITE.edge_index))
    derived = type("Pair", (ComplexData,), rules)
    assert type(ToComplex()(derived(edge_index=KITE.edge_index, num_nodes=4))) is derived


@pytest.mark.parametrize(
    ("data", "message"), [(HeteroData(), "homogeneous"), (Data(x=torch.ones(2, 1)), "edge_index")]
)
def test_mistakes_are_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ToComplex()(data)


def test_an_attribute_that_could_be_on_nodes_or_edges_is_warned_of():
    edge_index = to_undirected(torch.tensor([[0, 1], [1, 2]]))
    with pytest.warns(UserWarning, match="name it edge_flow"):
        ToComplex()(Data(edge_index=edge_index, num_nodes=4, flow=torch.ones(4)))
    with pytest.warns(UserWarning, match="edge_flow differs"):
        data = ToComplex()(Data(edge_index=edge_index, num_nodes=4, edge_flow=np.arange(4)))
    assert data.edge_flow.tolist() == [0, 2]
