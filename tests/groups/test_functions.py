import math
import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import simpson
from scipy.interpolate import BSpline
from torch.testing import assert_close

from torch_gtsp import CellComplex, hodge_decompose, hodge_learn
from torch_gtsp.groups import Fourier, Polynomials, Span, Splines, WindowedWaves

KNOTS = [1.0, 2.0, 4.5, 5.0, 7.0]
SPACES = [
    Polynomials(5, (1, 7)),
    Splines(KNOTS),
    Fourier(3, (1, 7)),
    WindowedWaves([2, 6], [0, 0.5], 1.5, (1, 7)),
    Span([lambda t: 1.0, lambda t: t, torch.log, torch.sin], (1, 7)),
]
each_space = pytest.mark.parametrize("A", SPACES, ids=repr)
GRID = torch.linspace(1, 7, 1201, dtype=torch.float64)


@each_space
def test_the_norm_and_the_integral_match_simpsons_rule(A):
    x = A.sample(3)
    values = A.evaluate(x, GRID).numpy()
    assert A.norm(x).square().numpy() == pytest.approx(simpson(values**2, x=GRID), rel=1e-7)
    assert_close(((x @ A.gram()) * x).sum(1), A.norm(x).square())
    assert A.integral(x).numpy() == pytest.approx(simpson(values, x=GRID), abs=1e-7)
    backwards = -simpson(values[:, 100:701], x=GRID[100:701])
    assert A.integral(x, 4.5, 1.5).numpy() == pytest.approx(backwards, abs=1e-7)


@each_space
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_match_differences(A, order):
    x, times = A.sample(3), GRID[3::50]
    ahead, behind = (A.evaluate(x, times + step, order - 1) for step in (1e-6, -1e-6))
    with torch.inference_mode():
        assert_close(A.evaluate(x, times, order), (ahead - behind) / 2e-6, atol=1e-5, rtol=1e-5)


@each_space
def test_each_edge_is_fitted_on_its_own_clock(A):
    x = A.sample(3)
    clocks = [1 + 6 * torch.rand(count, dtype=torch.float64) for count in (40, 55, 70)]
    readings = [A.evaluate(row, clock) for row, clock in zip(x, clocks, strict=True)]
    assert_close(A.fit(clocks, readings), x)
    times = torch.stack([clock[:40] for clock in clocks])
    values = A.evaluate(x, times)
    values[0, 3], values[1, 5] = math.nan, 1e9
    assert_close(A.fit(times, values.expand(2, -1, -1), mask=values != 1e9), x.expand(2, -1, -1))


@each_space
def test_the_decomposition_commutes_with_evaluation(A):
    X, x = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)]), A.sample(5)
    whole, sampled = hodge_decompose(x, X), hodge_decompose(A.evaluate(x, GRID[::100]), X)
    for part in ("gradient", "curl", "harmonic", "potential"):
        assert_close(A.evaluate(getattr(whole, part), GRID[::100]), getattr(sampled, part))


@pytest.mark.parametrize("A", [SPACES[0], SPACES[2]], ids=repr)
def test_polynomials_and_waves_shift_and_differentiate_exactly(A):
    x = A.sample(2)
    assert_close(A.evaluate(A.shift(x, 1.3), GRID), A.evaluate(x, GRID - 1.3))
    assert_close(A.evaluate(A.derivative(x), GRID), A.evaluate(x, GRID, 1))
    delay = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda by: A.shift(x, by), delay)


def test_a_shifted_spline_is_the_nearest_one():
    A = Splines(KNOTS)
    x = A.sample()
    gap = A.evaluate(A.shift(x, 0.7), GRID) - A.evaluate(x, GRID - 0.7)
    assert simpson(gap[:, None] * A.basis(GRID), x=GRID, axis=0) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_splines_match_scipy(degree):
    A, lower = Splines(KNOTS, degree=degree), Splines(KNOTS, degree=degree - 1)
    x, times = A.sample(), np.linspace(0, 8, 33)
    spline = BSpline([1.0] * degree + KNOTS + [7.0] * degree, x.numpy(), degree)
    for order in range(degree + 2):
        assert A.evaluate(x, times, order).numpy() == pytest.approx(spline(times, order))
    assert lower.evaluate(A.derivative(x, lower), times).numpy() == pytest.approx(spline(times, 1))


def test_the_curvature_norm():
    A = Splines(KNOTS, norm="curvature")
    line, parabola = A.norm(A.fit(GRID, torch.stack([3 * GRID - 1, GRID**2])))
    assert (line, parabola) == pytest.approx((0, math.sqrt(4 * 6)), abs=1e-9)


def test_too_few_samples_give_the_least_norm_or_the_least_bend():
    A, values = Splines(KNOTS), torch.tensor([[2.0, 6.0], [math.nan] * 2], dtype=torch.float64)
    least, straight = A.fit([2, 6], values), A.fit([2, 6], values, roughness=1.0)
    assert_close(A.evaluate(least, [2, 6]), values.nan_to_num())
    assert A.norm(least[0]) < A.norm(straight[0])
    assert_close(A.evaluate(straight[0], GRID), GRID)


def test_gaps_dont_reach_the_gradient():
    values = torch.tensor([1.0, math.nan, 2.0, 4.0], requires_grad=True)
    fitted = Polynomials(1).fit([0, 0.2, 0.5, 1], values)
    fitted.sum().backward()
    assert fitted.dtype == torch.float32
    assert values.grad.isfinite().all()


def test_bases_are_well_conditioned_on_unix_times():
    A = Polynomials(30, (1.7e9, 1.7e9 + 86400))
    assert_close(A.gram(), torch.eye(31, dtype=torch.float64))


def test_frequency_zero_has_no_sine():
    A = WindowedWaves([0, 50], [0, 1 / 45, 1 / 5], 20)
    assert A.dim == 10
    assert torch.linalg.matrix_rank(A.gram()) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Polynomials(2, (1, 1)), "run forwards"),
        (lambda: Splines([0, 2, 1]), "increasing knots"),
        (lambda: Span([torch.sin, lambda t: 2 * t.sin()]), "span 1 dimensions"),
        (lambda: Polynomials(2).evaluate(torch.ones(5, 4), 0.5), r"takes 3 numbers.*\[5, 4\]"),
        (lambda: Polynomials(2).evaluate(torch.ones(5, 3), torch.ones(4, 2)), "4 clocks"),
        (lambda: Polynomials(2).fit([0, 1], torch.ones(5, 3)), "one time for each sample"),
        (lambda: Polynomials(2).fit([[0, 1], [0]], [[1.0], [1, 2]]), "2 times, but 1 values"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", [Polynomials, Fourier])
def test_samples_that_miss_the_interval_are_warned_of(kind):
    hours, X = torch.arange(24.0), CellComplex.from_simplices([(0, 1)])
    with pytest.warns(UserWarning, match="from 0 to 23"):
        kind(2).fit(hours, hours)
    with pytest.warns(UserWarning, match="from 0 to 23"):
        hodge_learn(hours[None], X, group=kind(2), times=hours)
    with warnings.catch_warnings(action="error"):
        kind(2, (0, 24)).fit(hours, hours)
        Fourier(2, (0, 6)).fit(hours, hours)
