import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, homology
from torch_gtsp.topology import convert, polygon_complex

SOLID = CellComplex.from_simplices([(0, 1, 2, 3), (2, 3, 4), (0, 11), (4, 11)], num_nodes=13)


def assert_same(X, Y):
    assert X.shape == Y.shape
    for k in range(1, X.dim + 1):
        assert_close(X.boundary(k), Y.boundary(k))


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_a_graph_has_the_incidence_matrix_that_networkx_gives(kind):
    graph = kind([("c", "a"), ("a", "b"), ("b", "a"), ("c", "a"), ("b", "b"), ("b", "c")])
    graph.add_node("alone")
    X = convert.from_networkx(graph, fill_triangles=True)
    expected = nx.incidence_matrix(graph, oriented=True)
    assert (X.boundary(1, format="scipy") != expected).nnz == 0
    assert X.shape[2] == 1


def test_networkx_keeps_parallel_edges_weights_and_signals():
    X = CellComplex.from_edge_index(torch.tensor([[0, 0, 1], [1, 1, 0]]), 3)
    graph = convert.to_networkx(X.with_weights(1, [2, 3, 4]), flow=torch.eye(3))
    assert graph.edges[1, 0, 2] == {"weight": 4, "flow": [0, 0, 1]}
    back = convert.from_networkx(graph, weight="weight")
    assert_same(back, X)
    assert back.weights(1).tolist() == [2, 3, 4]
    with pytest.raises(ValueError, match="No edge has the attribute 'length'"):
        convert.from_networkx(graph, weight="length")


@pytest.mark.parametrize("format", ["coo", "csr", "scipy"])
def test_boundaries_go_out_and_come_back_in_every_format(format):
    boundaries = [SOLID.boundary(k, format=format) for k in (1, 2, 3)]
    back = CellComplex.from_boundaries(boundaries)
    assert_same(back, SOLID)
    for k in range(4):
        assert_close(back.vertices(k), SOLID.vertices(k))


def test_vertices_follow_the_orientation_and_exist_only_for_simplices():
    X = CellComplex.from_simplices([(0, 1, 2)])
    flipped = CellComplex.from_boundaries([-X.boundary(1), X.boundary(2)])
    assert flipped.vertices(1).tolist() == [[1, 0], [2, 0], [2, 1]]
    assert flipped.vertices(2).tolist() == [[0, 2, 1]]
    assert polygon_complex([(0, 1, 2, 3)]).vertices(2) is None


def test_toponetx_has_the_same_simplicial_boundaries():
    assert_same(convert.from_toponetx(convert.to_toponetx(SOLID)), SOLID)
    points = CellComplex.from_simplices([(0,), (2,)])
    assert_same(convert.from_toponetx(convert.to_toponetx(points)), points)


def test_toponetx_takes_polygons_but_no_parallel_edges():
    X = polygon_complex([(0, 3, 2, 1), (2, 3, 4), (0, 5, 6), (4, 6, 7, 8, 9)])
    back = convert.from_toponetx(convert.to_toponetx(X))
    assert (back.shape, homology(back, 1).rank) == (X.shape, 1)
    with pytest.raises(ValueError, match="parallel"):
        convert.to_toponetx(CellComplex.from_edge_index(torch.tensor([[0, 1], [1, 0]])))
