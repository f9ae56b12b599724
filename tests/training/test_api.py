import logging
import os
import random
import signal
import warnings

import hydra
import numpy as np
import pandas as pd
import pytest
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra

import torch_gtsp
from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import EdgeMean, Estimate, HodgePrior, Imputer
from torch_gtsp.training import fit, impute, relative_squared_error

NETWORK = {"model": "filter_net", "model.steps": 4, "model.blocks": 2}
NAN = float("nan")


@pytest.fixture
def table(flows):
    frame = pd.DataFrame(flows.matrix().numpy(), columns=flows.edge_names)
    frame.insert(0, "time", pd.date_range("2024-01-01", periods=len(frame), freq="h"))
    return frame


def process_state():
    numpy = np.random.get_state()
    root = logging.getLogger()
    return (
        (random.getstate(), numpy[1].tolist(), numpy[2], torch.get_rng_state().tolist()),
        (root.level, list(root.handlers), list(warnings.filters), dict(os.environ)),
        (signal.getsignal(signal.SIGINT), torch.is_grad_enabled(), GlobalHydra.instance().hydra),
    )


def test_impute_is_quiet_and_leaves_the_caller_alone(table, tmp_path, capfd, caplog):
    given = table.copy()
    first = impute(table, **NETWORK)
    with hydra.initialize(version_base="1.3"), torch.no_grad():
        before = process_state()
        second = torch_gtsp.impute(table, **NETWORK)
        assert process_state() == before
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not list(tmp_path.iterdir())
    pd.testing.assert_frame_equal(table, given)
    pd.testing.assert_frame_equal(first, second)
    pd.testing.assert_frame_equal(first.where(table.notna()), table)
    assert first.notna().all(axis=None)
    assert "parameters" in first.attrs["gtsp"][-1]
    assert not table.attrs


def test_a_callers_hydra_schema_does_not_apply(table, monkeypatch):
    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", dict(store.repo))
    store.store(name="config", node={"theirs": 1})
    with warnings.catch_warnings(action="error"):
        assert impute(table, model="linear").notna().all(axis=None)


def test_flows_made_in_inference_mode_can_be_trained_on(flows):
    expected = fit(flows, **NETWORK).predict(flows).mean
    with torch.inference_mode():
        again = Flows.from_matrix(
            flows.matrix(), flows.edge_index.clone(), flows.grid.times.clone(), dated=True
        )
        assert torch.equal(fit(again, **NETWORK).predict(again).mean, expected)


def test_the_seed_decides_the_result(flows):
    zero, one = (fit(flows, seed=seed, **NETWORK).predict(flows).mean for seed in (0, 1))
    assert not torch.equal(zero, one)


def test_held_out_deviations_have_the_size_of_the_errors(table, truth, flows):
    filled, std = impute(table, model="linear", std=True)
    filled, std = (torch.tensor(t.iloc[:, 1:].to_numpy()).flatten() for t in (filled, std))
    assert not std[flows.observed].any()
    ratio = (filled - truth.value).norm() / std.norm()
    assert 0.6 < ratio < 1.4


def test_every_gives_a_regular_grid():
    table = pd.DataFrame(
        [("2024-01-01 00:00", "A", "B", 0.0), ("2024-01-01 01:00", "A", "B", 4.0)],
        columns=["time", "source", "target", "flow"],
    )
    assert impute(table, model="linear", every="15min")["flow"].tolist() == [0, 1, 2, 3, 4]


def test_counts_are_whole_and_never_negative():
    class Off(EdgeMean):
        def predict(self, flows, *, std=False):
            return Estimate(torch.tensor([9.0, -3.2, 2.6]))

    table = pd.DataFrame({"time": [0, 1, 2], "A->B": [1, None, None]})
    assert impute(table, model=Off(), signal="count")["A->B"].tolist() == [1, 0, 3]


@pytest.mark.parametrize("value", [1.5, -1.0])
def test_counts_that_are_not_are_refused(value):
    table = pd.DataFrame({"time": [0, 1], "A->B": [value, None]})
    with pytest.raises(InputError, match=f"A->B has {value}"):
        impute(table, signal="count")


@pytest.mark.parametrize("unit", [1e-300, 1e-9, 3.0, 1e9, 1e300])
def test_a_change_of_unit_changes_only_the_unit(flows, unit):
    scaled = flows.with_values(flows.value * unit)
    expected = fit(flows, **NETWORK).predict(flows, std=True)
    found = fit(scaled, **NETWORK).predict(scaled, std=True)
    torch.testing.assert_close(found.mean / unit, expected.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.std / unit, expected.std, atol=1e-4, rtol=0)


@pytest.mark.parametrize("settings", [NETWORK, {"trainer.steps": 3}], ids=["network", "default"])
@pytest.mark.parametrize("level", [0.0, 5.0])
@pytest.mark.parametrize(
    "pattern", [[[1], [NAN], [1]], [[1], [NAN]], [[1, NAN], [NAN, 1], [1, 1], [NAN, NAN]]]
)
def test_constant_flows_stay_constant(settings, level, pattern):
    values = level * torch.tensor(pattern)
    flows = Flows.from_matrix(values, torch.tensor([[0, 1], [1, 2]])[:, : values.shape[1]])
    estimate = fit(flows, **settings).predict(flows, std=True)
    torch.testing.assert_close(
        estimate.mean, torch.full_like(flows.value, level), atol=1e-3, rtol=0
    )
    assert estimate.std.isfinite().all()


@pytest.mark.parametrize(
    ("values", "message"), [([NAN, NAN], "every cell is empty"), ([float("inf"), NAN], "finite")]
)
def test_flows_that_cannot_be_filled_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        fit(Flows.from_matrix(torch.tensor(values), torch.tensor([[0, 1], [1, 2]])))


def test_a_model_that_leaves_gaps_is_reported(flows):
    class Idle(EdgeMean):
        def predict(self, flows, *, std=False):
            return Estimate(flows.value)

    with pytest.raises(InputError, match="Idle gave no finite value"):
        fit(flows, model=Idle()).predict(flows)


def test_a_plain_module_joins_through_one_config_file(own, flows, truth):
    trained = fit(flows, config_dir=own, model="smoother", trainer={"steps": 150})
    errors = [
        relative_squared_error(model.predict(flows).mean, truth.value)
        for model in (trained, fit(flows, model="edge_mean"))
    ]
    assert errors[0] < errors[1] / 2


def test_the_loop_takes_exactly_the_steps_and_keeps_the_types(own, flows, tmp_path):
    model = fit(flows, config_dir=own, model="level", **{"model.notes": tmp_path}).model
    (notes,) = tmp_path.iterdir()
    assert [int(line.split(";")[0]) for line in notes.read_text().splitlines()] == list(range(20))
    assert model.level.dtype == torch.float64
    assert model.unused == 1


def test_divergence_is_reported(own, flows):
    with pytest.raises(InputError, match="diverged"):
        fit(flows, config_dir=own, model="level", trainer={"learning_rate": 1e200})


@pytest.mark.parametrize("model", ["flow_net", "filter_net"])
def test_divergence_before_a_solve_is_reported(flows, model):
    with pytest.raises(InputError, match="diverged"):
        fit(flows, model, trainer={"learning_rate": 1e30, "steps": 5})


def test_an_interrupt_reaches_the_caller(own, flows, monkeypatch):
    monkeypatch.setenv("STOP_TRAINING", "SIGINT@3")
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(flows, config_dir=own, model="level")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_explained(flows):
    with pytest.raises(InputError, match="trainer=cpu"):
        fit(flows, trainer="gpu", **NETWORK)


class Mean(Imputer):
    learning_rate = 0.3

    def prepare(self, flows):
        self.level, self.values = torch.nn.Parameter(torch.zeros(())), flows.value[flows.observed]

    def loss(self, step, generator):
        return (self.level - self.values).square().mean()

    def predict(self, flows, *, std=False):
        return Estimate(self.level.expand(len(flows.value)))


ONE_GAP = Flows.from_matrix([[1], [None], [5], [9]], [[0], [1]])


def test_an_imputer_that_names_no_steps_is_trained():
    found = fit(ONE_GAP, Mean(), trainer={"steps": 150}).predict(ONE_GAP)
    assert found.mean[1] == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("predict", lambda *_, std: torch.ones(4), "return an Estimate"),
        ("predict", lambda *_, std: Estimate(torch.ones(4, 1)), r"\[4\], but gave \[4, 1\]"),
        ("predict", lambda *_, std: Estimate(torch.ones(4), np.ones(4)), "gave ndarray"),
        ("loss", lambda self, *_: self.level - self.values, r"one number, but is shape \[3\]"),
    ],
)
def test_an_imputer_that_breaks_its_contract_is_told_so(method, wrong, message):
    model = type("Wrong", (Mean,), {method: wrong, "steps": 1})()
    with pytest.raises(InputError, match=message):
        fit(ONE_GAP, model).predict(ONE_GAP)


@pytest.mark.parametrize(
    ("finish", "message"), [(torch.detach, "detached"), (lambda y: (y, y), "returned tuple")]
)
def test_a_network_that_cannot_be_trained_is_refused(finish, message):
    class Wrong(torch.nn.Linear):
        def forward(self, x, X):
            return finish(super().forward(x))

    with pytest.raises(ValueError, match=message):
        fit(ONE_GAP, Wrong(2, 1))


def test_a_class_and_an_untrained_model_are_explained():
    with pytest.raises(TypeError, match=r"such as Mean\(\)"):
        fit(ONE_GAP, Mean)
    with pytest.raises(RuntimeError, match="untrained"):
        HodgePrior().predict(ONE_GAP)


def test_ratios_multiply_along_a_path():
    rates = pd.DataFrame({"USD->EUR": [0.9, 0.8], "USD->GBP": [0.81, 0.6], "EUR->GBP": NAN})
    filled = impute(rates, signal="ratio")
    assert filled["EUR->GBP"].tolist() == pytest.approx([0.9, 0.75])
    assert filled["USD->GBP"].tolist() == [0.81, 0.6]
    with pytest.raises(InputError, match=r"positive numbers, but USD->EUR has -0\.9 at time 0"):
        impute(-rates, signal="ratio")


def test_mistaken_arguments_are_named(table):
    with pytest.raises(TypeError, match="std must be True or False"):
        impute(table, std="std.csv")
    with pytest.raises(InputError, match="chosen by name"):
        impute(table, trainer=200)
    with pytest.raises(InputError, match="diverged"):
        impute(table, model="filter_net", trainer={"steps": 10, "learning_rate": 1e9})
