"""HodgePosterior against dense algebra, and the solve's bounds against cvxpy."""

import math

import cvxpy as cp
import pytest
import torch
from scipy.linalg import null_space
from torch.testing import assert_close

from torch_gtsp import CellComplex, nn, topology
from torch_gtsp.linalg.squares import bounds
from torch_gtsp.linalg.squares.problem import ConstrainedLeastSquares

INF = torch.inf
KITE = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])


def weights(count, zero, infinite):
    w, draw = (4 * torch.rand(count).double() - 2).exp(), torch.rand(count)
    return w.masked_fill(draw < zero, 0).masked_fill(draw > 1 - infinite, INF)


def problem(seed, weighted=False):
    """A mesh with some weights zero and some infinite, and a signal that keeps its constraints."""
    torch.manual_seed(seed)
    X = topology.delaunay_complex(torch.rand(9, 2))
    for k in range(3 * weighted):
        X = X.with_weights(k, 0.5 + torch.rand(X.shape[k]).double())
    zero, infinite = 0.3 * (seed % 4), 0.3 * (seed % 3)
    f, d, c = (weights(X.shape[k], zero, infinite * (1 - zero) / (1 + k % 2)) for k in (1, 0, 2))
    return torch.randn(X.num_edges).double().masked_fill(f.isinf(), 0), X, f, d, c


def rows(X, f, d, c):
    M = [
        X.metric(k) if X.weights(k) is not None else torch.ones(X.shape[k]).double()
        for k in range(3)
    ]
    B1, B2 = (X.boundary(k, dtype=torch.float64).to_dense() for k in (1, 2))
    return torch.cat([torch.eye(len(f)), B1, B2.T * M[1]]), torch.cat(
        [f * M[1], d * M[0], c / M[2]]
    )


def kernel(A):
    return (
        torch.from_numpy(null_space(A.numpy(), 1e-10)) if len(A) else torch.eye(A.shape[1]).double()
    )


def covariance(A, w):
    """On the constraints' subspace, and which unknowns are undetermined."""
    Z, soft = kernel(A[w.isinf()]), A.T @ (w.nan_to_num(posinf=0)[:, None] * A)
    return Z @ torch.linalg.pinv(Z.T @ soft @ Z, atol=1e-10) @ Z.T, kernel(A[w > 0]).norm(
        dim=1
    ) > 1e-8


def log_density(away, S):
    values = torch.linalg.eigvalsh(S)
    squares = (away @ torch.linalg.pinv(S, atol=1e-10) * away).sum(-1)
    return -(squares + (math.tau * values[values > 1e-10]).log().sum()) / 2


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_dense_gaussian(seed, weighted):
    given = problem(seed, weighted)
    q, (S, loose) = nn.HodgePosterior()(*given), covariance(*rows(*given[1:]))
    assert_close(q.mean, nn.HodgeSolve()(*given))
    assert_close(q.variance, S.diag().masked_fill(loose, INF), atol=1e-9, rtol=1e-8)
    away = q.rsample((4000,)) - q.mean
    assert away[:, loose].isnan().all()
    moments = away[:, ~loose].T @ away[:, ~loose] / len(away)
    assert_close(moments, S[~loose][:, ~loose], atol=0.1 * S.max() + 1e-9, rtol=0)
    if loose.any():
        with pytest.raises(ValueError, match=f"nothing determines edge {int(loose.nonzero()[0])}"):
            q.log_prob(q.mean)
    else:
        assert_close(q.log_prob(q.mean + away[:3]), log_density(away[:3], S))
        assert (
            q.log_prob(q.mean + torch.rand_like(q.mean)).isinf()
            == rows(*given[1:])[1].isinf().any()
        )


@pytest.mark.parametrize("weight", [INF, 3.0])
def test_latent_unknowns_are_integrated_out(weight):
    tail, head = KITE.edge_index
    terms = [
        nn.QuadraticTerm(torch.stack([torch.arange(5), 5 + head, 5 + tail]), weight, (1, -2, 2)),
        nn.QuadraticTerm(torch.tensor([[5, 9], [8, 6]]), 0.7),
    ]
    f = weights(5, 0, 0)
    q = nn.HodgePosterior()(torch.randn(5).double(), KITE, f, terms=terms, latent=6)
    A = torch.eye(11).double()
    A = torch.cat([A[:5], A[:5] - 2 * A[5 + head] + 2 * A[5 + tail], A[[5, 9]] - A[[8, 6]]])
    S = covariance(A, torch.cat([f, f.new_tensor([weight] * 5 + [0.7] * 2)]))[0][:5, :5]
    y = q.sample((2,))
    assert_close((q.variance, q.log_prob(y)), (S.diag(), log_density(y - q.mean, S)))


@pytest.mark.parametrize("seed", [0, 1, 4, 5])
def test_all_four_have_gradients(seed):
    x, X, *given = problem(seed)

    def results(x, w, *factors):
        scaled = [
            part.where(part.isinf(), part.nan_to_num(posinf=0) * factor)
            for part, factor in zip(given, factors, strict=True)
        ]
        q = nn.HodgePosterior()(x * given[0].isfinite(), X, *scaled, edge_weight=w)
        torch.manual_seed(0)
        return q.mean, q.variance, q.rsample((2,)), q.log_prob(0 * x)

    inputs = [x, *(1 + torch.rand(X.shape[k]).double() for k in (1, 1, 0, 2))]
    assert torch.autograd.gradcheck(results, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_each_signal_may_have_weights_and_gaps_of_its_own():
    x, f = torch.randn(3, 5, 2), 1 + torch.rand(3, 5, 1)
    x[0, 1, 1] = torch.nan
    q, y = nn.HodgePosterior()(x, KITE, f, 2.0), torch.randn(4, 3, 5, 2)
    each = [
        [nn.HodgePosterior()(x[i, :, j], KITE, f[i, :, 0], 2.0) for j in (0, 1)] for i in range(3)
    ]
    for i, pair in enumerate(each):
        assert_close(q.variance[i], torch.stack([one.variance for one in pair], 1))
        assert_close(q.log_prob(y)[:, i], sum(pair[j].log_prob(y[:, i, :, j]) for j in (0, 1)))


def test_with_no_sparse_factor_it_says_that_variances_are_estimates(monkeypatch):
    exact = nn.HodgePosterior()(*problem(1)).variance
    monkeypatch.setattr(ConstrainedLeastSquares, "has_sparse_factor", False)
    with pytest.warns(UserWarning, match="estimated from 200 draws"):
        assert_close(nn.HodgePosterior()(*problem(1)).variance, exact, rtol=0.4, atol=1e-9)


@pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")
@pytest.mark.parametrize("full_steps", [15, 1])
@pytest.mark.parametrize("seed", range(12))
def test_bounds_agree_with_cvxpy(seed, full_steps, monkeypatch):
    monkeypatch.setattr(bounds, "_FULL_STEPS", full_steps)
    x, X, *given = problem(seed, weighted=seed > 5)
    upper = torch.rand(len(x)).double()
    found = nn.HodgeSolve()(x, X, *given, lower=-0.1 * (seed % 2), upper=upper)
    (A, w), y = rows(X, *given), cp.Variable(len(x))
    residual = A.numpy() @ y - torch.nn.functional.pad(x, (0, len(A) - len(x))).numpy()
    cost, broken = (
        w.nan_to_num(posinf=0).numpy() @ residual**2,
        cp.multiply(w.isinf().numpy(), residual),
    )
    least = cp.Problem(
        cp.Minimize(cost), [broken == 0, y >= -0.1 * (seed % 2), y <= upper.numpy()]
    ).solve("CLARABEL")
    y.value = found.numpy()
    assert (cost.value, abs(broken.value).max()) == pytest.approx((least, 0), abs=1e-6)
    assert ((found >= -0.1 * (seed % 2)) & (found <= upper)).all()


def test_gradients_reach_the_bounds_and_each_signal_has_its_own():
    def solve(x, f, lower):
        return nn.HodgeSolve()(x, KITE, f, 2.0, lower=lower, upper=0.4)

    inputs = [torch.randn(2, 5, 2).double(), weights(5, 0, 0), -0.3 * torch.rand(5).double()]
    assert_close(solve(*inputs)[1, :, 0], solve(inputs[0][1, :, 0], *inputs[1:]))
    assert torch.autograd.gradcheck(solve, [t.requires_grad_() for t in inputs])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": torch.tensor([0.0, 3]), "upper": 2}, "at edge 1: they are 3 and 2"),
        ({"fidelity": torch.tensor([1, INF]), "upper": 0.5}, "at edge 1.* fixed at 1"),
        (
            {"divergence": INF, "source": [-3, 0, 3], "upper": [5, 2]},
            "edge 1 out of its bounds by 1",
        ),
    ],
)
def test_bounds_that_cannot_hold_name_a_cell(options, message):
    with pytest.raises(ValueError, match=message):
        nn.HodgeSolve()(torch.ones(2), torch.tensor([[0, 1], [1, 2]]), **options)
