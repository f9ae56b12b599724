import errno
import inspect
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_gtsp as gtsp
from torch_gtsp import models
from torch_gtsp.cli import main
from torch_gtsp.data import Flows, InputError
from torch_gtsp.training import fit, load


@pytest.fixture
def trained(flows):
    model = fit(flows, model="filter_net", **{"model.steps": 4, "model.blocks": 2})
    model.save("model.ckpt")
    return model


def edit(**changes):
    torch.save({**torch.load("model.ckpt", weights_only=True), **changes}, "model.ckpt")


def part(flows, edges, sign=1.0):
    """Some of the edges, in the given order and with the nodes numbered backwards."""
    last = len(flows.nodes) - 1
    values, ends = sign * flows.matrix()[:, edges], last - flows.edge_index[:, edges]
    ends = torch.where(torch.as_tensor(sign) < 0, ends.flip(0), ends)
    return Flows.from_matrix(values, ends, flows.grid.times, nodes=flows.nodes[::-1], dated=True)


def test_a_restored_model_predicts_the_same(trained, flows):
    assert torch.load("model.ckpt", weights_only=True)["version"] == 3
    assert torch.equal(load("model.ckpt", flows).predict(flows).mean, trained.predict(flows).mean)


def test_edges_are_matched_by_name_and_direction(trained, flows):
    order, sign = torch.randperm(12), torch.tensor([1.0, -1.0]).repeat(6)
    other = part(flows, order, sign)
    found = load("model.ckpt", other).predict(other).mean.view(-1, 12)
    torch.testing.assert_close(found, sign * trained.predict(flows).mean.view(-1, 12)[:, order])


def test_edges_that_the_table_lacks_are_never_observed(trained, flows):
    other = part(flows, torch.arange(10))
    expected = trained.predict(flows.hide(flows.edge >= 10)).mean.view(-1, 12)[:, :10]
    torch.testing.assert_close(load("model.ckpt", other).predict(other).mean, expected.flatten())


def test_a_mismatch_is_explained(trained, flows):
    renamed = replace(flows, nodes=("[new]", *flows.nodes[1:]))
    with pytest.raises(InputError, match=r"not trained on: \[new\]->1.*lacks the model's 0->1"):
        load("model.ckpt", renamed)
    with pytest.raises(InputError, match="with dates, but this one has no times"):
        load("model.ckpt", Flows.from_matrix(torch.ones(12), flows.edge_index))


def test_one_way_traffic_is_not_turned_round(flows):
    traffic = flows.with_values(flows.value.abs())
    fit(traffic, model="linear").save("model.ckpt")
    with pytest.raises(InputError, match="can't be turned round"):
        load("model.ckpt", replace(traffic, edge_index=flows.edge_index.flip(0)))


def test_a_users_model_has_to_be_named_again(own, flows):
    trained = fit(flows, config_dir=own, model="smoother", trainer={"steps": 2})
    trained.save("model.ckpt")
    with pytest.raises(InputError, match="with model="):
        load("model.ckpt", flows)
    with pytest.raises(InputError, match="doesn't fit"):
        load("model.ckpt", flows, config_dir=own, model="smoother", **{"model.hidden": 3})
    restored = load("model.ckpt", flows, config_dir=own, model="smoother")
    assert torch.equal(restored.predict(flows).mean, trained.predict(flows).mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "pathlib.Path.touch", "arguments": {}}, "never runs code"),
        ({"model": "simple_methods"}, "never runs code"),
        ({"arguments": {"channels": {"_target_": "builtins.int"}}}, "must be a whole number"),
        ({"arguments": {"channels": "${oc.env:HOME}"}}, r"but is '\$\{oc.env:HOME\}'"),
        ({"arguments": {"_target_": "builtins.dict"}}, "unexpected keyword"),
        ({"unit": Path("an object")}, "more than tensors"),
        ({"version": 4}, "Upgrade"),
        ({"format": "other"}, "not a torch_gtsp model"),
        ({"layout": {}}, "damaged"),
        ({"signal": "other"}, "damaged"),
        ({"state_dict": {}}, "doesn't fit"),
    ],
)
def test_a_checkpoint_is_only_data(flows, changes, message):
    fit(flows, model="filter_net", trainer={"steps": 0}).save("model.ckpt")
    edit(**changes)
    with pytest.raises(InputError, match=message):
        load("model.ckpt", flows)


def test_a_cut_file_is_explained(trained, flows):
    path = Path("model.ckpt")
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(InputError, match="damaged"):
        load(path, flows)


def test_a_full_disk_leaves_the_earlier_checkpoint(trained, tmp_path, monkeypatch):
    def fill_up(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    earlier = Path("model.ckpt").read_bytes()
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(InputError, match="No space left"):
        trained.save("model.ckpt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.DivergenceFree(np.float64(3)),
        lambda: models.FilterNet(("polynomial",), blocks=1, steps=2),
        lambda: models.HodgePrior(rank=2),
    ],
)
def test_our_models_are_restored_however_they_were_made(flows, make):
    flows = replace(flows, nodes=tuple(np.array(flows.nodes)))
    trained = fit(flows, make(), trainer={"steps": 2})
    trained.save("model.ckpt")
    assert torch.equal(load("model.ckpt", flows).predict(flows).mean, trained.predict(flows).mean)


def test_a_wrapped_network_keeps_its_window(flows):
    class Network(torch.nn.Linear):
        def forward(self, x, X):
            return super().forward(x)

    fit(flows, models.NetworkImputer(Network(2, 1), steps=0, window=8)).save("model.ckpt")
    assert load("model.ckpt", flows, model=Network(2, 1)).model.window == 8


def test_a_ratio_that_is_turned_round_is_inverted():
    rates = Flows.from_matrix([[2], [None], [8]], [[0], [1]])
    fit(rates, "linear", signal="ratio").save("model.ckpt")
    inverse = Flows.from_matrix([[1 / 2], [None], [1 / 8]], [[1], [0]])
    assert load("model.ckpt", inverse).predict(inverse).mean[1] == pytest.approx(1 / 4)


def test_an_interval_follows_its_edge_when_a_ratio_is_turned_round():
    class Skewed(models.EdgeMean):
        def predict(self, flows, *, std=False):
            mean = super().predict(flows).mean
            return models.Estimate(mean, 0 * mean + 1, mean - np.log(2), mean + np.log(8))

    trained = fit(Flows.from_matrix([[2], [None], [8]], [[0], [1]]), Skewed(), signal="ratio")
    found = trained.predict(Flows.from_matrix([[1 / 2], [None], [1 / 8]], [[1], [0]]), std=True)
    assert found.lower.tolist() == pytest.approx([1 / 2, 1 / 32, 1 / 8])
    assert found.upper.tolist() == pytest.approx([1 / 2, 1 / 2, 1 / 8])


def test_a_model_keeps_every_argument_of_its_class():
    exported = [getattr(gtsp.models, n) for n in gtsp.models.__all__ if not n.endswith("Imputer")]
    kinds = [k for k in exported if isinstance(k, type) and issubclass(k, gtsp.models.Imputer)]
    assert len(kinds) >= 9
    for kind in kinds:
        assert kind().arguments.keys() == inspect.signature(kind).parameters.keys()


def test_keeping_the_model_changes_no_filled_value(tmp_path):
    source = Path(__file__).parents[1] / "promises" / "checkpoints" / "mains.csv"
    plain, kept, again, model = (tmp_path / name for name in ("a.csv", "b.csv", "c.csv", "m.ckpt"))
    command = ["impute", str(source), "-o"]
    assert main([*command, str(plain), "trainer.steps=30"]) == 0
    assert main([*command, str(kept), "trainer.steps=30", f"--save-checkpoint={model}"]) == 0
    assert main([*command, str(again), f"--checkpoint={model}"]) == 0
    assert plain.read_text() == kept.read_text() == again.read_text()
    # The regressions can't work on so few readings, so the process that was fitted after them does.
    flows = gtsp.data.tables.read_table(plain).flows
    hidden = gtsp.data.masks.points(flows, 0.8, generator=torch.Generator().manual_seed(0))
    sparse = flows.hide(hidden)
    ours, simple = (
        (trained.predict(sparse).mean - flows.value).square().mean()
        for trained in (gtsp.training.load(model, sparse), gtsp.training.fit(sparse, "linear"))
    )
    assert ours < 0.7 * simple
