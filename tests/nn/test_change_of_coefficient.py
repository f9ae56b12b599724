import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

from torch_gtsp import groups
from torch_gtsp.nn import ChangeOfCoefficient
from torch_gtsp.testing import assert_filter

CUBICS, WAVES = groups.Polynomials(3), groups.Fourier(2)
TIMES = torch.linspace(0, 1, 7, dtype=torch.float64)


@pytest.mark.parametrize(
    ("source", "target", "options"),
    [
        ("Z", "R", {}),
        ("Z", "Z/4", {}),
        ("Z/4", "Z/2", {}),
        ("R", "C", {}),
        ("R^2", "C^3", {"learn": True}),
        (CUBICS, WAVES, {"learn": True}),
        (WAVES, WAVES, {"shift": 0.3}),
        (CUBICS, CUBICS, {"homomorphism": groups.derivative(CUBICS)}),
    ],
    ids=str,
)
def test_is_a_filter(kite, source, target, options):
    layer = ChangeOfCoefficient(source, target, **options)
    assert_filter(lambda x, X: layer(x), kite, source=source, target=target)


@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("space", [CUBICS, WAVES], ids=str)
def test_a_shift_delays_each_function(space, learn):
    x, layer = space.sample(5), ChangeOfCoefficient(space, space, shift=0.25, learn=learn)
    assert_close(space.evaluate(layer(x), TIMES), space.evaluate(x, TIMES - 0.25))


def test_a_learned_map_starts_as_the_canonical_one():
    x, layer = CUBICS.sample(2, 5).float(), ChangeOfCoefficient(CUBICS, WAVES, learn=True)
    layer.weight.data.zero_()
    layer.reset_parameters()
    assert_close(layer(x), ChangeOfCoefficient(CUBICS, WAVES)(x))


def test_a_delay_can_be_learned():
    x = WAVES.sample(20)
    layer = ChangeOfCoefficient(WAVES, WAVES, shift=0.0, learn=True)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.005)
    for _ in range(25):
        optimizer.zero_grad()
        (layer(x) - WAVES.shift(x, 0.1)).square().mean().backward()
        optimizer.step()
    assert layer.learned_shift.item() == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"shift": 0.2}])
def test_gradients(options):
    layer = ChangeOfCoefficient(CUBICS, WAVES, learn=True, **options).double()
    ((name, parameter),) = layer.named_parameters()
    inputs = CUBICS.sample(3).requires_grad_(), parameter
    assert torch.autograd.gradcheck(lambda x, p: functional_call(layer, {name: p}, x), inputs)


@pytest.mark.parametrize(
    ("source", "target", "options", "message"),
    [
        ("R", "Z", {}, "no canonical map"),
        ("Z/2", "Z", {}, "no canonical map"),
        ("Z", "Z/2", {"learn": True}, "vector space"),
        ("C", "R", {"learn": True}, "vector space"),
        ("R", "R", {"shift": 1.0}, "Only functions"),
        ("R", "R", {"homomorphism": groups.canonical("Z", "R")}, "Expected a map from R to R"),
    ],
)
def test_mistakes_are_named(source, target, options, message):
    with pytest.raises(ValueError, match=message):
        ChangeOfCoefficient(source, target, **options)
