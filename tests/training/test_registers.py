import numpy as np
import pandas as pd
import pytest
import torch

import torch_gtsp as gtsp
from torch_gtsp.cli import main
from torch_gtsp.data.registers import Registers
from torch_gtsp.data.tables import read_table
from torch_gtsp.training import load

EDGES = ["Roof->Home", "Home->Grid"]


@pytest.fixture
def totals():
    rng, hours = np.random.default_rng(0), np.arange(240)
    sun = np.sin((hours % 24 - 6) * np.pi / 12).clip(0) * rng.uniform(0.5, 1, 10).repeat(24)
    frame = pd.DataFrame(np.outer(sun, [6, 4]).cumsum(0) + np.array([9900, 50]), columns=EDGES)
    return frame.set_index(pd.date_range("2031-05-01", periods=240, freq="h"))


def holed(totals):
    given = totals % 10_000
    turn = int((given.iloc[:, 0].diff() < 0).argmax())
    given.iloc[turn - 10 : turn + 15, 0] = given.iloc[150:180, 1] = np.nan
    return given


def test_rises_are_filled_and_add_up_through_a_rollover(totals):
    filled, std, daily = gtsp.impute(holed(totals), std=True, totals=True)
    straight = gtsp.impute(holed(totals), model="linear")
    np.testing.assert_allclose(straight[EDGES[1]], holed(totals)[EDGES[1]].interpolate())
    for table in (filled, straight):
        assert ((table.diff() % 10_000).iloc[1:] < 7).all().all()
    misses = [((x - totals + 5000) % 10_000 - 5000).abs().max().max() for x in (filled, straight)]
    assert misses[0] < misses[1] / 3
    assert "register" in " ".join(filled.attrs["gtsp"])
    assert (std[holed(totals).notna()].fillna(0) == 0).all().all()
    assert daily["total"].sum() == pytest.approx((totals.iloc[-1] - totals.iloc[0]).sum())


def test_draws_and_forecasts_never_fall(totals):
    for drawn in gtsp.sample(holed(totals), 3, horizon=5):
        assert len(drawn) == 245
        assert ((drawn.diff().round(9) % 10_000).iloc[1:] < 30).all().all()


def test_a_checkpoint_knows_its_registers(totals):
    holed(totals).to_csv("in.csv", index_label="time")
    assert main(["impute", "in.csv", "-o", "a.csv", "--save-checkpoint", "m.ckpt"]) == 0
    expected, flows = pd.read_csv("a.csv")[EDGES].to_numpy(), read_table("in.csv").flows
    np.testing.assert_allclose(gtsp.impute("in.csv", checkpoint="m.ckpt")[EDGES], expected)
    np.testing.assert_allclose(load("m.ckpt", flows).predict(flows).mean.view(-1, 2), expected)


def test_it_can_be_turned_off_or_named(totals):
    plain = gtsp.impute(holed(totals), model="linear", registers="none")
    pd.testing.assert_frame_equal(plain, holed(totals).interpolate())
    with pytest.raises(ValueError, match="there is no Roof"):
        gtsp.impute(holed(totals), registers="Roof")


def test_ordinary_flows_are_none():
    t = torch.arange(300.0)
    series = [t, t % 24, (t / 100).sin() + 2, t + 3 * torch.randn(300), t.gt(100).float()]
    flows = gtsp.data.Flows.from_matrix(torch.stack(series, 1), [range(5), range(1, 6)])
    assert Registers.find(flows).names == []


def test_a_checkpoint_with_a_unit_in_a_name_still_matches():
    frame = pd.DataFrame({"A->B (m3/h)": [1.0, None, 5.0], "B->C (L/s)": [2.0, 3.0, 1.0]})
    flows = read_table(frame, edge_pattern="{source}->{target}").flows
    gtsp.training.fit(flows, model="linear").save("old.ckpt")
    assert gtsp.impute(frame, checkpoint="old.ckpt").iloc[1, 0] == 3
