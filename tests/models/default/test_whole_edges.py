import itertools

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex
from torch_gtsp.data import Flows
from torch_gtsp.linalg.squares.steps import SaddlePoint
from torch_gtsp.models.default.spatial import stage
from torch_gtsp.models.default.spatial.kriging import Kriging
from torch_gtsp.training import fit, load

ONE_WAY = torch.tensor(list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).edges)).T
TWO_WAY = torch.cat([ONE_WAY, ONE_WAY.flip(0)], 1)


def kriging(ends, values, hidden, features=None):
    features = torch.zeros(len(values), 0) if features is None else features
    given = values.double().masked_fill(hidden[:, None], torch.nan)
    return Kriging(CellComplex.from_edge_index(ends), given, features)


@pytest.mark.parametrize("steps", [1, 60])
def test_the_sparse_solve_is_the_dense_gaussian_conditional(steps):
    ends = torch.cat([TWO_WAY[:, :30], torch.tensor([[2, 0], [2, 16]])], 1)
    values, hidden = 1 + torch.randn(32, steps).double(), torch.arange(32) % 4 == 2
    model = kriging(ends, values, hidden, torch.randn(32, 2))
    across = model._covariance(model.parameters)[:, ~hidden]
    expected = across @ torch.linalg.solve(across[~hidden], values[~hidden])
    assert_close(model.mean(), expected, rtol=1e-5, atol=1e-5)


def test_variances_far_apart_need_no_pivoting_which_a_large_network_cannot_afford(monkeypatch):
    monkeypatch.delattr(SaddlePoint, "pivoted")
    values, hidden = 1 + torch.randn(48, 1).double(), torch.arange(48) % 5 < 2
    model = kriging(TWO_WAY, values, hidden, torch.randn(48, 2))
    model.parameters = torch.tensor([-3, 0, -2, 8, -2, -4, -4, 0, -3, -3, -10, 4]).double()
    design = model._kernels.mul(model.parameters[:10, None, None].exp()).sum(0)
    precision = design.inverse() + model._boundary.T @ model._boundary / model.parameters[10].exp()
    rows = precision[hidden]
    expected = -torch.linalg.solve(rows[:, hidden], rows[:, ~hidden] @ values[~hidden])
    assert_close(model.mean()[hidden], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_opposite_edges_are_tied_with_the_sign_that_the_data_have(sign):
    one_way, hidden = torch.randn(24, 1), torch.arange(48) < 6
    values = torch.cat([one_way, sign * one_way]).double()
    model = kriging(TWO_WAY, values, hidden)
    assert_close(model.mean(), values, rtol=0, atol=1e-2)
    assert model.std().max() < 0.1


def test_a_small_network_uses_its_features():
    capacity, hidden = torch.randn(24, 1).double(), torch.arange(24) % 4 == 0
    assert_close(
        kriging(ONE_WAY, 5 + capacity, hidden, capacity).mean(), 5 + capacity, rtol=0.01, atol=0
    )


def test_trips_that_span_decades_are_filled_as_logarithms(monkeypatch):
    monkeypatch.setattr(stage, "_FOLDS", 4)
    ends = torch.tensor(list(itertools.product(range(8), repeat=2))).T
    size = 2 * torch.randn(2, 8)
    truth = (8 + size[0, ends[0]] + size[1, ends[1]] + 0.1 * torch.randn(64)).exp().double()
    flows = Flows.from_matrix(truth.masked_fill(torch.arange(64) % 7 == 3, torch.nan), ends)
    trained = fit(flows)
    found, hidden = trained.predict(flows, std=True), ~flows.observed
    assert (found.mean / truth).log()[hidden].abs().median() < 0.2
    assert (found.upper - found.mean > found.mean - found.lower)[hidden].all()
    said = " ".join(trained.describe())
    assert "as logarithms" in said
    assert f"on {int(flows.observed.sum())} whole edges" in said


def test_the_network_is_never_asked_for_the_edges_that_check_it(monkeypatch, tmp_path):
    monkeypatch.setattr(stage, "_NETWORK_EDGES", 20)
    lanes = torch.rand(48)
    flows = Flows.from_matrix(lanes + torch.rand(48), TWO_WAY)
    flows = flows.hide(flows.edge % 5 == 0).with_features({"lanes": lanes, "age": -lanes})
    trained = fit(flows, trainer={"steps": 2})
    edges, generator = trained.model.components[0].edges, torch.Generator().manual_seed(0)
    for fold, network in enumerate(edges.networks):
        asked = torch.stack([network.hide(flows, generator, 1) for _ in range(80)]).any(0)
        assert torch.equal(asked, flows.observed & (edges.fold != fold))
    assert edges.blend.weight("flow net") > 0
    trained.save(tmp_path / "model.ckpt")
    other = flows.with_features({"age": -lanes, "lanes": lanes})
    assert_close(
        load(tmp_path / "model.ckpt", other).predict(other).mean, trained.predict(flows).mean
    )
