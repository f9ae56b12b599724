"""Draws, totals, forecasts, new rows and scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import torch_gtsp as gtsp
from torch_gtsp.cli import main
from torch_gtsp.models import HodgePrior
from torch_gtsp.sklearn import FlowImputer


def mains(steps=480, seed=0, zone=None, start="2031-03-20"):
    """A trunk and its branches, whose demands follow the day and drift."""
    rng, day = np.random.default_rng(seed), np.sin(np.arange(steps) * np.pi / 12)
    drift = pd.DataFrame(rng.normal(size=(steps, 12))).ewm(alpha=0.15).mean().to_numpy()
    demands = 20 + np.outer(day, rng.uniform(1, 4, 12)) + 5 * drift
    frame = pd.DataFrame(demands, columns=[f"T->{n}" for n in range(12)])
    frame["S->T"] = frame.sum(axis=1)
    return frame.set_index(pd.date_range(start, periods=steps, freq="h", tz=zone))


def holed(frame, share=0.25):
    out = np.random.default_rng(1).random((len(frame) // 12, frame.shape[1])) < share
    return frame.mask(out.repeat(12, 0))


def test_draws_keep_readings_and_balances_and_follow_the_seed():
    given = holed(mains(240), 0.08)
    first, second = gtsp.sample(given, 2)
    pd.testing.assert_frame_equal(first.where(given.notna()), given)
    assert (first["S->T"] - first.iloc[:, :12].sum(axis=1)).abs().max() < 0.01
    assert (first - second).abs().max().max() > 1
    quick = [gtsp.sample(given, 1, model="linear", seed=seed)[0] for seed in (0, 0, 1)]
    assert quick[0].equals(quick[1])
    assert not quick[0].equals(quick[2])


def test_intervals_hold_nine_in_ten_daily_totals():
    truth = mains(720).iloc[:, :12]
    filled, totals = gtsp.impute(holed(truth), totals=True)
    assert list(totals) == ["time", "source", "target", "total", "low", "high", "filled"]
    np.testing.assert_allclose(totals["total"], filled.resample("1D").sum().to_numpy().ravel())
    true, gaps = truth.resample("1D").sum().to_numpy().ravel(), totals["filled"] > 0
    assert 0.82 < ((totals["low"] <= true) & (true <= totals["high"]))[gaps].mean() < 0.97
    np.testing.assert_allclose(totals["low"][~gaps], totals["high"][~gaps])


@pytest.mark.parametrize("as_text", [False, True])
def test_days_follow_the_tables_clock(as_text):
    table = mains(71, zone="Europe/Berlin", start="2031-03-29")[["S->T"]] * 0 + 1
    table.iloc[30] = np.nan
    table = table.set_axis(table.index.astype(str)) if as_text else table
    assert gtsp.impute(table, model="linear", totals=True)[1]["total"].tolist() == [24, 23, 24]


def test_the_command_writes_totals_and_a_forecast():
    truth = mains()
    truth[:-6].to_csv("in.csv", index_label="time")
    words = "impute in.csv -o out.csv --std std.csv --totals totals.csv horizon=6 period=12h"
    assert main(words.split()) == 0
    found, std = (pd.read_csv(f"{x}.csv", index_col=0, parse_dates=True) for x in ("out", "std"))
    assert found.index.tolist() == truth.index.tolist()
    errors = [
        ((x - truth[-6:].to_numpy()) ** 2).mean()
        for x in (found[-6:].to_numpy(), truth.to_numpy()[-7])
    ]
    assert errors[0] < errors[1] / 2
    assert (std.iloc[-1] > std.iloc[-6]).all()
    assert pd.read_csv("totals.csv")["filled"].iloc[-1] == 0.5


def test_a_new_row_is_filled_from_its_context_alone(monkeypatch):
    truth = mains(1500)
    holed(truth[:480]).to_csv("old.csv", index_label="time")
    assert main(["impute", "old.csv", "-o", "out.csv", "--save-checkpoint", "m.ckpt"]) == 0
    seen, predict, table = [], HodgePrior.predict, truth.copy()

    def noted(model, flows, std):
        seen.append(len(flows.grid.times))
        return predict(model, flows, std=std)

    monkeypatch.setattr(HodgePrior, "predict", noted)
    table.iloc[-1, 3] = np.nan
    assert gtsp.impute(table, checkpoint="m.ckpt").iloc[-1, 3] == pytest.approx(
        truth.iloc[-1, 3], 0.01
    )
    assert seen == [301]


def test_the_transformer_fits_once_and_fills_later_tables():
    truth = mains(336)
    given = holed(truth)
    imputer = pickle.loads(pickle.dumps(clone(FlowImputer()).fit(given[:240])))
    later = imputer.transform(given[240:].iloc[:, ::-1])
    assert later.index.equals(given.index[240:])
    assert later.columns.equals(given.columns[::-1])
    straight = given[240:].interpolate(limit_direction="both")
    assert ((later - truth) ** 2).sum().sum() < ((straight - truth) ** 2).sum().sum() / 2


def test_the_transformer_works_in_a_search():
    truth = mains(120)
    pipeline = make_pipeline(FlowImputer(), Ridge())
    grid = {"flowimputer__model": ["divergence_free", "linear"]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2), error_score="raise")
    search.fit(holed(truth), truth["T->0"])
    assert search.best_params_ == {"flowimputer__model": "linear"}
    with pytest.raises(TypeError, match="DataFrame"):
        FlowImputer().fit(truth.to_numpy())
