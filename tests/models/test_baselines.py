import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gtsp.data import Flows
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models import (
    CurlFree,
    DivergenceFree,
    EdgeMean,
    LinearInterpolation,
    LineGraph,
    TimeOfDay,
    simple_methods,
)
from torch_gtsp.topology import CellComplex

NAN = float("nan")
PATH = torch.tensor([[0, 1], [1, 2]])
METHODS = EdgeMean, LinearInterpolation, TimeOfDay, DivergenceFree, CurlFree, LineGraph


def boundary(flows):
    return CellComplex.from_edge_index(flows.edge_index).boundary(1, dtype=torch.float64).to_dense()


def with_gaps(flows, share=0.3):
    return flows.hide(torch.rand(len(flows.value)) < share)


def test_an_edge_never_seen_takes_the_mean_of_the_step_and_then_of_all():
    flows = Flows.from_matrix(torch.tensor([[1, NAN], [NAN, NAN], [5, NAN]]), PATH)
    assert EdgeMean().predict(flows).mean.tolist() == [3, 1, 3, 3, 3, 5]


def test_interpolation_follows_each_edges_own_clock():
    edge, time = torch.randint(2, (200,)), torch.rand(200, dtype=torch.float64)
    flows = with_gaps(Flows(("a", "b", "c"), PATH, edge, torch.randn(200).double(), time), 0.7)
    found = LinearInterpolation().predict(flows).mean
    for own in (edge == 0, edge == 1):
        times, order = time[own & flows.observed].sort()
        expected = np.interp(time[own], times, flows.value[own & flows.observed][order])
        np.testing.assert_allclose(found[own], expected)


def test_time_of_day_restores_a_daily_wave():
    values = torch.randn(24, 2).repeat(3, 1)
    truth = Flows.from_matrix(values, PATH, 1800 + 3600 * torch.arange(72), dated=True)
    flows = truth.hide(truth.grid.step // 24 == 1)
    torch.testing.assert_close(TimeOfDay().predict(flows).mean, truth.value)


def test_curl_free_restores_edges_of_a_gradient_that_are_never_seen():
    ends = torch.combinations(torch.arange(6)).T
    potential = torch.randn(20, 6, dtype=torch.float64)
    truth = Flows.from_matrix(potential[:, ends[1]] - potential[:, ends[0]], ends)
    torch.testing.assert_close(
        CurlFree().predict(truth.hide(truth.edge % 3 == 0)).mean, truth.value
    )


def test_divergence_free_restores_a_conserved_flow():
    truth = synthetic(steps=20, edges=60, gradient=0, noise=0)
    found = DivergenceFree(ridge=1e-6).predict(truth.hide(truth.edge % 11 == 0)).mean
    torch.testing.assert_close(found, truth.value, atol=2e-3, rtol=0)


def test_the_line_graph_agrees_with_a_dense_solve():
    flows = with_gaps(synthetic(steps=5, edges=30))
    touching = boundary(flows).abs().T @ boundary(flows).abs()
    laplacian = touching.sum(1).diag() - touching
    found = LineGraph().predict(flows).mean.view(5, 30)
    for z, estimate in zip(flows.matrix(), found, strict=True):
        gaps = z.isnan()
        expected = torch.linalg.solve(laplacian[gaps][:, gaps], -(laplacian @ z.nan_to_num())[gaps])
        torch.testing.assert_close(estimate[gaps], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 999), steps=st.integers(1, 4), share=st.sampled_from([0.3, 0.8, 1.0]))
def test_estimates_are_finite_and_scale_with_the_flows(method, seed, steps, share):
    torch.manual_seed(seed)
    ends, times = torch.randint(6, (2, 7)), 40_000 * torch.arange(steps)  # loops and twins too
    flows = with_gaps(Flows.from_matrix(torch.randn(steps, 7), ends, times, dated=True), share)
    found = method().predict(flows).mean
    assert found.isfinite().all()
    scaled = method().predict(flows.with_values(flows.value * 2.0**200)).mean
    torch.testing.assert_close(scaled / 2.0**200, found)


def test_a_hub_costs_only_its_degree():
    spokes = 100_000
    ends = torch.stack([torch.zeros(spokes, dtype=torch.long), torch.arange(1, spokes + 1)])
    flows = with_gaps(Flows.from_matrix(torch.ones(spokes), ends))
    assert all(m.predict(flows).mean.isfinite().all() for m in simple_methods(flows).values())


def test_only_methods_that_apply_are_offered():
    names = [set(simple_methods(synthetic(steps, edges=4))) for steps in (0, 12, 48)]
    assert names[1] - names[0] == {"linear interpolation"}
    assert names[2] - names[1] == {"time of day"}
