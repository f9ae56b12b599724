import pickle

import pytest
import torch

from torch_gtsp.groups import Homomorphism, LinearMap, Polynomials, canonical, derivative


@pytest.mark.parametrize(
    ("source", "target", "reason"),
    [
        ("Z/2", "Z", "2 times any element"),
        ("Z/2", "R", "2 times any element"),
        ("Z/2", "Z/3", "only the zero map"),
        ("R", "Z", "Rounding isn't additive"),
        ("R/Z", "R", "half turns"),
        ("Z/4", "Z/6", "send 1 to 3"),
        ("C", "R", "Choose one"),
        ("Z + Z/2", "Z^2", "2 times any element"),
    ],
)
def test_a_missing_map_is_refused_with_the_reason(source, target, reason):
    with pytest.raises(ValueError, match=reason):
        canonical(source, target)


@pytest.mark.parametrize(
    ("source", "target", "function"),
    [
        ("Z/2", "Z", torch.clone),
        (f"Z/{10**9}", "Z", torch.clone),
        ("R", "Z", lambda a: a.round().long()),
        ("R", "R", lambda a: a + 1),
        ("R^2", "R^2", torch.relu),
    ],
)
def test_a_function_that_isnt_additive_is_refused(source, target, function):
    with pytest.raises(ValueError, match=r"isn't additive: for a = .* f\(a \+ b\) is"):
        Homomorphism(source, target, function)


def test_a_matrix_must_respect_orders():
    assert LinearMap("Z/2", "Z/4", 2)(torch.tensor([1])).tolist() == [2]
    for source, target in (("Z/2", "Z/4"), ("Z/2", "Z"), ("Z/2", "R"), ("R", "Z")):
        with pytest.raises(ValueError, match="additive"):
            LinearMap(source, target, 1)
    with pytest.raises(ValueError, match=r"shape \[2, 3\], but got \[3, 2\]"):
        LinearMap("R^3", "R^2", torch.ones(3, 2))
    with pytest.raises(OverflowError):
        LinearMap("Z", "Z", 4)(torch.tensor([2**62]))


def test_maps_compose_from_right_to_left():
    f = canonical("Z/6", "Z/3") @ LinearMap("Z^2", "Z/6", [[1, 2]])
    assert pickle.loads(pickle.dumps(f))(torch.tensor([[3, 1], [0, 5]])).tolist() == [2, 1]
    with pytest.raises(ValueError, match="takes Z, but the first gives Z/3"):
        canonical("Z", "R") @ f


def test_a_number_becomes_a_constant_function():
    A = Polynomials(2, (3, 7))
    x = canonical("R", A)(torch.tensor([2.0, -1.0]))
    torch.testing.assert_close(A.evaluate(x, 4.0), torch.tensor([2.0, -1.0]))
    torch.testing.assert_close(derivative(A)(x), torch.zeros(2, 3))


def test_gradients_reach_a_matrix():
    matrix, x = torch.randn(2, 3, dtype=torch.float64), torch.randn(4, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda m: LinearMap("R^3", "R^2", m)(x), matrix.requires_grad_()
    )
