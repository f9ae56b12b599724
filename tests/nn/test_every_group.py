"""The three filters and the loss over every built-in group, and phases in particular."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, algebra, groups, hodge, hodge_learn, nn, testing, topology

DEGREES = groups.Phases(360)
SPACES = ["R", "C", "R^2", groups.Polynomials(2), groups.Fourier(1), groups.Splines([0, 0.5, 1])]
SPACES += [
    groups.WindowedWaves([0.5], [1.0], 0.5),
    groups.Span([torch.sin]),
    groups.PolynomialForms(1, 1, 1),
]
SUMS = ["Z^2", "Z + Z/2", "R + R/Z", groups.LatticeQuotient([[2, 0]])]
every = pytest.mark.parametrize("group", [*SPACES, "Z", "Z/6", "R/Z", DEGREES, *SUMS], ids=str)
KITE = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
RING = CellComplex.from_simplices([(i, (i + step) % 7) for i in range(7) for step in (1, 2)])


def signal(G, cells):
    return G.sample(cells, *(() if G.shape else (1,)))


@every
def test_each_keeps_its_laws_or_gives_a_reason(group):
    G = groups.as_group(group)
    x, width = signal(G, 5), (G.shape or (1,))[0]
    divide = nn.Subdivision("edge", group=G)
    y, Y = divide(x, KITE)
    assert G.equal(divide.pool(y, KITE), x)
    assert G.equal(topology.boundary(y, Y, 1, G)[:4], topology.boundary(x, KITE, 1, G))
    assert G.equal(nn.ChangeOfCoefficient(G, G)(x), x)
    if group in SUMS:
        with pytest.raises(
            ValueError, match="mixing the parts of a direct sum need not be additive"
        ):
            nn.LaplacianPolynomial(width, width, 2, group=G)
    else:
        layer, other = nn.LaplacianPolynomial(width, width, 2, group=G), signal(G, 5)
        assert G.equal(layer(G.add(x, other), KITE), G.add(layer(x, KITE), layer(other, KITE)))
        testing.assert_equivariant(layer, KITE, group=G)
    if group in [*SUMS, "Z", "Z/6"]:
        with pytest.raises(ValueError, match="It follows slopes"):
            nn.HodgeLearningLoss(group=G)
    else:
        gradient = topology.coboundary(signal(G, 7), RING, 0, G)
        assert nn.HodgeLearningLoss(group=G)(gradient, gradient, RING) < 1e-8
        assert nn.HodgeLearningLoss(group=G)(signal(G, 14), gradient, RING) > 0.01


def test_a_polynomial_on_phases_is_the_integer_one_modulo_the_period():
    layer, x = nn.LaplacianPolynomial(1, 1, 1, group=DEGREES), DEGREES.sample(5)
    layer.weight.copy_(torch.tensor([2, -3]).view(2, 1, 1))
    assert DEGREES.equal(layer(x, KITE), 2 * x - 3 * KITE.laplacian(1, dtype=x.dtype) @ x)


def test_the_mean_of_phases_is_on_the_circle():
    edge = CellComplex.from_simplices([(0, 1)])
    pooled = nn.Subdivision("edge", group=DEGREES).pool(torch.tensor([20.0, 350]), edge)
    assert_close(pooled, torch.tensor([5.0]))
    with pytest.raises(ValueError, match="has no division"):
        nn.Subdivision(interpolation="whitney", group="R/Z")


@pytest.mark.parametrize("p", [1, 2])
def test_the_loss_is_blind_to_whole_turns_and_is_the_real_one_near_zero(p):
    x, z = 10 * torch.randn(2, 5, 2, dtype=torch.float64)
    phases, reals = (
        nn.HodgeLearningLoss(1, p, 2, hodge.Smoothness(), group=g) for g in (DEGREES, "R")
    )
    turned = (x + 360 * torch.randint(-3, 4, x.shape)).requires_grad_()
    found, expected = phases(turned, z - 720, KITE), reals(x.requires_grad_(), z, KITE)
    assert_close(found, expected, rtol=1e-4, atol=0)
    assert_close(*map(torch.autograd.grad, (found, expected), (turned, x)), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("p", [1, 2])
def test_learning_restores_a_gradient_of_any_size_whatever_the_weights(p):
    truth = topology.coboundary(DEGREES.sample(7), RING, 0, DEGREES)
    z = truth.index_fill(0, torch.tensor([0, 5, 9]), torch.nan)
    fit = hodge_learn(z, RING.with_weights(1, 1 + torch.rand(14)), group=DEGREES, p=p)
    assert DEGREES.norm(fit.signal - truth).max() < 0.05
    assert DEGREES.equal(topology.coboundary(fit.potential, RING, 0, DEGREES), fit.gradient)
    assert DEGREES.equal(fit.gradient + fit.curl + fit.harmonic, fit.signal)


def test_a_gap_between_phases_is_filled_the_short_way_round():
    path, z = CellComplex.from_simplices([(0, 1), (1, 2)]), torch.tensor([170, torch.nan, -170])
    fit = hodge_learn(
        z, path, 0, DEGREES, None, 2, torch.inf, hodge.Smoothness(), harmonic_weight=0
    )
    assert_close(fit.signal, torch.tensor([170.0, 180, 190]), atol=0.01, rtol=0)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", ["disc", "torus", "projective_plane"])
def test_unwrapping_adds_as_few_turns_as_an_integer_program(shape, weighted):
    X = (
        topology.delaunay_complex(torch.rand(25, 2))
        if shape == "disc"
        else getattr(topology, shape)()
    )
    w = 0.5 + torch.rand(X.num_edges).double() if weighted else torch.ones(X.num_edges).double()
    x = topology.coboundary(torch.rand(X.num_nodes).double(), X, 0, "R/Z")
    found, start = (
        algebra.unwrap(x, X.with_weights(1, w) if weighted else X),
        groups.Phases().nearest(x),
    )
    assert groups.Phases().equal(found, x)
    assert topology.coboundary(found, X, 1).abs().max() < 1e-12
    n, curl = cp.Variable(X.num_edges, integer=True), X.boundary(2, format="scipy").T
    closed = curl @ n == -(curl @ start.numpy()).round()
    least = cp.Problem(cp.Minimize(w.numpy() @ cp.abs(n)), [closed]).solve()
    assert float(w @ (found - start).abs()) == pytest.approx(least)


def test_a_face_that_does_not_close_is_named():
    with pytest.raises(ValueError, match=r"Round face 0, x adds up to 0\.2 turns"):
        algebra.unwrap(torch.full((5,), 0.2), KITE)


def test_integers_become_floats_of_the_given_dtype():
    x = torch.arange(3)
    assert nn.ChangeOfCoefficient("Z", "R", dtype=torch.float32)(x).dtype == torch.float32
    assert nn.ChangeOfCoefficient("Z", "C", dtype=torch.float32)(x).dtype == torch.complex64
    assert nn.ChangeOfCoefficient("Z", "R")(x).dtype == torch.float64
