import pytest
import torch

from tests.hodge.oracles import random_complex, reference
from torch_gtsp.hodge import PriorMean, learn_filter

pytestmark = pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")

X = random_complex(2)
L = X.laplacian(1, dtype=torch.float64).to_dense()
FAMILY = [torch.eye(len(L)), L, L @ L]


def gradients(*shape):
    return X.adjoint(1, torch.randn(*shape, dtype=torch.float64))


@pytest.mark.parametrize("p", [1, 2])
def test_coefficients_and_signals_are_recovered_through_gaps(p):
    x, a = gradients(2, X.shape[0], 1), torch.tensor([2.0, -0.5, 0.1], dtype=torch.float64)
    z = sum(c * F.double() @ x for c, F in zip(a, FAMILY, strict=True))
    source = x.masked_fill(torch.rand(x.shape) < 0.4, torch.nan)
    fit = learn_filter(z, X, FAMILY, source=source, mask=torch.rand(x.shape) > 0.4, p=p)
    for found, truth in ((fit.coefficients, a), (fit.signal, x), (fit.filtered, z)):
        torch.testing.assert_close(found, truth, atol=1e-6, rtol=0)


def test_with_noise_no_nearby_filter_is_better():
    x = gradients(X.shape[0])
    z = x + 0.3 * L @ x + 0.2 * torch.randn_like(x)
    options = {"regularizer": PriorMean(mean=x, strength=3.0), "fidelity": 1.0}
    fit = learn_filter(z, X, FAMILY[:2], **options)
    assert fit.coefficients.tolist() == pytest.approx([1, 0.3], abs=0.05)
    for step in (-0.003, 0.003):
        fixed = FAMILY[0] + (fit.coefficients[1] + step) * L
        assert learn_filter(z, X, [fixed], **options).objective > fit.objective


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="at least one filter"):
        learn_filter(torch.ones(5), reference(), [])
    with pytest.raises(ValueError, match="filter 1 is"):
        learn_filter(torch.ones(5), reference(), [torch.eye(5), torch.eye(4)])
