import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.hodge import oracles
from tests.hodge.oracles import optimum, random_complex, reference
from torch_gtsp import hodge, hodge_learn
from torch_gtsp.groups import Polynomials
from torch_gtsp.linalg import ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")

X = random_complex(2, weighted=True)
W = [oracles.weights(X, k) for k in range(3)]
MEAN = np.linspace(-1, 1, 3 * X.shape[1]).reshape(-1, 3)


def squares(x, k):
    return oracles.norm(x, W[k], 2, powered=True)


def differences(through):
    pairs, identity = oracles.neighbours(X, 1, through), np.eye(X.shape[1])
    return np.array([w * (identity[i] - identity[j]) for i, j, w in pairs])


def energy(x):
    form = W[1][:, None] ** 2 * X.laplacian(1).to_dense().numpy()
    return sum(cp.quad_form(x[:, c], cp.psd_wrap((form + form.T) / 2)) for c in range(3))


CASES = {
    "divergence": (hodge.DivergencePenalty(0.2), lambda x: squares(oracles.dense(X, 1) @ x, 0)),
    "divergence's norm": (
        hodge.DivergencePenalty(0.2, p=1.5, powered=False),
        lambda x: oracles.norm(oracles.dense(X, 1) @ x, W[0], 1.5),
    ),
    "curl": (hodge.CurlPenalty(0.2), lambda x: squares(oracles.adjoint(X, 2) @ x, 2)),
    "energy": (hodge.LaplacianEnergy(0.2), energy),
    "smoothness": (hodge.Smoothness(0.2), lambda x: cp.sum_squares(differences("both") @ x)),
    "smoothness through faces": (
        hodge.Smoothness(0.2, through="faces"),
        lambda x: cp.sum_squares(differences("faces") @ x),
    ),
    "variation": (
        hodge.TotalVariation(0.2, through="cofaces"),
        lambda x: cp.sum(cp.abs(differences("cofaces") @ x)),
    ),
    "prior": (
        hodge.PriorMean(mean=torch.tensor(MEAN), strength=0.2),
        lambda x: squares(x - MEAN, 1),
    ),
    "sparsity": (hodge.Sparsity(0.2), lambda x: oracles.norm(x, W[1], 1)),
    "roughness": (hodge.Roughness(0.2, order=1), lambda x: squares(cp.diff(x, axis=1), 1)),
    "sum": (
        hodge.Sparsity(0.2) + hodge.CurlPenalty(0.4),
        lambda x: oracles.norm(x, W[1], 1) + 2 * squares(oracles.adjoint(X, 2) @ x, 2),
    ),
}


@pytest.fixture
def z():
    z = torch.randn(X.shape[1], 3, dtype=torch.float64)
    return z.masked_fill(torch.rand(z.shape) < 0.2, torch.nan)


@pytest.mark.parametrize("name", CASES)
def test_value_is_the_formula(name, z):
    regularizer, formula = CASES[name]
    x = z.nan_to_num()
    assert float(regularizer(x, X)) == pytest.approx(0.2 * formula(cp.Constant(x.numpy())).value)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_cvxpy_agrees(name, p, z):
    regularizer, formula = CASES[name]
    least, _ = optimum(z, X, p=p, extra=lambda x: 0.2 * formula(x))
    fit = hodge_learn(z, X, p=p, regularizer=regularizer)
    assert float(fit.objective) == pytest.approx(least, rel=3e-5)


@pytest.mark.parametrize("p", [1, 2])
def test_a_function_of_ones_own(p, z):
    least, _ = optimum(z[:, 0], X, p=p, extra=lambda x: 0.2 * cp.sum(cp.logistic(3 * x)))
    own = [lambda x: 0.2 * torch.nn.functional.softplus(3 * x).sum()]
    fit = hodge_learn(z[:, 0], X, p=p, regularizer=own)
    assert float(fit.objective) == pytest.approx(least, rel=1e-5)


def test_a_function_with_kinks_warns_rather_than_run_on(z):
    with pytest.warns(ConvergenceWarning, match="isn't smooth"):
        fit = hodge_learn(z[:5, 0], reference(), regularizer=lambda x: x.abs().sum())
    least = hodge_learn(z[:5, 0], reference(), regularizer=hodge.Sparsity()).objective
    assert float(fit.objective) == pytest.approx(float(least), rel=0.05)


def test_gradients_reach_what_a_function_closes_over():
    def fit(z, a):
        def own(x, X):
            return a * (X.incidence(1) @ x).pow(4).sum() + x.square().sum()

        found = hodge_learn(z, reference(), regularizer=own)
        return found.signal, found.objective

    inputs = [x.double().requires_grad_() for x in (torch.randn(5), torch.tensor(0.3))]
    assert gradcheck(fit, inputs, fast_mode=True)


def test_roughness_of_a_function_is_its_integral():
    space, times = Polynomials(3, (0, 2)), torch.linspace(0, 2, 5, dtype=torch.float64)
    cubes = space.fit(times, times.pow(3).expand(5, 5))
    assert float(hodge.Roughness()(cubes, reference(), group=space)) == pytest.approx(5 * 96)


def test_residues_are_measured_in_their_own_norm():
    x = torch.tensor([0, 4, 4, 0, 0])
    assert hodge.TotalVariation(through="cofaces")(x, reference(), group="Z/5") == 2


def test_a_strength_can_be_a_parameter():
    regularizer = copy.deepcopy(
        hodge.CurlPenalty(torch.nn.Parameter(torch.tensor(2.0))) + torch.sum
    )
    (strength,) = regularizer.parameters()
    regularizer(torch.arange(1.0, 6.0), reference()).backward()
    assert strength.grad == 4
    strength.data.neg_()
    with pytest.raises(ValueError, match="strength of CurlPenalty"):
        regularizer(torch.ones(5), reference())


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="at least 0"):
        hodge.Sparsity(-1)
    with pytest.raises(ValueError, match="through"):
        hodge.Smoothness(through="nodes")
    with pytest.raises(ValueError, match=r"shape \[5\]"):
        hodge.PriorMean(mean=torch.ones(4))(torch.ones(5), reference())
    with pytest.raises(ValueError, match="3 channels"):
        hodge.Roughness()(torch.ones(5), reference())
