import math

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp.data import Flows
from torch_gtsp.models import HodgePrior
from torch_gtsp.models.default.temporal import chain, regression
from torch_gtsp.models.default.temporal.clock import adjacent_mean
from torch_gtsp.models.default.temporal.kernels import TERMS, TimeKernels


def ring(count):
    return torch.stack([torch.arange(count), (torch.arange(count) + 1) % count])


def drift(steps, count):
    walk = torch.randn(steps, count, dtype=torch.float64).cumsum(0)
    return (walk - walk.mean(0)) / walk.std(0)


def outages(steps, count, length=10, share=0.1):
    """Runs on one edge in three at a time, so that no step loses most of its edges."""
    turn = (torch.arange(steps // length)[:, None] + torch.arange(count)) % 3 == 0
    return (turn & (torch.rand(turn.shape) < 3 * share)).repeat_interleave(length, 0)


def filled(values, hidden):
    """The estimate of the hidden cells, by a model that takes no optimiser step."""
    flows = Flows.from_matrix(values.masked_fill(hidden, torch.nan), ring(values.shape[1]))
    model = HodgePrior(trust="all")
    model.transductive = True
    model.prepare(flows)
    assert model.steps == 0
    model.finish()
    found = model.predict(flows, std=True)
    return [x.view_as(values)[hidden] for x in (found.mean, found.lower, found.upper)]


def test_one_regression_is_kriging_without_the_edges_own_inputs():
    steps, edges, edge = 30, 4, 1
    values, missing = drift(steps, edges).T, torch.rand(edges, steps) < 0.3
    inputs, step = torch.cat([values, adjacent_mean(values)]), torch.arange(steps)
    lags, adjacent = (step[:, None] - step).abs(), torch.zeros(edges, edges, dtype=torch.bool)
    kernels = TimeKernels(1.0, steps, [6.0])(step.double()).detach()
    weights = torch.tensor([1, 2, 1, 0.5, 0.5, 0, 100, 3, 0.5]).double()
    block = regression.Block(inputs, 0 * inputs, missing, adjacent, lags)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regression, "_RELEVANCE", 0.0)
        (mean,), (variance,), _ = regression.regress(block, [edge], kernels, weights)

    slopes = weights[TERMS:].repeat_interleave(edges) * (torch.arange(2 * edges) % edges != edge)
    covariance = (kernels @ weights[:TERMS])[lags] + inputs.T * slopes @ inputs
    gaps, known = missing[edge], values[edge, ~missing[edge]]
    inverse, across = covariance[~gaps][:, ~gaps].inverse(), covariance[gaps][:, ~gaps]
    left = covariance.diagonal()[gaps] - (across @ inverse * across).sum(1)
    assert_close(mean[gaps], across @ inverse @ known)
    assert_close(variance[gaps], left * (known @ inverse @ known) / len(known))


def test_two_equal_edges_that_are_both_out_rest_on_the_others():
    values = torch.randn(200, 9, dtype=torch.float64)
    values[:, 4:8] += 3 * values[:, :4]
    values[:, 0] = values[:, 1] = values[:, 2] + values[:, 3]
    hidden = outages(200, 9)
    hidden[50:80] = torch.arange(9) < 2
    found = values.masked_scatter(hidden, filled(values, hidden)[0])
    assert (found - values)[50:80, :2].abs().mean() < 0.1 * values[:, 0].std()


def test_a_table_in_parts_is_filled_nearly_as_well_even_where_an_edge_is_out_for_a_whole_part(
    monkeypatch,
):
    values = drift(300, 3) @ torch.randn(3, 24).double() + 0.05 * torch.randn(300, 24)
    hidden = outages(300, 24)
    hidden[:160, 5] = True
    whole = (filled(values, hidden)[0] - values[hidden]).square().mean()
    sizes = {"STEPS": 150, "STEP_MARGIN": 5, "FAR_STEPS": 60, "EDGES": 18, "EDGE_MARGIN": 3}
    for name, size in sizes.items():
        monkeypatch.setattr(chain, f"_{name}", size)
    assert (filled(values, hidden)[0] - values[hidden]).square().mean() < 2 * whole


def test_skewed_values_are_transformed_and_get_intervals_that_lean(monkeypatch):
    wave = (2 * math.pi * torch.arange(400) / 25).sin()[:, None]
    values = (wave + 0.8 * torch.randn(400, 1) + 0.3 * torch.randn(400, 12)).exp().double()
    hidden = outages(400, 12)
    truth, (mean, lower, upper) = values[hidden], filled(values, hidden)
    assert 0.82 < ((lower <= truth) & (truth <= upper)).double().mean() < 0.96
    assert ((upper - mean) / (mean - lower)).median() > 1.2
    large = mean > mean.median()
    assert (upper - lower)[large].median() > 2 * (upper - lower)[~large].median()
    monkeypatch.setattr(chain, "_POWERS", ())
    assert (mean - truth).abs().mean() < 0.97 * (filled(values, hidden)[0] - truth).abs().mean()
