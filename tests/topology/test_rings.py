import networkx as nx
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

from torch_gtsp import CellComplex
from torch_gtsp.pyg import ToComplex
from torch_gtsp.topology import clique_complex, polygon_complex, reorient, ring_complex, rings

GRAPHS = {
    "sparse": nx.gnm_random_graph(30, 45, seed=0),
    "dense": nx.gnp_random_graph(13, 0.5, seed=1),
    "hubs": nx.barabasi_albert_graph(25, 2, seed=2),
    "petersen": nx.petersen_graph(),
    "wheel": nx.wheel_graph(8),
    "tree": nx.balanced_tree(2, 3),
    "no edges": nx.empty_graph(3),
    "nothing": nx.empty_graph(0),
}


def edges_of(graph):
    return torch.tensor(list(graph.edges), dtype=torch.long).reshape(-1, 2).T


def from_lowest(ring):
    turns = [ring[i:] + ring[:i] for i in range(len(ring))]
    return min(turns + [turn[::-1] for turn in turns])


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("size", [3, 4, 6, 30])
@pytest.mark.parametrize("as_if_large", [False, True])
def test_the_faces_are_the_chordless_cycles_of_networkx(name, size, as_if_large, monkeypatch):
    if as_if_large:
        monkeypatch.setattr(rings, "_TABLE_NODES", 0)
        monkeypatch.setattr(rings, "_STEP", 200)
        monkeypatch.setattr("torch_gtsp.topology.simplices._STEP", 7)
    graph = GRAPHS[name]
    X = ring_complex(to_undirected(edges_of(graph)), len(graph), size)
    expected = [from_lowest(ring) for ring in nx.chordless_cycles(graph, size)]
    assert X.shape == (len(graph), len(graph.edges), len(expected))
    assert X.polygons() == sorted(expected, key=lambda ring: (len(ring), ring))
    assert not (X.boundary(1).to_dense() @ X.boundary(2).to_dense()).any()


def test_a_directed_multigraph_keeps_its_edges_and_a_side_is_the_first_of_them():
    edge_index = torch.tensor([[1, 0, 1, 2, 2, 0], [0, 1, 2, 2, 3, 3]])
    X = ring_complex(edge_index)
    assert_close(X.edge_index, edge_index)
    assert X.boundary(2).to_dense().flatten().tolist() == [-1, 0, 1, 0, 1, -1]
    assert X.vertices(2) is None
    weighted = CellComplex.from_edge_index(edge_index).with_weights(1, torch.arange(1.0, 7))
    assert ring_complex(weighted).weights(1).tolist() == [1, 2, 3, 4, 5, 6]


def test_a_hub_costs_no_more_than_its_edges(monkeypatch):
    monkeypatch.setenv("GTSP_MAX_ENTRIES", "20000")
    assert ring_complex(edges_of(nx.wheel_graph(5001))).shape == (5001, 10000, 5000)


def test_polygons_follow_the_orientation():
    X = polygon_complex([(5, 3, 1, 4), (1, 3, 2)])
    assert X.polygons() == [[1, 4, 5, 3], [1, 3, 2]]
    assert reorient(X, 2, [0]).polygons() == [[1, 3, 5, 4], [1, 3, 2]]
    for walk in [(0, 1, 2, 0, 3, 4), (0, 1, 2, 0, 1, 2), (0, 1, 2, 1)]:
        with pytest.raises(ValueError, match="Face 1 is no polygon"):
            polygon_complex([(0, 1, 2), walk]).polygons()


@pytest.mark.parametrize("name", ["dense", "tree", "no edges"])
def test_the_transform_fills_rings_and_cliques_as_the_builders_do(name):
    edge_index, n = to_undirected(edges_of(GRAPHS[name])), len(GRAPHS[name])
    data = Data(edge_index=edge_index, num_nodes=n)
    for options, expected in [
        ({"rings": 5}, ring_complex(edge_index, n, 5)),
        ({"max_dim": 4}, clique_complex(edge_index, n, max_dim=4)),
        ({"max_dim": 1}, clique_complex(edge_index, n, max_dim=1)),
    ]:
        X = ToComplex(**options)(data).complex
        assert X.dim == options.get("max_dim", 2)
        assert X.shape == tuple(expected.num_cells(k) for k in range(X.dim + 1))
        for k in range(1, expected.dim + 1):
            assert_close(X.boundary(k), expected.boundary(k))
    both = ToComplex(rings=5, max_dim=3)(data).complex
    assert both.shape[3] == clique_complex(edge_index, n).num_cells(3)
    assert not (both.boundary(2).to_dense() @ both.boundary(3).to_dense()).any()


@pytest.mark.parametrize(
    ("build", "graph", "message"),
    [
        (ring_complex, nx.complete_bipartite_graph(9, 9), "Too many rings.*limit of 2,000"),
        (lambda e: ring_complex(e, None, 99), nx.balanced_tree(2, 9), "Too many paths.*40,000"),
        (clique_complex, nx.complete_graph(12), "Too many cliques of 4 nodes.*max_dim below 3"),
        (clique_complex, nx.complete_graph(30), "Too many triangles.*GTSP_MAX_ENTRIES"),
    ],
)
def test_too_many_cells_are_refused_with_the_limit(build, graph, message, monkeypatch):
    monkeypatch.setenv("GTSP_MAX_ENTRIES", "2e3")
    with pytest.raises(ValueError, match=message):
        build(edges_of(graph))
