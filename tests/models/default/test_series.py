import math

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex
from torch_gtsp.data import Flows
from torch_gtsp.data.flows import DAY
from torch_gtsp.models.default.temporal import posterior, process
from torch_gtsp.models.default.temporal.clock import Series, find_periods
from torch_gtsp.models.default.temporal.kernels import FAST
from torch_gtsp.models.default.temporal.likelihood import gaussian_nll, outer_products
from torch_gtsp.models.default.temporal.mixing import dense_filters

EDGES = torch.tensor([[0, 1, 2, 2, 3, 3], [1, 2, 0, 3, 0, 3]])


def quiet(done):
    pass


@pytest.fixture
def prior():
    """An untrained prior whose kernels die out within the table, so that FFTs are exact."""
    values = torch.randn(40, 6).cumsum(0).masked_fill(torch.rand(40, 6) < 0.4, torch.nan)
    cells = Series.of(Flows.from_matrix(values, EDGES))
    made = process.GaussianProcess(CellComplex.from_edge_index(EDGES), cells, False, 2)
    with torch.no_grad():
        made.kernels.periods[0] = 8
        made.kernels.log_length.copy_(torch.tensor([1.5, 3, 4, 5, 5]).log())
        made.kernels.harmonics.normal_()
        made.mixing.level.fill_(-0.8)
    return made.requires_grad_(False)


def by_kriging(prior):
    sources = prior.mixing.sources(torch.arange(6), None)
    filters = [torch.eye(6).double(), *dense_filters(sources, prior.mixing.scale)]
    times = prior.series.times
    kernels = prior.kernels((times[:, None] - times).abs().flatten()).T.view(-1, 40, 40)
    amplitude = prior.kernels.amplitude(times)
    covariance = posterior.NOISE_FLOOR * torch.eye(240).double()
    for term, kernel in enumerate(kernels):
        by_edges = sum(
            f * v[:, term] @ f.T for f, v in zip(filters, sources.variances, strict=True)
        )
        gain = amplitude.outer(amplitude) if term < FAST else 1
        covariance += torch.kron(by_edges, (kernel * gain).contiguous())
    scale, center = prior.mixing.scale[:, None], prior.center[:, None]
    values = ((prior.series.values - center) / scale).flatten()
    seen = values.isfinite()
    gain = torch.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    variance = (covariance - gain @ covariance[seen]).diagonal().clamp_min(0).view(6, 40)
    return center + scale * (gain @ values[seen]).view(6, 40), scale * variance.sqrt()


@pytest.mark.parametrize("dense_edges", [0, 256])
def test_the_sparse_solve_is_kriging(prior, dense_edges, monkeypatch):
    monkeypatch.setattr(posterior, "_DENSE_EDGES", dense_edges)
    hidden = prior.series.values.isnan()
    expected, deviation = by_kriging(prior)
    assert ((prior.mean(prior.series, quiet) - expected) / deviation)[hidden].abs().max() < 0.1


def test_simulated_deviations_are_those_of_kriging(prior):
    ratios = (prior.deviation(prior.series, quiet) / by_kriging(prior)[1])[
        prior.series.values.isnan()
    ]
    assert 0.9 < ratios.mean() < 1.1
    assert ratios.std() < 0.25


def test_windows_join_up(prior, monkeypatch):
    long = Series.of(Flows.from_matrix(prior.series.values.T.repeat(16, 1), EDGES))
    whole = prior.mean(long, quiet)
    monkeypatch.setattr(process, "_WINDOW_CELLS", 1)
    assert ((prior.mean(long, quiet) - whole) / prior.mixing.scale[:, None]).abs().max() < 0.2


def test_the_likelihood_and_its_gradient_are_those_of_a_normal():
    filters, variances, root, values = (
        torch.rand(*shape, dtype=torch.float64, requires_grad=True)
        for shape in [(3, 4), (4, 2), (2, 5, 5), (7,)]
    )
    row, column = torch.tensor([0, 1, 2, 0, 1, 2, 0]), torch.tensor([0, 0, 1, 2, 3, 4, 4])
    found = gaussian_nll(outer_products(filters, variances), root @ root.mT, values, row, column)
    by_edges = torch.einsum("is,sq,js->qij", filters, variances, filters)
    covariance = (by_edges[:, row][:, :, row] * (root @ root.mT)[:, column][:, :, column]).sum(0)
    normal = torch.distributions.MultivariateNormal(
        torch.zeros(7).double(), covariance + posterior.NOISE_FLOOR * torch.eye(7).double()
    )
    expected = -normal.log_prob(values) / 7 - math.log(2 * math.pi) / 2
    assert_close(found, expected)
    inputs = filters, variances, root, values
    assert_close(torch.autograd.grad(found, inputs), torch.autograd.grad(expected, inputs))


@pytest.mark.parametrize("period", [7, 12, 37.4])
def test_a_period_is_found_through_noise_and_gaps(period):
    waves = (2 * math.pi * torch.arange(600) / period + 6 * torch.rand(20, 1)).sin()
    values = (waves + 0.7 * torch.randn(20, 600)).masked_fill(torch.rand(20, 600) < 0.7, torch.nan)
    assert find_periods(values.double(), 2.0, False) == [pytest.approx(2 * period, rel=0.005)]


def test_noise_and_random_walks_have_no_period():
    for values in (torch.randn(20, 600), torch.randn(20, 600).cumsum(1)):
        values = (values - values.mean(1, True)) / values.std(1, keepdim=True)
        assert find_periods(values.double(), 1.0, False) == []


def test_weekends_keep_their_place_and_a_long_break_is_shortened():
    days = torch.tensor([0, 1, 2, 3, 4, 7, 8, 10**7, 10**7 + 1]).double()
    cells = Series.of(Flows.from_matrix(days[:, None].repeat(1, 6), EDGES, days * DAY))
    assert cells.values[0, :9].isfinite().tolist() == [True] * 5 + [False] * 2 + [True] * 2
    assert len(cells.times) < 2000
    assert_close(cells.times[cells.values[0].isfinite()], days * DAY)
