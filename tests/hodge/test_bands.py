import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.hodge import oracles
from tests.hodge.oracles import hollow, random_complex, reference
from torch_gtsp import hodge_learn
from torch_gtsp.groups import Polynomials
from torch_gtsp.hodge import Sparsity, band_pass, is_bandlimited, learn_band, spectrum
from torch_gtsp.linalg import ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_band_pass_agrees_with_cvxpy(p):
    X = random_complex(2, weighted=True)
    x = torch.randn(X.shape[1], 1, dtype=torch.float64)
    y = oracles.adjoint(X, 1) @ cp.Variable((X.shape[0], 1))
    y += oracles.dense(X, 2) @ cp.Variable((X.shape[2], 1))

    def cost(y):
        residuals = oracles.dense(X, 1) @ y, y - x.numpy(), oracles.adjoint(X, 2) @ y
        sizes = [oracles.norm(r, oracles.weights(X, k), p) ** p for k, r in enumerate(residuals)]
        return sizes[1] + (sizes[0] + sizes[2]) / 3

    least = cp.Problem(cp.Minimize(cost(y))).solve(solver="CLARABEL")
    assert cost(band_pass(x, X, high=3, p=p).numpy()).value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("p", [1.5, 2])
def test_band_pass_has_gradients(p):
    def passed(x, w, cutoff):
        return band_pass(x, reference().with_weights(1, w), high=cutoff, low=0.5, p=p)

    inputs = torch.randn(5), 1 + torch.rand(5), torch.tensor(3.0)
    assert gradcheck(passed, [x.double().requires_grad_() for x in inputs], fast_mode=True)


def test_learn_band_agrees_with_cvxpy():
    X, space, times = random_complex(2, weighted=True), Polynomials(2), torch.rand(6)
    band, z = spectrum(X).lowest(9), torch.randn(X.shape[1], 6, dtype=torch.float64)
    mask, w = torch.rand(z.shape) > 0.4, oracles.weights(X, 1)
    c = cp.Variable((9, 3))
    misfit = band.vectors.numpy() @ c @ space.basis(times).numpy().T - z.numpy()
    cost = cp.sum_squares(cp.multiply(w[:, None] * mask.numpy(), misfit)) + 0.5 * cp.sum(cp.abs(c))
    least = cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    for clocks in (times, times.expand_as(z)):
        x = learn_band(z, X, band, group=space, mask=mask, times=clocks, sparsity=0.5)
        torch.testing.assert_close(band.project(x), x)
        c.value = band.transform(x).numpy()
        assert cost.value == pytest.approx(least, rel=1e-5)


def test_with_no_band_it_is_the_learning_problem_with_squares():
    z, options = (
        torch.randn(5, 3, dtype=torch.float64),
        {"group": Polynomials(2), "tolerance": 1e-10},
    )
    fit = hodge_learn(
        z, reference(), regularizer=Sparsity(0.6), harmonic_weight=0, powered=True, **options
    )
    torch.testing.assert_close(
        learn_band(z, reference(), None, sparsity=0.3, **options), fit.signal
    )


def test_learn_band_has_gradients_and_warns():
    X, mask = reference(), torch.arange(5) != 2

    def fit(z, sparsity, **options):
        return learn_band(z, X, spectrum(X).lowest(3), mask=mask, sparsity=sparsity, **options)

    inputs = [x.double().requires_grad_() for x in (torch.randn(5, 2), torch.tensor(0.3))]
    assert gradcheck(fit, inputs, fast_mode=True)
    with pytest.warns(ConvergenceWarning, match="lasso"):
        fit(inputs[0].detach(), 0.3, max_steps=1)


def test_polynomials_in_the_laplacian_are_bandlimited_and_a_mask_is_not():
    X = random_complex(2, weighted=True)
    L, band = X.laplacian(1), spectrum(X).band(0.5, 4)
    assert is_bandlimited(lambda x: L @ (L @ x) - 3 * x, band)
    assert is_bandlimited(lambda x: L @ x, spectrum(X, kind="harmonic"))
    assert is_bandlimited(lambda x: L @ x, X.boundary(2, dtype=torch.float64))
    assert not is_bandlimited(lambda x: x * (torch.arange(len(x)) > 0), band)


def test_a_subgroup_is_more_than_its_span():
    gradients, flip = hollow().boundary(1, dtype=torch.int64).T, torch.tensor([1, 1, -1])
    assert is_bandlimited(lambda x: 5 * x, gradients, group="Z")
    assert is_bandlimited(lambda x: x * flip, gradients, group="Z/2")
    assert not is_bandlimited(lambda x: x * flip, gradients, group="Z/3")
    uneven = torch.tensor(np.diag([1, 2]))
    assert is_bandlimited(lambda x: x.flip(0), uneven.double())
    assert not is_bandlimited(lambda x: x.flip(0), uneven, group="Z")


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="low <= high"):
        band_pass(torch.ones(5), reference(), high=1, low=2)
    with pytest.raises(ValueError, match="band is on 3 cells"):
        learn_band(torch.ones(5), reference(), spectrum(hollow()))
    with pytest.raises(ValueError, match="keep the shape"):
        is_bandlimited(lambda x: x[1:], spectrum(hollow()))
