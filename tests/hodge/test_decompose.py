import copy
import itertools
import weakref

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, hodge_decompose
from torch_gtsp.linalg import gram

FIELDS = ("gradient", "curl", "harmonic", "potential", "circulation")
AWKWARD = {
    "kite": lambda: CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)]),
    "disconnected": lambda: CellComplex.from_simplices([(0, 1, 2), (4, 5), (5, 6), (4, 6), (8,)]),
    "multigraph": lambda: CellComplex.from_edge_index(
        torch.tensor([[0, 1, 0, 2, 2, 1], [1, 0, 1, 2, 0, 2]]), fill_triangles=True
    ),
    "sphere": lambda: CellComplex.from_simplices(itertools.combinations(range(4), 3)),
    "voids": lambda: CellComplex.from_simplices(itertools.combinations(range(6), 3)),
    "solid": lambda: CellComplex.from_simplices([(0, 1, 2, 3), (1, 2, 3, 4), (0, 5), (4, 5)]),
    "void with flaps": lambda: CellComplex.from_simplices(
        [*itertools.combinations(range(4), 3), *((0, 1, i) for i in range(4, 8)), (1, 4, 5)]
    ),
    "book": lambda: CellComplex.from_simplices([(0, 1, i) for i in range(2, 6)]),
    "projective": lambda: CellComplex.from_boundaries(
        [[[-1, -1, 0], [1, 1, 0]], [[-1, 1], [1, -1], [1, 1]]]
    ),
    "no edges": lambda: CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 3, True),
}


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def weigh(X, weights):
    for k, w in enumerate(weights):
        X = X.with_weights(k, w)
    return X


def random_weights(X):
    return [0.3 + 2 * torch.rand(n, dtype=torch.float64) for n in X.shape]


def by_pseudoinverse(x, X, k):
    def w(j):
        given = X.weights(j)
        return (torch.ones(X.num_cells(j)) if given is None else given).to(x.dtype)[:, None]

    lower, upper = (w(j - 1) * X.boundary(j, dtype=x.dtype).to_dense() / w(j).T for j in (k, k + 1))
    y, c = (torch.linalg.pinv(a, rtol=1e-10) @ (w(k) * x) for a in (lower.T, upper))
    gradient, curl = lower.T @ y / w(k), upper @ c / w(k)
    return gradient, curl, x - gradient - curl, y / w(k - 1), c / w(k + 1)


def test_reference_values():
    parts = hodge_decompose(doubles(1, 2, 3, 4, 5), AWKWARD["kite"]())
    assert_close(24 * parts.gradient, doubles(18, 54, 36, 126, 90))
    assert_close(24 * parts.curl, doubles(16, -16, 16, 0, 0))
    assert_close(24 * parts.harmonic, doubles(-10, 10, 20, -30, 30))
    assert_close(parts.potential, doubles(-2.25, -1.5, 0, 3.75))


def test_weights_move_the_gradient_to_light_edges():
    hollow, x = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)]), doubles(1, 0, 0)
    assert_close(3 * hodge_decompose(x, hollow).gradient, doubles(2, 1, -1))
    weighted = hollow.with_weights(1, [1, 10, 10])
    assert_close(201 * hodge_decompose(x, weighted).gradient, doubles(200, 1, -1))


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", AWKWARD)
def test_agrees_with_the_pseudoinverse(name, dtype, direct, monkeypatch):
    monkeypatch.setattr(gram, "factors_cheaply", lambda matrix: direct)
    plain = AWKWARD[name]()
    for X, k in itertools.product([plain, weigh(plain, random_weights(plain))], range(3)):
        x = torch.randn(2, X.shape[k], 3, dtype=dtype)
        parts = hodge_decompose(x, X, k)
        for field, expected in zip(FIELDS, by_pseudoinverse(x, X, k), strict=True):
            assert_close(getattr(parts, field), expected, atol=1e-8, rtol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("direct", [True, False])
def test_a_pure_gradient_has_no_curl_though_rounding_says_so(direct, monkeypatch):
    monkeypatch.setattr(gram, "factors_cheaply", lambda matrix: direct)
    X = AWKWARD["voids"]()
    x = X.adjoint(1, torch.randn(6, 20, dtype=torch.float64)).requires_grad_()
    parts = hodge_decompose(x, X)
    assert_close(parts.gradient, x)
    assert parts.circulation.abs().max() < 1e-12
    (grad,) = torch.autograd.grad(parts.curl, x, x.detach())
    assert grad.abs().max() < 1e-10


@pytest.mark.parametrize("name", ["kite", "multigraph", "sphere", "voids", "void with flaps"])
def test_gradients_in_the_signal_and_all_weights(name):
    X = AWKWARD[name]()

    def parts(x, *weights):
        found = hodge_decompose(x, weigh(X, weights))
        return tuple(getattr(found, field) for field in FIELDS)

    inputs = [torch.randn(X.shape[1], dtype=torch.float64), *random_weights(X)]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(parts, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(parts, inputs, fast_mode=True)


def test_the_cache_follows_weights_changed_in_place():
    w = torch.ones(5, dtype=torch.float64)
    X, x = AWKWARD["kite"]().with_weights(1, w), doubles(1, 2, 3, 4, 5)
    hodge_decompose(x, X)
    w[0] = 7
    assert_close(hodge_decompose(x, X).curl[:, None], by_pseudoinverse(x[:, None], X, 1)[1])


def test_a_complex_first_used_for_inference_can_train_and_be_copied():
    X, x = AWKWARD["voids"](), torch.randn(15, 2, requires_grad=True)
    with torch.inference_mode():
        expected = hodge_decompose(x, X).curl
    hodge_decompose(x, X).curl.square().sum().backward()
    assert_close(x.grad, 2 * expected)
    assert_close(hodge_decompose(x, copy.deepcopy(X)).curl, expected)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(4), "4 rows, but the complex has 5 edges"),
        (torch.ones(5, dtype=torch.long), "real or complex, but is torch.int64"),
        (torch.full((5,), torch.nan), "holds NaN"),
    ],
)
def test_bad_signals_are_named(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hodge_decompose(x, AWKWARD["kite"]())


@pytest.mark.filterwarnings("error", "ignore:The decomposition, whose")  # light edges lose digits
def test_a_long_path_with_very_uneven_weights_is_all_gradient():
    edges = torch.arange(20_000)
    X = CellComplex.from_edge_index(torch.stack([edges, edges + 1]))
    w, x = 10 ** (6 * torch.rand(20_000).double()), torch.randn(20_000).double()
    assert (w * hodge_decompose(x, X.with_weights(1, w)).harmonic).norm() < 1e-5 * (w * x).norm()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("decades", "factored"), [(7, False), (1, True)])
def test_a_stalled_iteration_tries_a_tree_and_then_a_factorisation(decades, factored, monkeypatch):
    monkeypatch.setattr(gram, "factors_cheaply", lambda matrix: False)
    monkeypatch.setattr(gram, "_ITERATIVE_STEPS", 5 if factored else 40)
    X = CellComplex.from_edge_index(torch.randint(100, (2, 300)))
    X = X.with_weights(1, 10 ** (decades * torch.rand(300).double()))
    x = torch.randn(300, 1, dtype=torch.float64)
    error = hodge_decompose(x, X).gradient - by_pseudoinverse(x, X, 1)[0]
    assert (X.weights(1)[:, None] * error).norm() < 1e-8 * (X.weights(1)[:, None] * x).norm()
    solver = gram._solver_for(X.incidence(1), 1 / X.metric(1))
    assert solver.fallbacks == ([] if factored else ["factor"])


def test_factorisations_are_freed_with_the_complex_and_need_no_collector():
    X = AWKWARD["voids"]()
    hodge_decompose(torch.randn(15), X)
    solver = weakref.ref(gram._solver_for(X.incidence(2).T, None))
    del X
    assert solver() is None


def test_weights_too_far_apart_for_double_precision_get_a_warning():
    disc = CellComplex.from_simplices([(i, i + 1, i + 2) for i in range(9)])
    weights = torch.logspace(-14, 14, 19, dtype=torch.float64)[torch.arange(19) * 7 % 19]
    with pytest.warns(UserWarning, match="weights span too wide a range"):
        hodge_decompose(torch.randn(19).double(), disc.with_weights(1, weights))
