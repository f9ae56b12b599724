import copy
import pickle
from pathlib import Path

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.testing import assert_close
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.loader import DataLoader
from torch_geometric.nn import Sequential
from torch_geometric.transforms import RemoveIsolatedNodes

from torch_gtsp import CellComplex, nn
from torch_gtsp.pyg import ComplexData, ToComplex
from torch_gtsp.topology import sphere

KITE = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
MEMBERS = [
    KITE,
    CellComplex.from_simplices([(0, i) for i in range(1, 9)], num_nodes=11),
    CellComplex.from_simplices([(0,), (1,)]),
    CellComplex.from_simplices([(0, 1, 2, 3), (3, 4)]).with_weights(1, torch.arange(1.0, 8)),
    CellComplex.from_edge_index(torch.tensor([[2, 1, 0, 1, 0], [0, 2, 1, 0, 0]]), 3, True),
    KITE.with_weights(0, [1, 2, 3, 4]).with_weights(2, [5]),
    CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 1, True),
]


@pytest.fixture
def dataset():
    return [ComplexData(complex=X, edge_attr=torch.randn(X.num_cells(1), 2)) for X in MEMBERS]


def dense(X, k):
    return X.incidence(k).to_torch().to_dense()


def assert_union(X, members):
    assert X.num_members == len(members)
    for k in range(X.dim + 1):
        assert_close(dense(X, k), torch.block_diag(*(dense(Y, k) for Y in members)))
        weights = [
            torch.ones(Y.num_cells(k)) if Y.weights(k) is None else Y.weights(k)
            for Y in (X, *members)
        ]
        assert_close(weights[0], torch.cat(weights[1:]))


@pytest.mark.parametrize("workers", [0, 1])
def test_a_batch_is_the_disjoint_union(dataset, workers):
    (batch,) = DataLoader(dataset, batch_size=len(dataset), num_workers=workers)
    X = batch.complex
    assert_union(X, MEMBERS)
    assert_close((X.edge_index, X.batch(0)), (batch.edge_index, batch.batch))
    assert X.batch(2).tolist() == [0, 3, 3, 3, 3, 4, 5]
    assert X.vertices(2)[-1].tolist() == [25, 26, 27]
    for data, member in zip(batch.to_data_list(), MEMBERS, strict=True):
        assert_union(data.complex, [member])


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.LaplacianPolynomial(2, 3, 3, basis="chebyshev", separate=True),
        lambda: nn.LaplacianPolynomial(2, 3, 3, signed=False),
        lambda: lambda x, X: nn.HodgeDecomposition()(x, X).potential,
        lambda: lambda x, X: nn.Subdivision()(x, X)[0],
        lambda: lambda x, X: nn.Subdivision("stellar", interpolation="whitney")(x, X)[0],
        nn.Curl,
    ],
)
def test_a_batch_gives_what_its_members_give(dataset, make):
    layer, batch = make(), Batch.from_data_list(dataset)
    apart = [layer(data.edge_attr, data.complex) for data in dataset]
    assert_close(layer(batch.edge_attr, batch.complex), torch.cat(apart))


def test_a_subdivided_batch_is_a_batch(dataset):
    layer, batch = nn.Subdivision(), Batch.from_data_list(dataset)
    Y = layer(batch.edge_attr, batch.complex)[1]
    members = [layer(data.edge_attr, data.complex)[1] for data in dataset]
    assert_union(Y, members)
    assert Y.batch(1).bincount(minlength=7).tolist() == [member.shape[1] for member in members]


def test_cells_glued_to_themselves_can_be_batched():
    plane = CellComplex.from_boundaries([[[-1, -1, 0], [1, 1, 0]], [[-1, 1], [1, -1], [1, 1]]])
    assert_union(Batch.from_data_list([ComplexData(complex=plane)] * 2).complex, [plane] * 2)


def test_the_complex_is_built_once_and_follows_flipped_edges():
    data = ComplexData(complex=KITE)
    assert data.complex is data["complex"]
    data.edge_index[:, 0] = torch.tensor([1, 0])
    assert dense(data.complex, 2).flatten().tolist() == [-1, -1, 1, 0, 0]
    assert KITE.edge_index[:, 0].tolist() == [0, 1]


@pytest.mark.parametrize("columns", [[0, 1, 2, 3], [4, 1, 2, 3, 0]])
def test_other_changes_to_the_edges_are_noticed(columns):
    data = ComplexData(complex=KITE)
    data.edge_index = data.edge_index[:, columns]
    with pytest.raises(ValueError, match="Apply ToComplex after"):
        _ = data.complex


def test_gradients_reach_the_weights_of_members_on_every_pass():
    w = torch.ones(5, requires_grad=True)
    batch = Batch.from_data_list([ComplexData(complex=KITE.with_weights(1, w))] * 2)
    for _ in range(2):
        batch.complex.weights(1).sum().backward()
    assert w.grad.tolist() == [4] * 5


@pytest.mark.filterwarnings("error")
def test_a_dataset_survives_copying_and_saving(dataset, tmp_path):
    nn.HodgeDecomposition()(dataset[0].edge_attr, dataset[0].complex)
    InMemoryDataset.save([data.clone() for data in copy.deepcopy(dataset)], str(tmp_path / "a.pt"))
    loaded = InMemoryDataset()
    loaded.load(str(tmp_path / "a.pt"))
    assert_union(next(iter(DataLoader(loaded, batch_size=7))).complex, MEMBERS)


def test_layers_chain_in_pygs_sequential(dataset):
    split, layer = nn.Subdivision(), nn.LaplacianPolynomial(2, 2, 2)
    steps = [
        (split, "x, X -> y, Y"),
        (layer, "y, Y -> y"),
        torch.nn.Tanh(),
        (split.pool, "y, X -> x"),
    ]
    model, batch = Sequential("x, X", steps), Batch.from_data_list(dataset)
    for X in (batch.complex, batch.edge_index):
        expected = split.pool(layer(*split(batch.edge_attr, X)).tanh(), X)
        assert_close(model(batch.edge_attr, X), expected)


def test_a_compiled_model_reads_fresh_batches(dataset):
    layer = nn.LaplacianPolynomial(2, 2, 2)

    def model(batch):
        return layer(batch.edge_attr.sin(), batch.complex).tanh()

    compiled = torch.compile(model, backend="eager")
    for batch in DataLoader(dataset, batch_size=4):
        assert_close(compiled(batch), model(batch))


def graph(**attributes):
    edge_index = torch.tensor([[4, 0, 2, 0], [5, 2, 4, 4]])
    return Data(edge_index=edge_index, edge_attr=torch.arange(1.0, 5), num_nodes=6, **attributes)


def test_reordered_edges_are_followed_unless_they_have_weights():
    data = ToComplex(False)(graph()).coalesce()
    layer, bare = nn.LaplacianPolynomial(1, 1, 2), data.edge_index.clone()
    assert_close(layer(data.edge_attr, data.complex), layer(data.edge_attr, bare))
    data = ToComplex(False, weight="edge_attr")(graph()).coalesce()
    for holder in (
        data,
        Batch.from_data_list([ComplexData(complex=KITE), data], None, ["edge_attr"]),
    ):
        with pytest.raises(ValueError, match="Apply ToComplex after"):
            _ = holder.complex


def test_removing_isolated_nodes_before_or_after_gives_one_complex():
    build, remove = ToComplex(weight="edge_attr"), RemoveIsolatedNodes()
    built = build(graph())
    assert built.complex.shape == (6, 4, 1)
    late, early = remove(built), build(remove(graph()))
    assert_union(late.complex, [early.complex])
    batch = Batch.from_data_list([late, early, late])
    assert_union(batch.complex, [early.complex] * 3)
    assert_close(batch.complex.batch(0), batch.batch)


def test_weights_on_nodes_that_were_removed_are_refused():
    X = CellComplex.from_edge_index(graph().edge_index, 7).with_weights(0, torch.arange(1.0, 8))
    with pytest.raises(ValueError, match="Apply ToComplex after"):
        _ = RemoveIsolatedNodes()(ComplexData(complex=X)).complex


def test_the_complexs_tensors_are_never_taken_for_attributes_of_nodes_or_edges():
    data = ComplexData(complex=CellComplex.from_simplices([(0, 1), (1, 2)]).with_weights(1, [1, 2]))
    assert (len(data.complex_cells), len(data.complex_weights)) == (data.num_nodes, data.num_edges)
    for twin in (
        data,
        data.clone(),
        pickle.loads(pickle.dumps(data)),
        Batch.from_data_list([data]),
    ):
        assert not any(name.startswith("complex") for name in twin.node_attrs() + twin.edge_attrs())


def test_members_from_the_first_release_batch_with_new_ones():
    stored = InMemoryDataset()
    stored.load(str(Path(__file__).parents[1] / "promises/stored/complexes-0.1.0.pt"))
    members = [*stored, ComplexData(complex=KITE)]
    X, layer = Batch.from_data_list(members).complex, nn.LaplacianPolynomial(1, 1, 2)
    assert_union(X, [data.complex for data in members])
    x = torch.randn(X.shape[1])
    assert_close(layer(x, X)[-5:], layer(x[-5:], KITE))


def test_fresh_batches_as_arguments_need_at_most_three_graphs():
    layer, divergence, counter = nn.LaplacianPolynomial(2, 2, 2), nn.Divergence(), CompileCounter()

    def model(x, X):
        return divergence(layer(x, X), X)

    members = [ComplexData(complex=KITE), ComplexData(complex=sphere(2))]
    compiled = torch.compile(model, backend=counter, fullgraph=True)
    for size in range(2, 8):
        X = Batch.from_data_list(members * size).complex
        x = torch.randn(X.shape[1], 2)
        assert_close(compiled(x, X), model(x, X))
    assert counter.frame_count <= 3


def test_opposite_edges_that_change_places_do_not_keep_each_others_weights():
    two_way = Data(edge_index=torch.tensor([[1, 0], [0, 1]]), edge_attr=torch.tensor([5.0, 7]))
    two_way.num_nodes = 3
    data = ToComplex(directed=True, weight="edge_attr")(two_way).coalesce()
    with pytest.raises(ValueError, match="Apply ToComplex after"):
        _ = data.complex
