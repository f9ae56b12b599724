from dataclasses import replace

import networkx as nx
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch

from torch_gtsp import CellComplex
from torch_gtsp.data import Flows
from torch_gtsp.models import FlowNet, simple_methods
from torch_gtsp.models.batched import Windows
from torch_gtsp.models.flow_net import model as flow_net
from torch_gtsp.models.flow_net.graph import Adjacency, patch
from torch_gtsp.training import fit, load


def grid(side):
    return torch.tensor(
        list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges)
    ).T


def town(side, unit=1.0):
    """Traffic that follows a road's lanes and its kind, and is not conserved."""
    ends = grid(side)
    lanes, fast = 1 + 3 * torch.rand(ends.shape[1]), torch.rand(ends.shape[1]) < 0.5
    features = {"lanes": lanes, "kind": ["fast" if road else "slow" for road in fast]}
    return Flows.from_matrix(unit * (lanes + 3 * fast), ends, edge_features=features)


def gappy(flows):
    return flows.hide(flows.edge % 3 == 0)


def untrained(flows):
    """A model in which every weight takes part."""
    model = FlowNet(4, 2)
    model.prepare(flows)
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return model.double().requires_grad_(False)


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    return fit([town(7), town(8, 100)], FlowNet(8, 1, steps=60, learning_rate=0.05))


def test_it_fills_a_graph_that_it_never_saw_from_the_features(trained):
    truth = town(6, 1e-3)
    given = gappy(truth)

    def error(method):
        return (method.predict(given).mean - truth.value)[~given.observed].square().mean()

    assert error(trained) < 0.3 * min(map(error, simple_methods(given).values()))


def test_a_checkpoint_finds_the_features_by_name(trained, tmp_path):
    given = gappy(town(4))
    trained.save(tmp_path / "model.ckpt")
    columns = {"age": torch.rand(24), **dict(reversed(list(given.edge_features.items())))}
    other = given.with_features(columns)
    restored = load(tmp_path / "model.ckpt", other)
    assert_close(restored.predict(other).mean, trained.predict(given).mean)
    assert restored.predict(given.with_features({"kind": columns["kind"]})).mean.isfinite().all()
    assert "lacks lanes" in restored.describe()[-1]


def test_signed_flows_turn_with_their_edges_in_any_order():
    ends = torch.cat([grid(4), grid(4)[:, :3].flip(0), torch.tensor([[5], [5]])], 1)
    size, people = torch.rand(28), {"people": torch.rand(16)}
    flows = gappy(Flows.from_matrix(torch.randn(28), ends).with_features({"size": size}, people))
    model, turned, order = untrained(flows), torch.rand(28) < 0.5, torch.randperm(28)
    sign = 1 - 2 * turned
    other = replace(
        flows,
        edge_index=ends.flip(0).where(turned, ends)[:, order],
        value=(sign * flows.value)[order],
        edge_features={"size": size[order]},
    )
    before, after = model.predict(flows, std=True), model.predict(other, std=True)
    assert_close(after.mean, (sign * before.mean)[order], rtol=1e-5, atol=1e-5)
    assert_close(after.std, before.std[order], rtol=1e-5, atol=1e-5)


def test_a_batch_equals_its_members():
    graphs = gappy(town(3)), gappy(Flows.from_matrix(50 * torch.randn(24), grid(4)))
    model = untrained(graphs[0])
    members = [Windows(flows, model).at(0) for flows in graphs]
    alone = torch.cat([model(Batch.from_data_list([member])) for member in members])
    assert_close(model(Batch.from_data_list(members)), alone, rtol=1e-5, atol=1e-5)


def test_a_series_is_filled_the_same_in_parts_and_trains_on_patches(monkeypatch):
    values = torch.rand(5, 40).masked_fill(torch.rand(5, 40) < 0.3, torch.nan)
    values[2] = torch.nan
    flows = Flows.from_matrix(values, grid(5))
    model = untrained(flows)
    whole = model.predict(flows).mean
    monkeypatch.setattr(flow_net, "_CELLS_AT_ONCE", 50)
    assert_close(model.predict(flows).mean, whole)
    monkeypatch.setattr(flow_net, "_PATCH", 20)
    model.requires_grad_().loss(0, torch.Generator().manual_seed(0)).backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_pairs_are_the_edges_that_touch_away_from_hubs():
    ends = torch.cat([grid(3), torch.stack([torch.full((20,), 9), 10 + torch.arange(20)])], 1)
    pairs = Adjacency.of(CellComplex.from_edge_index(ends)).pairs
    found = {frozenset(map(tuple, ends.T[pair].tolist())) for pair in pairs.T}
    touching = nx.line_graph(nx.Graph(grid(3).T.tolist())).edges
    assert found == {frozenset(tuple(sorted(edge)) for edge in pair) for pair in touching}


def test_a_patch_knows_which_nodes_have_all_their_edges():
    X = CellComplex.from_edge_index(grid(6))
    part, edges, interior = patch(X, 30, 20)
    degrees = X.edge_index.flatten().bincount()[X.edge_index[:, edges].unique()]
    assert (part.num_edges, 30 in edges, interior.any()) == (20, True, True)
    assert torch.equal(interior, part.edge_index.flatten().bincount() == degrees)


@pytest.mark.parametrize("wrong", [{"rounds": 0}, {"hidden_share": 1}, {"weight_decay": -1}])
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        FlowNet(**wrong)
