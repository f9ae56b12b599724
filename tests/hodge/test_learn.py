import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.hodge import oracles
from tests.hodge.oracles import hollow, optimum, random_complex, reference
from torch_gtsp import CellComplex, hodge_decompose, hodge_learn
from torch_gtsp.groups import Polynomials, Splines
from torch_gtsp.hodge import DivergencePenalty, PriorMean, Roughness, Smoothness, TotalVariation
from torch_gtsp.linalg import ConvergenceWarning
from torch_gtsp.pyg import ToComplex
from torch_gtsp.topology import delaunay_complex, norm

pytestmark = pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")

X5 = torch.arange(1.0, 6.0, dtype=torch.float64)
FIELDS = "signal", "gradient", "curl", "harmonic", "potential", "circulation", "objective"


def with_gaps(cells, *channels, share=0.2):
    z = torch.randn(cells, *channels, dtype=torch.float64)
    z[torch.randperm(cells)[: int(share * cells)]] = torch.nan
    return z


def assert_feasible(fit, X, k=1):
    torch.testing.assert_close(fit.gradient + fit.curl + fit.harmonic, fit.signal)
    torch.testing.assert_close(X.adjoint(k, fit.potential), fit.gradient)
    torch.testing.assert_close(X.incidence(k + 1) @ fit.circulation, fit.curl)
    assert (X.incidence(k) @ fit.harmonic).abs().sum() < 1e-8


@pytest.mark.parametrize(
    ("p", "fidelity", "least"),
    [(2, 2, 2.041241), (2, 0.5, 1.020621), (1, 2, 3.75), (1, 0.5, 5 / 3)],
)
@pytest.mark.parametrize("regularizer", [None, []], ids=["quick", "general"])
def test_known_optima(p, fidelity, least, regularizer):
    fit = hodge_learn(X5, reference(), p=p, fidelity=fidelity, regularizer=regularizer)
    assert float(fit.objective) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("regularizer", [None, []], ids=["quick", "general"])
def test_everything_observed_gives_the_hodge_decomposition(regularizer):
    X = random_complex(1, weighted=True)
    z = with_gaps(X.shape[1], share=0)
    fit = hodge_learn(z, X, regularizer=regularizer)
    for name, part in vars(hodge_decompose(z, X)).items():
        torch.testing.assert_close(getattr(fit, name), part)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, math.inf])
@pytest.mark.parametrize("fidelity", [0.6, 2.0])
@pytest.mark.parametrize("regularizer", [None, []], ids=["quick", "general"])
def test_cvxpy_agrees_with_gaps_and_weights(p, fidelity, regularizer):
    X = random_complex(2, 12, weighted=True)
    z = with_gaps(X.shape[1], 2)
    fit = hodge_learn(z, X, p=p, fidelity=fidelity, regularizer=regularizer)
    assert_feasible(fit, X)
    least, _ = optimum(z, X, p=p, fidelity=fidelity)
    assert least > 0.1
    assert float(fit.objective) == pytest.approx(least, rel=1e-5)
    cost = norm(fit.harmonic, X, p=p) + fidelity * norm((fit.signal - z).nan_to_num(), X, p=p)
    torch.testing.assert_close(fit.objective, cost)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("powered", [False, True])
@pytest.mark.parametrize(("k", "parts"), [(0, (1, 0, 0.3)), (1, (0.4, 0.9, 0.2)), (2, (0, 0.7, 0))])
def test_cvxpy_agrees_with_a_weight_for_each_part(p, powered, k, parts):
    X = random_complex(3, weighted=True)
    z = with_gaps(X.shape[k])
    weights = dict(zip(("harmonic_weight", "gradient_weight", "curl_weight"), parts, strict=True))
    fit = hodge_learn(z, X, k, p=p, powered=powered, **weights)
    assert_feasible(fit, X, k)
    least, _ = optimum(z, X, k, p=p, parts=parts, powered=powered)
    assert float(fit.objective) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_vectors_and_complex_numbers_have_euclidean_elements(p):
    X = random_complex(4, weighted=True)
    z = with_gaps(X.shape[1], 2)
    least, _ = optimum(z, X, p=p, root=np.eye(2))
    fit = hodge_learn(torch.view_as_complex(z), X, group="C", p=p)
    assert_feasible(fit, X)
    assert float(fit.objective) == pytest.approx(least, rel=1e-5)
    assert float(hodge_learn(z, X, group="R^2", p=p).objective) == pytest.approx(least, rel=1e-5)


def test_each_channel_can_have_its_own_gaps():
    X = random_complex(4)
    z = torch.stack([with_gaps(X.shape[1]) for _ in range(3)], 1)
    fit = hodge_learn(z.nan_to_num(1e9), X, mask=~z.isnan(), p=1.5)
    assert float(fit.objective) == pytest.approx(optimum(z, X, p=1.5)[0], rel=1e-5)


@pytest.mark.parametrize("p", [1, 2])
def test_functions_are_fitted_to_samples_on_their_own_clocks(p):
    X, space = random_complex(5, 6, weighted=True), Polynomials(3, (0, 2))
    times = 2 * torch.rand(X.shape[1], 6, dtype=torch.float64)
    z = with_gaps(X.shape[1], 6)
    times[0, 4:] = torch.nan
    fit = hodge_learn(z, X, group=space, times=times, p=p, regularizer=Roughness(0.01))
    w, bend = oracles.weights(X, 1), space.gram(2).numpy()
    least, _ = optimum(
        z + 0 * times,
        X,
        p=p,
        root=np.linalg.cholesky(space.gram().numpy()).T,
        basis=space.basis(times.nan_to_num()).numpy(),
        extra=lambda x: 0.01 * sum(w[i] ** 2 * cp.quad_form(x[i], bend) for i in range(len(w))),
    )
    assert fit.signal.shape == (X.shape[1], 4)
    assert float(fit.objective) == pytest.approx(least, rel=1e-5)


def test_an_edge_that_is_never_sampled_is_recovered_from_the_others():
    space, times = Splines([0.0, 1.0, 2.0]), torch.linspace(0, 2, 9)
    truth = hollow().adjoint(1, space.sample(3))
    z = space.evaluate(truth, times)
    z[1] = torch.nan
    torch.testing.assert_close(hodge_learn(z, hollow(), group=space, times=times).signal, truth)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("regularizer", [None, []], ids=["quick", "general"])
def test_what_nothing_decides_is_as_small_as_can_be(p, regularizer):
    X = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4)])
    z = torch.tensor([1.0, 5.0, 4.0, torch.nan, torch.nan, torch.nan])
    fit = hodge_learn(z, X, p=p, regularizer=regularizer)
    torch.testing.assert_close(fit.signal[3:], torch.tensor([2.0, -2.0, 0.0]), atol=0.005, rtol=0)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("regularizer", [None, Smoothness(0.1)], ids=["quick", "general"])
def test_infinite_fidelity_keeps_the_observed_values(p, regularizer):
    X = random_complex(2)
    z = with_gaps(X.shape[1])
    fit = hodge_learn(z, X, p=p, fidelity=math.inf, regularizer=regularizer)
    torch.testing.assert_close(fit.signal[~z.isnan()], z[~z.isnan()])
    firm = hodge_learn(z, X, p=p, fidelity=1e3, regularizer=regularizer)
    torch.testing.assert_close(fit.objective, firm.objective)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("regularizer", [None, TotalVariation(0.05)], ids=["quick", "general"])
def test_the_unit_of_the_data_does_not_matter(scale, regularizer):
    X = random_complex(2)
    z = with_gaps(X.shape[1])
    one, other = (hodge_learn(z * s, X, p=1, regularizer=regularizer) for s in (1, scale))
    torch.testing.assert_close(other.objective / scale, one.objective)


@pytest.mark.parametrize("p", [1, 2])
def test_the_quick_way_agrees_with_the_general_one_on_a_mesh(p):
    full = delaunay_complex(torch.rand(200, 2))
    X = CellComplex.from_boundaries([oracles.dense(full, 1), oracles.dense(full, 2)[:, ::3]])
    z = with_gaps(X.shape[1])
    quick, general = (hodge_learn(z, X, p=p, regularizer=r).objective for r in (None, []))
    assert float(quick) == pytest.approx(float(general), rel=5e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_leading_axes_and_members_of_a_batch_are_fitted_on_their_own(p):
    from torch_geometric.data import Batch, Data

    graphs = [Data(edge_index=random_complex(seed).edge_index, num_nodes=8) for seed in (1, 2)]
    graphs = [ToComplex(fill_triangles=False)(graph) for graph in graphs]
    signals = [torch.randn(2, g.complex.shape[1], 1, dtype=torch.float64) for g in graphs]
    options = {"p": p, "fidelity": 0.7, "regularizer": DivergencePenalty(0.1)}
    fit = hodge_learn(torch.cat(signals, 1), Batch.from_data_list(graphs).complex, **options)
    alone = [
        [hodge_learn(z[i], g.complex, **options).objective for g, z in zip(graphs, signals)]  # noqa: B905
        for i in range(2)
    ]
    torch.testing.assert_close(fit.objective, torch.tensor(alone))


@pytest.mark.parametrize("p", [1, 1.5, 2, math.inf])
def test_gradients_in_data_weights_and_strengths(p):
    X = reference()
    mask = torch.tensor([True, True, False, True, True])

    def fit(z, w0, w1, w2, strengths, mean):
        Y = X.with_weights(0, w0).with_weights(1, w1).with_weights(2, w2)
        regularizer = PriorMean(mean=mean, strength=strengths[1]) + TotalVariation(strengths[2])
        found = hodge_learn(z, Y, 1, "R", mask, p, strengths[0], regularizer)
        return found.signal, found.gradient, found.objective

    strengths = torch.tensor([1.3, 0.2, 0.07])
    inputs = X5 + torch.rand(5), *(1 + torch.rand(n) for n in X.shape), strengths, torch.randn(5)
    inputs = [x.double().requires_grad_() for x in inputs]
    assert gradcheck(fit, inputs, fast_mode=True)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("fidelity", [0.5, 2.0])
@pytest.mark.parametrize("gaps", [0, 1])
def test_gradients_with_no_regularizer(p, fidelity, gaps):
    X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3), (0, 4), (3, 4)])
    mask = torch.arange(7) >= gaps

    def fit(z, w):
        found = hodge_learn(z, X.with_weights(1, w), mask=mask, p=p, fidelity=fidelity)
        return tuple(getattr(found, name) for name in FIELDS)

    inputs = [x.double().requires_grad_() for x in (torch.randn(7), 1 + torch.rand(7))]
    assert gradcheck(fit, inputs, fast_mode=True)


@pytest.mark.parametrize(("p", "seen"), [(2, [0, 1, 3]), (1.5, [3, 4])])
def test_gradients_follow_the_smallest_of_many_optima(p, seen):
    mask = torch.isin(torch.arange(5), torch.tensor(seen))

    def fit(z, w):
        return hodge_learn(z, reference().with_weights(1, w), mask=mask, p=p).signal

    assert gradcheck(
        fit, [x.double().requires_grad_() for x in (torch.randn(5), 1 + torch.rand(5))]
    )


def test_gradients_over_complex_numbers_and_in_the_parts_weights():
    def fit(z, w):
        found = hodge_learn(
            z, reference(), group="C", p=1.5, gradient_weight=w[0], curl_weight=w[1], powered=True
        )
        return found.signal, found.curl, found.objective

    w = torch.tensor([0.3, 0.4], dtype=torch.float64, requires_grad=True)
    assert gradcheck(
        fit, (torch.randn(5, dtype=torch.cdouble, requires_grad=True), w), fast_mode=True
    )


def test_gradients_in_samples_and_their_times():
    space = Polynomials(1)

    def fit(z, times):
        return hodge_learn(z, hollow(), group=space, times=times, fidelity=0.3).signal

    inputs = [x.double().requires_grad_() for x in (torch.randn(3, 4), torch.rand(3, 4))]
    assert gradcheck(fit, inputs, fast_mode=True)


def test_a_strength_can_be_learned_from_zero():
    def signal(strength):
        return hodge_learn(
            X5, reference(), powered=True, regularizer=DivergencePenalty(strength)
        ).signal

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(signal(zero)[0], zero)
    assert float(slope) == pytest.approx(float(signal(1e-6)[0] - signal(0.0)[0]) / 1e-6, rel=1e-3)


def test_hidden_values_reach_no_gradient():
    z = torch.tensor([1.0, torch.nan, 3.0, math.inf, 5.0], requires_grad=True)
    fit = hodge_learn(z, reference(), mask=torch.arange(5) != 3, regularizer=Smoothness(0.1))
    (fit.signal.sum() + fit.objective).backward()
    assert z.grad.isfinite().all()
    assert (z.grad != 0).tolist() == [True, False, True, False, True]


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("regularizer", [None, Smoothness()], ids=["quick", "general"])
def test_nothing_to_fit_gives_zeros(p, regularizer):
    empty = CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 3)
    for z, X in [(torch.zeros(0), empty), (0 * X5, reference()), (X5 * math.nan, reference())]:
        fit = hodge_learn(z, X, p=p, regularizer=regularizer)
        assert torch.equal(fit.signal, torch.zeros_like(z))
        assert fit.objective == 0


def test_loops_and_parallel_edges_on_a_bare_edge_index():
    edge_index = torch.tensor([[0, 1, 0, 1, 2], [1, 0, 1, 1, 3]])
    X = CellComplex.from_edge_index(edge_index)
    with torch.inference_mode():
        fit = hodge_learn(X5.float(), edge_index, p=1)
    assert {getattr(fit, name).dtype for name in FIELDS} == {torch.float32}
    assert float(fit.objective) == pytest.approx(optimum(X5, X, p=1)[0], rel=1e-5)


def test_a_hub_is_never_squared(monkeypatch):
    import qdldl

    sizes, factor = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda a, **kw: sizes.append(a.nnz) or factor(a, **kw))
    rim = torch.arange(400)
    X = CellComplex.from_edge_index(
        torch.stack([torch.cat([0 * rim, 1 + rim]), 1 + rim.repeat(2) // 2])
    )
    hodge_learn(with_gaps(800), X, p=1.5, regularizer=DivergencePenalty(0.1) + Smoothness(0.01))
    assert 0 < max(sizes) < 30 * 800


@pytest.mark.parametrize("regularizer", [None, []], ids=["quick", "general"])
def test_stopping_short_warns(regularizer):
    X = random_complex(2, 12)
    with pytest.warns(ConvergenceWarning, match="short of"):
        hodge_learn(with_gaps(X.shape[1]), X, p=1, regularizer=regularizer, max_steps=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z": X5[:4]}, "4 rows"),
        ({"z": X5 * math.inf}, "finite"),
        ({"z": X5.long()}, "real floats"),
        ({"p": 0.5}, "at least 1"),
        ({"fidelity": -1}, "fidelity"),
        ({"fidelity": math.nan}, "fidelity"),
        ({"fidelity": X5}, "with_weights"),
        ({"curl_weight": -1}, "curl_weight"),
        ({"mask": torch.ones(4, dtype=torch.bool)}, "one entry a cell"),
        ({"mask": torch.arange(5)}, "true or false"),
        ({"times": X5}, "function space"),
        ({"group": "Z + R/Z"}, "works over"),
        ({"group": "R^2"}, "must be"),
        ({"z": torch.ones(5, 7), "group": Polynomials(2)}, "give their times"),
        ({"method": "round"}, "for Z"),
        ({"regularizer": "curl"}, "such as"),
        ({"regularizer": lambda x: x}, "one real tensor"),
        ({"max_steps": 0}, "max_steps"),
        ({"k": 3}, "k must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hodge_learn(**{"z": X5, "X": reference(), **options})
