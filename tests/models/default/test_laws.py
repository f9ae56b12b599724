"""What must not change a fill, and what a fill must keep."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import torch_gtsp as gtsp
from torch_gtsp.data.tables import read_table
from torch_gtsp.models.default.temporal.chain import Chain
from torch_gtsp.training import fit, load

TREE = ["S->A", "A->B", "A->C", "B->D", "B->E", "C->F", "C->G"]


def tree(seed, steps=300, noise=0.0):
    """Four demands with a daily cycle and slow noise, and the pipes that feed them."""
    random, hours = np.random.default_rng(seed), np.arange(steps)
    slow = pd.DataFrame(random.normal(size=(steps, 4))).ewm(span=8).mean().to_numpy()
    wave = np.sin(2 * np.pi * hours[:, None] / 24 + random.uniform(0, 2, 4))
    d, e, f, g = (random.uniform(20, 80, 4) * (2 + 0.6 * wave + slow)).T
    values = np.stack([d + e + f + g, d + e, f + g, d, e, f, g], 1)
    index = pd.date_range("2025-03-03", periods=steps, freq="h", name="time")
    return pd.DataFrame(values + noise * random.normal(size=values.shape), index, TREE)


def with_outages(truth, seed):
    random, table = np.random.default_rng(seed), truth.copy()
    for _ in range(len(table) // 8):
        start = random.integers(1, len(table) - 12)
        table.iloc[start : start + random.integers(1, 12), random.integers(table.shape[1])] = np.nan
    return table


@cache
def case(seed):
    truth = tree(seed, noise=4.0)
    table = with_outages(truth, seed)
    return truth, table, gtsp.impute(table)


def in_other_units(table):
    return gtsp.impute(table * 3600) / 3600


def renamed(table):
    names = [name.translate(str.maketrans("SABCDEFG", "azyxwvut")) for name in table]
    return gtsp.impute(table.set_axis(names, axis=1)).set_axis(table.columns, axis=1)


def shuffled(table):
    other = table.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    return gtsp.impute(other).loc[table.index, table.columns]


def flipped(table):
    other = table.rename(columns={"A->B": "B->A"}).assign(**{"B->A": -table["A->B"]})
    filled = gtsp.impute(other)
    return filled.assign(**{"B->A": -filled["B->A"]}).set_axis(table.columns, axis=1)


def beside_a_larger_network(table):
    other = with_outages(1000 * tree(9, noise=30.0), 9).rename(columns=str.lower)
    return gtsp.impute(pd.concat([other, table], axis=1))[table.columns]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "change", [in_other_units, renamed, shuffled, flipped, beside_a_larger_network]
)
def test_the_way_a_table_is_written_hardly_moves_its_fill(change, seed):
    truth, table, filled = case(seed)
    moved, error = (((filled - other) ** 2).sum().sum() for other in (change(table), truth))
    assert moved < 0.05 * error


def test_the_fill_balances_as_closely_as_the_readings():
    filled = gtsp.impute(with_outages(tree(2).round(2), 2))
    for into, left, right in ([0, 1, 2], [1, 3, 4], [2, 5, 6]):
        imbalance = filled.iloc[:, into] - filled.iloc[:, left] - filled.iloc[:, right]
        assert imbalance.abs().max() < 0.02


def test_an_edge_keeps_the_sign_of_its_readings():
    table = tree(3, noise=4.0).assign(**{"G->H": -250.0})
    table.iloc[[50, 51, 200], -1] = np.nan
    assert gtsp.impute(table)["G->H"].to_numpy() == pytest.approx(-250)


def test_a_burst_along_a_path_is_an_event_and_fills_its_own_gap():
    truth = tree(4, noise=4.0)
    for start in (60, 130, 200):
        truth.iloc[start : start + 2, [0, 1, 3]] += 2000
    table = truth.copy()
    table.iloc[200:202, 1] = np.nan
    assert gtsp.check(table).empty
    assert gtsp.impute(table).iloc[200:202, 1].to_numpy() == pytest.approx(
        truth.iloc[200:202, 1].to_numpy(), rel=0.05
    )


@pytest.mark.parametrize("rate", [1e-2, 1e-3])
def test_the_false_alarm_rate_holds_on_clean_noise(rate):
    values = 100 + np.random.default_rng(0).laplace(size=(2000, 20))
    table = pd.DataFrame(
        values, pd.RangeIndex(2000, name="time"), [f"{i}->{i}x" for i in range(20)]
    )
    doubts = gtsp.check(table, false_alarm_rate=rate)
    assert rate / 3 < len(doubts) / values.size < 3 * rate
    assert (doubts["score"] >= -np.log10(rate)).all()


def test_a_checkpoint_holds_its_regressions_and_fits_nothing(tmp_path, monkeypatch):
    truth = tree(5, steps=500, noise=4.0)
    first, later = with_outages(truth[:400], 5), with_outages(truth[400:], 6)
    flows = read_table(first).flows
    trained = fit(flows)
    trained.save(tmp_path / "model.ckpt")
    monkeypatch.delattr(Chain, "start")
    again = load(tmp_path / "model.ckpt", flows)
    assert_close(again.predict(flows).mean, trained.predict(flows).mean)
    ours, lines = (
        ((guess - truth[400:]) ** 2).sum().sum()
        for guess in (gtsp.impute(later, checkpoint=tmp_path / "model.ckpt"), later.interpolate())
    )
    assert ours < 0.3 * lines
