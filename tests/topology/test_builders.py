from collections import Counter
from itertools import combinations

import networkx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gtsp import CellComplex, hodge_decompose, homology, topology
from torch_gtsp.algebra import is_cycle
from torch_gtsp.topology import (
    circle,
    clique_complex,
    delaunay_complex,
    gabriel_complex,
    norm,
    polygon_complex,
    product,
    reorient,
    torus,
    with_outside_node,
)

graphs = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=40)


def dense(X):
    """The boundaries, after the check that they compose to zero."""
    matrices = [X.boundary(k).to_dense() for k in range(1, X.dim + 1)]
    CellComplex.from_boundaries(matrices)
    return [matrix.tolist() for matrix in matrices]


def groups(X):
    return [str(homology(X, k)) for k in range(X.dim + 1)]


@given(graphs)
def test_cliques_match_networkx(edges):
    X = clique_complex(torch.tensor(edges).T)
    expected = networkx.enumerate_all_cliques(networkx.Graph(e for e in edges if e[0] != e[1]))
    found = [cell for k in range(1, X.dim + 1) for cell in X.vertices(k).tolist()]
    assert found == sorted((sorted(c) for c in expected if len(c) > 1), key=lambda c: (len(c), c))
    assert clique_complex(torch.tensor(edges).T, max_dim=2).shape == X.shape[:3]


@pytest.mark.parametrize(
    "points",
    [
        torch.rand(30, 2, generator=torch.Generator().manual_seed(0)),
        torch.rand(20, 3, generator=torch.Generator().manual_seed(0)),
        torch.cartesian_prod(torch.arange(4), torch.arange(3)) + 10**9,
        torch.cartesian_prod(*[torch.arange(3)] * 3),
        torch.tensor([[0, 0], [3, 3], [1, 1]]),
        torch.tensor([[0, 0, 1], [3, 3, 1], [1, 0, 1], [5, 0, 1]]),
        torch.tensor([[0.0, 1.0]]),
    ],
)
def test_complexes_from_points(points):
    at = points.double()
    expected = [
        [i, j]
        for i, j in combinations(range(len(at)), 2)
        if (((at - at[i]) * (at - at[j])).sum(1) <= 0).sum() == 2
    ]
    assert gabriel_complex(points).edge_index.T.tolist() == expected
    X = delaunay_complex(points)
    assert groups(X) == ["Z"] + ["0"] * X.dim
    assert all(edge in X.edge_index.T.tolist() for edge in expected)


def test_polygons_make_a_cube():
    sides = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    X = polygon_complex(sides)
    assert X.shape == (8, 12, 6)
    assert groups(X) == ["Z", "0", "Z"]
    assert is_cycle(torch.ones(6), X, 2)


def test_polygons_keep_the_edges_of_a_graph():
    edges = torch.tensor([[1, 0, 2, 0, 3], [0, 1, 1, 2, 0]])
    X = polygon_complex([(0, 1, 2), (0, 1)], edges)
    assert torch.equal(X.edge_index, edges)
    assert dense(X)[1] == [[0, 1], [1, 1], [-1, 0], [-1, 0], [0, 0]]


@pytest.mark.parametrize("size", [(1, 1), (2, 3)])
def test_the_torus_is_a_product_of_circles(size):
    X = product(*map(circle, size))
    assert dense(X) == dense(torus(*size))
    assert torch.equal(X.edge_index, torus(*size).edge_index)


@given(graphs, st.integers(1, 3))
def test_a_graph_times_a_circle_with_triangles(edges, steps):
    G = CellComplex.from_edge_index(torch.tensor(edges).T)
    X = product(G, circle(steps), triangulate=True)
    assert len(dense(X)[1][0]) == 2 * steps * len(edges)
    assert groups(X) == groups(product(G, circle(steps)))
    for face, (a, b, c) in zip(X.boundary(2).to_dense().T, X.vertices(2).tolist(), strict=True):
        if steps > 1 and len({a, b, c}) == 3:
            used = face.nonzero()[:, 0]
            sides = [tuple(X.edge_index[:, e].tolist()[:: int(face[e])]) for e in used]
            assert Counter(sides) == Counter([(a, b), (b, c), (c, a)])


def test_weights_multiply():
    X, Y = circle(2).with_weights(1, [2.0, 3.0]), circle(1).with_weights(0, [5.0])
    weights = [product(X, Y).weights(k).tolist() for k in range(3)]
    assert weights == [[5, 5], [10, 15, 1, 1], [2, 3]]
    assert product(X, Y, triangulate=True).weights(2).tolist() == [2, 2, 3, 3]


def test_the_outside_node_closes_a_flow():
    X = CellComplex.from_simplices([(0, 1, 2), (2, 3)], num_nodes=5).with_weights(1, [2, 3, 4, 5])
    Y = with_outside_node(X)
    assert Y.edge_index[:, 4:].T.tolist() == [[5, 0], [3, 5]]
    assert is_cycle(torch.tensor([1, 2, 1, 3, 3, 3]), Y)
    assert Y.weights(1).tolist() == [2, 3, 4, 5, 1, 1]
    assert dense(Y)[1] == [[1], [-1], [1], [0], [0], [0]]
    assert with_outside_node(X, sources=[1, 4], sinks=[]).shape == (6, 6, 1)


@pytest.mark.parametrize("k", [1, 2])
def test_reorienting_commutes_with_the_decomposition(k):
    X = torus(3, simplicial=True)
    X = X.with_weights(k, 1 + torch.rand(X.shape[k]))
    x, flip = torch.randn(X.shape[k]), torch.rand(X.shape[k]) < 0.5
    Y, signs = reorient(X, k, flip), 1 - 2 * flip
    assert dense(reorient(Y, k, flip.nonzero()[:, 0])) == dense(X) != dense(Y)
    assert torch.equal((Y.vertices(k) != X.vertices(k)).any(1), flip)
    turned = hodge_decompose(signs * x, Y, k).gradient
    torch.testing.assert_close(turned, signs * hodge_decompose(x, X, k).gradient)


@pytest.mark.parametrize(
    "X",
    [
        topology.klein_bottle(3, 4),
        topology.klein_bottle(3, simplicial=True),
        topology.projective_plane(simplicial=True),
    ],
)
def test_the_standard_surfaces_are_closed(X):
    assert (torch.tensor(dense(X)[1]).abs().sum(1) == 2).all()


def test_the_norm_survives_large_powers_and_has_a_gradient_at_zero():
    assert norm(torch.tensor([3e30, 4e30, 0]), circle(3)) == pytest.approx(5e30)
    assert norm(torch.tensor([1.9, 1.0, 0]), circle(3), p=500) == pytest.approx(1.9)
    zero = torch.zeros(3, 2, requires_grad=True)
    norm(zero, circle(3), group="R^2", p=1.5).backward()
    assert not zero.grad.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gabriel_complex([(0, 0), (1, 1), (0, 0)]), "0 and 2 are in the same place"),
        (lambda: delaunay_complex([(0, 0), (1, float("nan"))]), "point 1"),
        (lambda: polygon_complex([(0, 1)]), "three corners"),
        (lambda: polygon_complex([(0, 1, 2, 0)]), "node 0 twice"),
        (lambda: polygon_complex([(0, 1, 2)], circle(4)), r"side \(2, 0\)"),
        (lambda: product(torus(), circle(), triangulate=True), "two graphs"),
        (lambda: reorient(circle(), 1, [3]), "there are 3 edges"),
        (lambda: reorient(circle(), 1, torch.tensor([1, 0, 0])), "If it is a mask"),
        (lambda: torus(2, simplicial=True), "at least 3"),
        (lambda: norm(torch.ones(3), circle(), group="R^3"), r"must be \[\.\.\., cells, 3\]"),
        (lambda: norm(torch.ones(3, 2), circle(), group="R^3"), "takes 3 numbers"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
