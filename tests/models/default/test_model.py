import itertools
import math

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, hodge_decompose
from torch_gtsp.data import Flows
from torch_gtsp.models import simple_methods
from torch_gtsp.training import fit, load

GRID = torch.tensor(list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).edges)).T


def potentials_drifting(steps=120):
    time = torch.arange(steps).double()[:, None]
    nodes = (
        0.3 * torch.randn(steps, 16).cumsum(0)
        + 2 * (2 * math.pi * time / 12 + torch.randn(16)).sin()
    )
    return nodes[:, GRID[1]] - nodes[:, GRID[0]] + 0.05 * torch.randn(steps, 24)


def error(estimate, truth, hidden):
    return float(
        (estimate - truth.value)[hidden].square().sum() / truth.value[hidden].square().sum()
    )


def best_simple(truth, hidden):
    flows = truth.hide(hidden)
    return min(error(m.predict(flows).mean, truth, hidden) for m in simple_methods(flows).values())


def filled(flows, steps=60, std=False, **options):
    return fit(flows, model="hodge_prior", trainer={"steps": steps}, **options).predict(
        flows, std=std
    )


def test_it_beats_the_simple_methods_knows_its_error_and_is_stored_whole(tmp_path):
    truth = Flows.from_matrix(potentials_drifting(), GRID)
    hidden = torch.rand(len(truth.value)) < 0.6
    hidden.view(120, 24)[50:53] = True
    flows = truth.hide(hidden)
    trained = fit(flows, model="hodge_prior", trainer={"steps": 150})
    found = trained.predict(flows, std=True)
    assert error(found.mean, truth, hidden) < 0.4 * best_simple(truth, hidden)
    assert (
        0.82 < ((found.mean - truth.value).abs() < 1.645 * found.std)[hidden].double().mean() < 0.97
    )
    assert "repeating every 12" in " ".join(trained.describe())
    trained.save(tmp_path / "model.ckpt")
    assert_close(load(tmp_path / "model.ckpt", flows).predict(flows).mean, found.mean)


def test_edges_never_observed_are_recovered_exactly_from_a_gradient():
    edges = torch.tensor(list(itertools.combinations(range(8), 2))).T
    nodes = torch.randn(30, 8).double().cumsum(0)
    truth = Flows.from_matrix(nodes[:, edges[1]] - nodes[:, edges[0]], edges)
    hidden = truth.edge % 4 == 1
    assert error(filled(truth.hide(hidden), 5).mean, truth, hidden) < 1e-12


def test_a_snapshot_of_a_conserved_flow_is_filled_by_conservation():
    edges = torch.tensor(list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 9)).edges)).T
    flow = hodge_decompose(torch.randn(144).double(), CellComplex.from_edge_index(edges)).harmonic
    truth, hidden = Flows.from_matrix(flow, edges), torch.arange(144) % 9 == 0
    assert error(filled(truth.hide(hidden)).mean, truth, hidden) < 0.01


def test_counts_shared_by_cliques_come_back_exactly():
    cliques = [range(5 * i, 5 * i + 6) for i in range(20)]
    edges = torch.tensor([pair for c in cliques for pair in itertools.combinations(c, 2)]).T
    truth = Flows.from_matrix(torch.randint(1, 500, (20,)).repeat_interleave(15), edges)
    hidden = torch.rand(300) < 0.3
    found = filled(truth.hide(hidden), signal="count").mean
    assert (found == truth.value)[hidden].double().mean() > 0.95


def test_readings_on_their_own_clocks():
    edge, time = torch.arange(24).repeat(60), 100 * torch.rand(24 * 60).double()
    phases = 6 * torch.rand(16)
    value = (time / 2 + phases[GRID[1, edge]]).sin() - (time / 2 + phases[GRID[0, edge]]).sin()
    truth = Flows(tuple(map(str, range(16))), GRID, edge, value, time)
    hidden = torch.rand(len(edge)) < 0.5
    assert error(filled(truth.hide(hidden)).mean, truth, hidden) < 0.5 * best_simple(truth, hidden)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_unit_changes_only_the_unit(unit):
    values = potentials_drifting(8).abs().masked_fill(torch.rand(8, 24) < 0.3, torch.nan)
    values[:, 3] = torch.nan
    plain, scaled = (filled(Flows.from_matrix(values * u, GRID), 5, std=True) for u in (1, unit))
    assert plain.mean.min() >= 0
    assert_close(scaled.mean / unit, plain.mean, rtol=1e-3, atol=1e-3)
    assert_close(scaled.std / unit, plain.std, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("level", [0.0, 7.5])
@pytest.mark.parametrize(
    ("steps", "edges"), [(None, 2), (None, 24), (1, 24), (2, 1), (30, 1), (9, 24)]
)
def test_a_constant_flow_stays_constant_in_tables_of_any_shape(steps, edges, level):
    values = torch.full((edges,) if steps is None else (steps, edges), level)
    values.view(-1)[1::5] = torch.nan
    found = filled(Flows.from_matrix(values, GRID[:, :edges]), 3, std=True)
    assert_close(found.mean, torch.full_like(found.mean, level), rtol=1e-4, atol=1e-9)
    assert found.std.isfinite().all()


def test_a_node_cut_off_for_one_step_follows_its_neighbours_in_time():
    edges = torch.tensor(list(itertools.combinations(range(8), 2))).T
    nodes = (torch.arange(60).double()[:, None] / 10 + torch.arange(8)).sin()
    truth = Flows.from_matrix(nodes[:, edges[1]] - nodes[:, edges[0]], edges)
    hidden = torch.rand(60, 28) < 0.1
    hidden[15, :7] = True
    flows = truth.hide(hidden.flatten())
    trained = fit(flows, model="hodge_prior", trainer={"steps": 40})
    assert "100% nearest gradient" in " ".join(trained.describe())
    residuals = (trained.predict(flows).mean - truth.value).view(60, 28).abs()
    assert residuals[15].max() < 0.05
    assert residuals[:15].max() < 1e-5


def test_small_edges_are_not_drowned_by_a_large_one():
    time = torch.arange(200).double()
    wave = (2 * math.pi * time / 24).sin()
    edges = [1e6 + 1e5 * wave + 3e3 * torch.randn(200), 0.01 + 0.005 * wave, 0 * time, 10 * time]
    truth = Flows.from_matrix(torch.stack(edges, 1), [[0, 1, 2, 3], [1, 2, 3, 4]])
    flows = truth.hide(torch.rand(800) < 0.2)
    residuals = (filled(flows).mean - truth.value).view(200, 4)[5:-5].abs().amax(0)
    assert (residuals[1:] < torch.tensor([1e-3, 1e-9, 1])).all()


def test_a_table_too_small_to_check_on_is_interpolated_and_claims_no_certainty():
    flows = Flows.from_matrix([[10], [12], [None], [16], [18]], [[0], [1]])
    trained = fit(flows, trainer={"steps": 20})
    found = trained.predict(flows, std=True)
    assert found.mean[2] == pytest.approx(14)
    assert found.std[2] > 0.1
    assert "too few values" in " ".join(trained.describe())
