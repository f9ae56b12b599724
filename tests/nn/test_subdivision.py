import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, hodge_decompose, homology
from torch_gtsp.nn import Subdivision
from torch_gtsp.testing import assert_filter
from torch_gtsp.topology import boundary, coboundary, norm

METHODS = ["barycentric", "stellar", "edge"]
TRIANGLE = [(0, 1, 2)]
SQUARE = [[[-1, 0, 0, 1], [1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1]], [[1], [1], [1], [1]]]


def betti_and_torsion(X):
    return [str(homology(X, k)) for k in range(X.dim + 1)]


@pytest.mark.parametrize(
    ("simplices", "method", "shape"),
    [
        (TRIANGLE, "barycentric", (7, 12, 6)),
        (TRIANGLE, "stellar", (4, 6, 3)),
        (TRIANGLE, "edge", (6, 6, 1)),
        ([(0, 1, 2, 3)], "barycentric", (15, 50, 60, 24)),
        ([(0, 1, 2, 3)], "stellar", (5, 10, 10, 4)),
        ([(0, 1, 2), (2, 3)], "stellar", (6, 8, 3)),
        ([(0,), (1,)], "barycentric", (2,)),
    ],
)
def test_numbers_of_cells(simplices, method, shape):
    X = CellComplex.from_simplices(simplices)
    Y = Subdivision(method, k=0)(torch.ones(X.shape[0]), X)[1]
    assert Y.shape == shape
    assert (Y.vertices(Y.dim) is None) == (method == "edge")


@pytest.mark.parametrize("method", METHODS)
def test_copying_commutes_with_the_boundary_and_keeps_homology(awkward, method):
    X = awkward
    for k in range(1, X.dim + 1):
        x = torch.randint(-9, 9, (X.shape[k], 2))
        y, Y = Subdivision(method, k)(x, X)
        assert_close(boundary(y, Y, k), Subdivision(method, k - 1)(boundary(x, X, k), X)[0])
    checked = CellComplex.from_boundaries([Y.boundary(k) for k in range(1, Y.dim + 1)])
    assert betti_and_torsion(checked) == betti_and_torsion(X)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("p", [1, 1.5, 2, math.inf])
def test_copying_keeps_the_norm(awkward, weigh, method, p):
    for X, k in itertools.product([awkward, weigh(awkward)], range(awkward.dim + 1)):
        x = torch.randn(X.shape[k], dtype=torch.float64)
        y, Y = Subdivision(method, k, p=p)(x, X)
        assert_close(norm(y, Y, k, p=p), norm(x, X, k, p=p), rtol=1e-12, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_copying_keeps_gradients_on_a_graph(weigh, method):
    graph = CellComplex.from_edge_index(torch.tensor([[0, 1, 2, 2, 1], [1, 2, 0, 2, 0]]))
    assert_filter(Subdivision(method), weigh(graph))


def test_copying_loses_a_quarter_of_a_gradient_on_a_starred_triangle():
    X = CellComplex.from_simplices(TRIANGLE)
    y, Y = Subdivision("stellar")(torch.tensor([1.0, 3.0, 2.0]), X)
    assert y.tolist() == [1, 3, 2, 0, 0, 0]
    assert hodge_decompose(y, Y).curl.square().sum() / y.square().sum() == pytest.approx(0.25)
    assert_filter(Subdivision("stellar"), X, keeps=["cycles", "boundaries"])


@pytest.mark.parametrize("method", METHODS)
def test_whitney_commutes_with_the_coboundary_and_keeps_gradients(awkward, weigh, method):
    X = awkward
    for k in range(X.dim):
        below, above = (Subdivision(method, j, interpolation="whitney") for j in (k, k + 1))
        x = torch.randn(X.shape[k], 2, dtype=torch.float64)
        y, Y = below(x, X)
        assert_close(coboundary(y, Y, k), above(coboundary(x, X, k), X)[0])
        assert_filter(above, weigh(X), k + 1, keeps=["gradients"], dtype=torch.float64)


@pytest.mark.parametrize("method", ["barycentric", "stellar"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_whitney_integrates_a_constant_form_exactly(method, k):
    def integrals(points, X):
        corners = points[X.vertices(k)]
        return torch.linalg.det((corners[:, 1:] - corners[:, :1]) @ form)

    X = CellComplex.from_simplices([(0, 1, 2, 3), (1, 2, 3, 4)])
    points, form = torch.randn(5, 3).double(), torch.randn(3, k).double()
    fine_points, Y = Subdivision(method, 0, interpolation="whitney")(points, X)
    y = Subdivision(method, k, interpolation="whitney")(integrals(points, X), X)[0]
    assert_close(y, integrals(fine_points, Y))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("interpolation", ["copy", "whitney"])
def test_pooling_undoes_refining(awkward, weigh, method, interpolation):
    for X, k in itertools.product([awkward, weigh(awkward)], range(awkward.dim + 1)):
        layer, x = (
            Subdivision(method, k, interpolation=interpolation),
            torch.randn(2, X.shape[k], 3),
        )
        assert_close(layer.pool(layer(x, X)[0], X), x)


def test_pooling_integers_and_nodes_on_a_bare_edge_index():
    path = torch.tensor([[0, 1], [1, 2]])
    assert Subdivision().pool(torch.tensor([3, 3, 4, 4]), path).tolist() == [3, 4]
    assert Subdivision().pool(torch.tensor([3.0, 5, 4, 4]), path).tolist() == [4, 4]
    with pytest.raises(ValueError, match="integers have no mean"):
        Subdivision().pool(torch.tensor([3, 5, 4, 4]), path)
    nodes, x = Subdivision(k=0), torch.randn(5)
    assert_close(nodes.pool(nodes(x, path)[0], path), x)


@pytest.mark.parametrize("interpolation", ["copy", "whitney"])
def test_gradients_reach_the_signal_and_the_weights(kite, weigh, interpolation):
    layer = Subdivision(interpolation=interpolation)

    def outputs(x, *weights):
        X = weigh(kite, *weights)
        y, Y = layer(x, X)
        return y, layer.pool(y.sin(), X), *(Y.weights(k) for k in range(3))

    inputs = [(0.5 + torch.rand(n).double()).requires_grad_() for n in (5, *kite.shape)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_a_gap_stays_in_its_own_pieces(kite):
    y, _ = Subdivision()(torch.tensor([1, torch.nan, 3, 4, 5]), kite)
    assert y.isnan().nonzero().flatten().tolist() == [2, 3]


def test_polygons_are_starred_but_have_no_whitney_forms():
    square = CellComplex.from_boundaries(SQUARE)
    y, Y = Subdivision(k=2)(torch.tensor([7]), square)
    assert (y.tolist(), Y.shape) == ([7] * 8, (9, 16, 8))
    with pytest.raises(ValueError, match="live on simplices"):
        Subdivision(interpolation="whitney")(torch.ones(4), square)


@pytest.mark.parametrize(
    "boundaries",
    [
        [[[-1, -1, 0], [1, 1, 0]], [[-1, 1], [1, -1], [1, 1]]],
        [[[0, 0]], [[0], [0]]],
        [[[0]], [[2]]],
        [[[-1, 1, 0, 0], [1, -1, 0, 0], [0, 0, -1, 1], [0, 0, 1, -1]], [[1], [1], [1], [1]]],
    ],
    ids=["projective plane", "torus", "double cover", "annulus"],
)
def test_faces_glued_to_themselves_stay_whole(boundaries):
    X = CellComplex.from_boundaries(boundaries)
    with pytest.warns(UserWarning, match="stay whole"):
        Y = Subdivision()(torch.ones(X.shape[1]), X)[1]
    assert Y.shape[1:] == (2 * X.shape[1], X.shape[2])
    assert betti_and_torsion(Y) == betti_and_torsion(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "loop"}, "'stellar' or"), ({"interpolation": "x"}, "'whitney'"), ({"p": 0}, "1")],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Subdivision(**options)


def test_too_many_cells_are_refused_before_they_are_made(kite, monkeypatch):
    monkeypatch.setenv("GTSP_MAX_ENTRIES", "37")
    with pytest.raises(ValueError, match=r"Too many cells.* 16, .*limit of 37"):
        Subdivision()(torch.ones(5), kite)
