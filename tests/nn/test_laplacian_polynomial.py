import itertools

import numpy as np
import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

import torch_gtsp as gtsp
from torch_gtsp import CellComplex
from torch_gtsp.nn import LaplacianPolynomial, _polynomial
from torch_gtsp.testing import assert_equivariant, assert_filter
from torch_gtsp.topology import factored
from torch_gtsp.topology.shift import fixed_shift

OPTIONS = [
    {"normalize": False},
    {},
    {"basis": "chebyshev"},
    {"basis": "chebyshev", "separate": True},
    {"signed": False},
    {"signed": False, "separate": True, "normalize": False},
]


def dense_halves(X, k, signed):
    def metric(j):
        given = X.metric(j)
        return torch.diag(torch.ones(X.num_cells(j)).double() if given is None else given)

    lower, upper = (X.boundary(j, dtype=torch.float64).to_dense() for j in (k, k + 1))
    lower, upper = (lower, upper) if signed else (lower.abs(), upper.abs())
    halves = [
        metric(k).inverse() @ lower.T @ metric(k - 1) @ lower,
        upper @ metric(k + 1).inverse() @ upper.T @ metric(k),
    ]
    return halves if signed else [torch.diag(half.sum(1)) - half for half in halves]


def shift_of(X, k, **options):
    """The matrix that the layer takes its polynomial in."""
    n = X.shape[k]
    layer = LaplacianPolynomial(1, 1, 1, k, **options).double()
    layer.weight.data = torch.tensor([0.0, 1.0]).double().view(2, 1, 1)
    return layer(torch.eye(n).double()[..., None], X)[..., 0].T.detach()


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("separate", [True, False])
def test_equals_the_dense_polynomial(awkward, weigh, separate, signed):
    for X, k in itertools.product([awkward, weigh(awkward)], range(3)):
        options = {"separate": separate, "signed": signed, "normalize": False}
        layer, halves = LaplacianPolynomial(2, 3, 3, k, **options), dense_halves(X, k, signed)
        x = torch.randn(2, 4, X.shape[k], 2, dtype=torch.float64)
        shifts = halves if separate else [sum(halves)]
        terms = [x] + [L.matrix_power(j) @ x for L in shifts for j in (1, 2, 3)]
        assert_close(layer(x, X), sum(map(torch.matmul, terms, layer.weight.double())))


@pytest.mark.parametrize("signed", [True, False])
def test_normalizing_scales_the_spectrum_into_the_unit_interval(awkward, weigh, signed):
    for X, k in itertools.product([awkward, weigh(awkward)], range(3)):
        scaled, L = shift_of(X, k, signed=signed), sum(dense_halves(X, k, signed))
        if L.norm() < 1e-12:
            assert scaled.norm() < 1e-12
            continue
        assert_close(scaled / scaled.norm(), L / L.norm())
        assert 0.2 < torch.linalg.eigvals(scaled).abs().max() <= 1 + 1e-12


def test_chebyshev_terms_are_cosines_of_the_spectrum(kite):
    values, vectors = torch.linalg.eigh(shift_of(kite, 1))
    layer = LaplacianPolynomial(1, 1, 6, basis="chebyshev").double()
    angles = torch.arccos((2 * values - 1).clamp(-1, 1))
    response = torch.cos(angles[:, None] * torch.arange(7)) @ layer.weight.flatten()
    x = torch.randn(5, dtype=torch.float64)
    assert_close(layer(x, kite), vectors @ (response * (vectors.T @ x)))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("channels", [(3, 2), (1, 3)])
@pytest.mark.parametrize("large", [True, False])
def test_fast_paths_agree_with_the_plain_one_for_learned_weights(
    awkward, weigh, options, channels, large, monkeypatch
):
    monkeypatch.setattr(factored, "_CACHE_ROWS", 0)
    for degree, k in [(0, 1), (1, 0), (2, 2), (3, 1), (4, 0), (5, 1)]:
        layer = LaplacianPolynomial(*channels, degree, k, **options).double()
        X = weigh(awkward) if degree < 5 else awkward
        w = torch.ones(X.shape[k]) if degree == 5 else X.weights(k).clone()
        x = torch.randn(2, X.shape[k], channels[0], dtype=torch.float64, requires_grad=True)
        upstream, results = torch.randn(2, X.shape[k], channels[1], dtype=torch.float64), []
        learned = X.with_weights(k, w.double().requires_grad_())
        for Y, fast in [(learned, False), (X, large), (learned, large)][: 2 + large]:
            monkeypatch.setattr(_polynomial, "LARGE", 0 if fast else 1000)
            y, wanted = layer(x, Y), [x, layer.weight, learned.weights(k)]
            results.append([y, *torch.autograd.grad(y, wanted, upstream, materialize_grads=True)])
        assert_close(results[1][:3], results[0][:3])
        assert_close(results[2:], results[: 1 if large else 0])


@pytest.mark.parametrize("separate", [True, False])
def test_a_large_graph_is_filtered_on_its_nodes_to_float32_precision(separate):
    X = CellComplex.from_edge_index(torch.randint(400, (2, 1500)), fill_triangles=True)
    layer = LaplacianPolynomial(3, 3, 10, basis="chebyshev", separate=separate)
    x, learned = torch.randn(1500, 3), X.with_weights(1, torch.ones(1500, requires_grad=True))
    assert_close(layer(x, X), layer(x.double(), learned).float(), rtol=0, atol=1e-4)
    assert any(key[0] == "factors" for key, _ in X._cache)


@pytest.mark.parametrize("options", [*OPTIONS, {"group": "C", "bias": True}], ids=str)
@pytest.mark.parametrize("learned", [True, False])
@pytest.mark.parametrize("large", [True, False])
def test_first_and_second_derivatives(kite, weigh, options, learned, large, monkeypatch):
    monkeypatch.setattr(_polynomial, "LARGE", 0 if large else 1000)
    dtype = torch.complex128 if "group" in options else torch.float64
    layer = LaplacianPolynomial(2, 2, 2, **options)
    weights = [(0.5 + torch.rand(n).double()).requires_grad_(learned) for n in kite.shape]

    def output(x, weight, *weights):
        return functional_call(layer, {"weight": weight}, (x, weigh(kite, *weights)))

    inputs = [torch.randn(5, 2, dtype=dtype), layer.weight.detach().to(dtype)]
    inputs = [tensor.requires_grad_() for tensor in inputs] + weights
    assert torch.autograd.gradcheck(output, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(output, inputs, fast_mode=True)


@pytest.mark.parametrize("options", [*OPTIONS[:4], {"group": "Z"}, {"group": "Z/6"}], ids=str)
def test_is_a_filter_that_commutes_with_flips(kite, weigh, options):
    layer, group = LaplacianPolynomial(2, 2, 2, **options), options.get("group", "R")
    assert_filter(layer, weigh(kite), source=group, channels=2)
    assert_equivariant(layer, weigh(kite), group=group, channels=2)


def test_a_network_commutes_with_flips_only_with_odd_activations_and_no_bias(kite):
    layer, biased = LaplacianPolynomial(1, 1, 2), LaplacianPolynomial(1, 1, 2, bias=True)
    biased.bias.data.fill_(1)
    assert_equivariant(lambda x, X: layer(layer(x, X).tanh(), X), kite)
    for network in (biased, lambda x, X: layer(x, X).relu()):
        with pytest.raises(AssertionError, match="Flipping"):
            assert_equivariant(network, kite)


def test_counts_need_the_unsigned_form(kite):
    assert_equivariant(LaplacianPolynomial(1, 1, 2, signed=False, bias=True), kite, signed=False)
    with pytest.raises(AssertionError, match="Flipping"):
        assert_equivariant(LaplacianPolynomial(1, 1, 2), kite, signed=False)


@pytest.mark.parametrize("modulus", [0, 2, 12, 2**63 - 25])
@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("separate", [True, False])
def test_integers_agree_with_python_arithmetic(kite, modulus, signed, separate):
    group = f"Z/{modulus}" if modulus else "Z"
    layer = LaplacianPolynomial(2, 3, 2, group=group, signed=signed, separate=separate)
    x = torch.randint(modulus or 2**48, (5, 2))
    halves = [half.long().numpy().astype(object) for half in dense_halves(kite, 1, signed)]
    big = x.numpy().astype(object)
    terms = [big]
    for L in halves if separate else [sum(halves)]:
        terms += [L @ big, L @ L @ big]
    expected = sum(map(np.matmul, terms, layer.weight.numpy().astype(object)))
    assert layer(x, kite).tolist() == (expected % modulus if modulus else expected).tolist()


def test_overflow_is_an_error(kite):
    with pytest.raises(OverflowError):
        LaplacianPolynomial(1, 1, 4, group="Z")(torch.tensor([2**60, 0, 0, 0, 0]), kite)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_graph_is_deaf_to_others_in_a_bare_edge_index(options):
    path, star = torch.tensor([[0, 1], [1, 2]]), torch.tensor([[0] * 9, range(1, 10)])
    layer, x = LaplacianPolynomial(2, 2, 3, **options), torch.randn(11, 2)
    together = layer(x, torch.cat([path, 3 + star], 1))
    assert_close(together, torch.cat([layer(x[:2], path), layer(x[2:], star)]))


def test_a_hub_is_stored_in_linear_memory():
    X = CellComplex.from_simplices([(0, i, i + 1) for i in range(1, 3000)])
    for signed in (True, False):
        factors = fixed_shift(X, 1, "both", signed, (-2.0, 2.0)).factors
        assert sum(len(factor.values) for factor in factors) < 10 * X.shape[1]


def test_the_cache_follows_weights_and_edges_changed_in_place(kite):
    layer, x, w = LaplacianPolynomial(1, 1, 2), torch.randn(5), torch.ones(5)
    X, edge_index = kite.with_weights(1, w), kite.edge_index.clone()
    before = layer(x, X), layer(x, edge_index)
    w[0], edge_index[:, 0] = 3, torch.tensor([3, 0])
    fresh = CellComplex.from_boundaries([kite.boundary(1), kite.boundary(2)])
    expected = layer(x, fresh.with_weights(1, w)), layer(x, edge_index.clone())
    assert_close((layer(x, X), layer(x, edge_index)), expected)
    assert not any(map(torch.allclose, before, expected))


def test_isolated_last_nodes_count_when_the_signal_is_on_nodes():
    layer, x = LaplacianPolynomial(2, 2, 2, k=0), torch.randn(4, 2)
    assert_close(layer(x, torch.tensor([[0], [1]]))[2:], x[2:] @ layer.weight[0])


def test_real_coefficients_filter_both_parts_of_a_complex_signal(kite):
    layer, x = LaplacianPolynomial(2, 3, 2), torch.randn(5, 2, dtype=torch.complex64)
    assert_close(layer(x, kite), torch.complex(layer(x.real, kite), layer(x.imag, kite)))


def test_the_output_can_be_changed_in_place(kite):
    layer, x = LaplacianPolynomial(2, 2, 2), torch.randn(5, 2)
    grads = [
        torch.autograd.grad(f(layer(x, kite)).sum(), layer.weight)
        for f in (torch.relu, torch.relu_)
    ]
    assert_close(*grads)


@pytest.mark.parametrize(
    ("options", "x", "message"),
    [
        ({}, torch.ones(10, 2), "10 rows, but the complex has 5 edges. PyG lists"),
        ({}, torch.ones(5, 3), "3 channels, but the layer takes 2"),
        ({}, torch.ones(5, 2).long(), "group='Z'"),
        ({"group": "Z"}, torch.ones(5, 2), "int64"),
        ({"group": "Z", "basis": "chebyshev"}, None, "no division"),
        ({"group": "Z + Z/2"}, None, "mixing the parts of a direct sum"),
        ({"basis": "legendre"}, None, "'monomial' or 'chebyshev'"),
        ({"k": 3}, torch.ones(5, 2), "from 0 to 2"),
    ],
)
def test_mistakes_are_named(kite, options, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LaplacianPolynomial(2, 2, 1, **options)(x, kite)


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("k", [0, 1])
def test_the_exact_scale_puts_each_components_top_eigenvalue_at_one(weigh, signed, k):
    mesh = gtsp.topology.delaunay_complex(torch.rand(90, 2)).vertices(2).tolist()
    X = weigh(gtsp.CellComplex.from_simplices([*mesh, (90, 91, 92), (93,)]))
    layer = LaplacianPolynomial(1, 1, 1, k, signed=signed, normalize="exact").double()
    layer.weight.data = torch.tensor([0.0, 1]).double().view(2, 1, 1)
    S = layer(torch.eye(X.shape[k]).double()[..., None], X)[..., 0].detach()
    cut = X.shape[k] - (3 if k else 4)
    for block in (S[:cut, :cut], S[cut:, cut:]):
        assert float(torch.linalg.eigvals(block).real.max()) == pytest.approx(1)


def test_gradients_pass_through_the_exact_scale(kite):
    layer, x = LaplacianPolynomial(2, 2, 2, normalize="exact").double(), torch.randn(5, 2).double()
    assert torch.autograd.gradcheck(
        lambda w: layer(x, kite, w), (1 + torch.rand(5).double()).requires_grad_()
    )


@pytest.mark.parametrize("shared", [False, True])
def test_each_sample_may_have_its_own_weights(kite, shared):
    w = (0.5 + torch.rand(2, 4, 5)).requires_grad_()
    layers = [(LaplacianPolynomial(3, 2, 2, k), k) for k in range(3)]
    layers += [(gtsp.nn.Gradient(), 0), (gtsp.nn.Curl(), 1), (gtsp.nn.Divergence(), 1)]
    for layer, k in layers:
        x = torch.randn(*(() if shared else (4,)), kite.shape[k], 3)
        samples = zip(x.expand(2, 4, -1, -1).flatten(0, 1), w.flatten(0, 1), strict=True)
        each = torch.stack([layer(one, kite, edge_weight=own) for one, own in samples])
        together = layer(x, kite, edge_weight=w).flatten(0, 1)
        torch.testing.assert_close(together, each)
        if each.requires_grad:
            grads = [torch.autograd.grad(y.square().sum(), w) for y in (together, each)]
            torch.testing.assert_close(*grads, atol=1e-3, rtol=1e-3)
