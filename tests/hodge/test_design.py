import pytest
import torch
from torch.autograd import gradcheck

from tests.hodge.oracles import random_complex, reference
from torch_gtsp import CellComplex
from torch_gtsp.hodge import design_filter, spectrum


@pytest.mark.parametrize("k", [0, 1, 2])
def test_the_filter_has_the_wanted_response(k):
    X = random_complex(2, weighted=True)
    found, x = spectrum(X, k), torch.randn(2, X.shape[k], 3, dtype=torch.float64)
    heat, wanted = design_filter(lambda v: (-v / 4).exp(), 24, X, k), (-found.values / 4).exp()
    assert found.values[-1] <= heat.bound * (1 + 1e-12) <= 2.1 * found.values[-1]
    assert heat.error < 1e-9
    torch.testing.assert_close(heat.response(found.values), wanted)
    torch.testing.assert_close(heat(x), found.inverse(wanted[:, None] * found.transform(x)))


def test_damping_stops_a_step_from_ringing():
    plain, damped = (design_filter(lambda v: v < 2, 30, reference(), damped=d) for d in (0, 1))
    grid = torch.linspace(0, plain.bound, 500, dtype=torch.float64)
    assert plain.response(grid).max() > 1.05
    assert damped.response(grid)[[0, -1]].tolist() == pytest.approx([1, 0], abs=0.01)
    assert 0 <= damped.response(grid).min() <= damped.response(grid).max() <= 1


def test_gradients_reach_the_signal_and_the_response():
    def filtered(x, rate):
        return design_filter(lambda v: 1 / (1 + rate * v), 4, reference())(x)

    inputs = [x.double().requires_grad_() for x in (torch.randn(5), torch.tensor(0.5))]
    assert gradcheck(filtered, inputs, fast_mode=True)


def test_a_laplacian_of_zero():
    X = CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 2)
    torch.testing.assert_close(design_filter(torch.cos, 8, X, 0)(torch.ones(2)), torch.ones(2))


def test_a_response_must_be_finite():
    with pytest.raises(ValueError, match="finite"):
        design_filter(lambda v: (v - 1).log(), 3, reference())
