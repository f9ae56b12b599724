"""Complexes under PyG's own tools."""

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.transforms import FaceToEdge
from torch_geometric.utils import to_undirected

from torch_gtsp import nn
from torch_gtsp.pyg import RandomFlip, ToComplex

FACE = torch.tensor([[4, 2, 3], [2, 1, 0], [1, 2, 3]]).T


def mesh():
    data = ToComplex()(Data(pos=torch.rand(5, 3), face=FACE, face_label=torch.arange(3)))
    data.edge_flow, data.area, data.face_flow = torch.randn(7, 2), torch.rand(3), torch.randn(3)
    return data


@pytest.mark.parametrize("before", [lambda data: data, FaceToEdge(remove_faces=False)])
def test_a_meshs_faces_keep_their_order_and_winding(before):
    X = ToComplex(fill_triangles=False)(before(Data(face=FACE, num_nodes=5))).complex
    assert X.polygons() == [[2, 3, 4], [0, 2, 1], [1, 2, 3]]


def test_tetrahedra_keep_theirs_too():
    X = ToComplex()(Data(face=torch.tensor([[1, 2, 4, 3], [0, 1, 2, 3]]).T, num_nodes=5)).complex
    assert X.vertices(3).tolist() == [[1, 2, 4, 3], [0, 1, 2, 3]]


def test_edges_that_are_not_the_meshs_own_are_a_graph():
    data = Data(face=FACE, edge_index=to_undirected(torch.tensor([[0], [4]])), num_nodes=5)
    with pytest.warns(UserWarning, match="no edge joins them. So face is ignored"):
        assert ToComplex()(data).complex.shape == (5, 1, 0)


def test_a_subgraph_keeps_the_cells_among_its_nodes_with_their_attributes():
    data = mesh()
    data.complex = data.complex.with_weights(2, [1.0, 2, 3])
    part = data.subgraph(torch.tensor([4, 1, 3, 2]))
    assert (part.complex.shape, data.complex.shape) == ((4, 5, 2), (5, 7, 3))
    assert (part.face_label.tolist(), part.complex.weights(2).tolist()) == ([0, 2], [1, 3])
    assert_close((part.area, part.pos[part.face]), (data.area[::2], data.pos[data.face[:, ::2]]))
    assert_close(
        nn.Curl()(part.edge_flow, part.complex), nn.Curl()(data.edge_flow, data.complex)[::2]
    )
    assert data.edge_subgraph(torch.arange(7) > 0).face_label.tolist() == [0, 2]
    assert data.subgraph(torch.zeros(5, dtype=torch.bool)).complex.shape == (0, 0, 0)


def test_a_flip_says_the_same_in_other_words():
    data = mesh()
    flipped = RandomFlip()(RandomFlip(1.0)(data))
    assert not torch.equal(flipped.edge_index, data.edge_index)
    found = [
        (
            nn.Divergence()(d.edge_flow, d.complex),
            nn.Curl()(d.edge_flow, d.complex) * d.face_flow[:, None],
        )
        for d in (data, flipped)
    ]
    assert_close(*found)
    assert (
        ToComplex()(Data(face=flipped.face, num_nodes=5)).complex.polygons()
        == flipped.complex.polygons()
    )


def test_a_stored_dataset_keeps_attributes_on_every_rank(tmp_path):
    house = Data(edge_index=torch.tensor([[0, 1, 2, 3, 2, 3], [1, 2, 3, 0, 4, 4]]), num_nodes=5)
    graphs = [ToComplex(rings=4)(house), ToComplex(rings=4)(house.subgraph(torch.arange(3)))]
    for data in graphs:
        data.face_attr = torch.tensor([len(ring) for ring in data.complex.polygons()]).long()
    InMemoryDataset.save(graphs, str(tmp_path / "data.pt"))
    dataset = InMemoryDataset()
    dataset.load(str(tmp_path / "data.pt"))
    batch = Batch.from_data_list([dataset[1], dataset[0]])
    assert nn.Readout()([None, None, batch.face_attr], batch.complex).tolist() == [[0], [7]]
