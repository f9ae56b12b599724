"""Bad readings and long gaps, as the command and its Python twins show them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_gtsp as gtsp
from torch_gtsp.cli import main
from torch_gtsp.data.tables import read_table
from torch_gtsp.models import HodgePrior

TIMES = [f"{day:02}.03.2024 {hour:02}:00" for day in (13, 14) for hour in range(0, 24)]


@pytest.fixture
def truth():
    wave = 2 + np.sin(np.arange(48) / 2.5)
    noise = np.random.default_rng(0).normal(0, 2, (48, 4))
    values = (wave[:, None] * [100, 150, 70, 120] + noise).round()
    return pd.DataFrame(values, columns=["P->Q", "Q->R", "R->S", "Q->S"]).assign(time=TIMES)


@pytest.fixture
def spoilt(truth):
    table = truth.copy()
    table.loc[[4, 5, 31], "P->Q"] = np.nan
    table.loc[30, "P->Q"], table.loc[9, "R->S"], table.loc[16:27, "Q->R"] = 25000, -9999, 0
    return table


def error(table, truth):
    return (table.drop(columns="time") - truth.drop(columns="time")).abs()


def test_check_lists_each_reading_with_its_time_as_written(truth, spoilt):
    found = gtsp.check(spoilt)
    assert list(found) == ["time", "source", "target", "flow", "expected", "kind", "score"]
    assert found.kind.tolist() == ["mark", *["zero"] * 12, "spike"]
    assert found.iloc[-1, :4].tolist() == ["14.03.2024 06:00", "P", "Q", 25000]
    assert found.expected.iloc[-1] == pytest.approx(truth.loc[30, "P->Q"], rel=0.1)
    assert "Q->R: 12 of 48 (12 zero)." in found.attrs["gtsp"]
    assert gtsp.check(truth).shape == (0, 7)


def test_the_command_writes_the_list_sums_it_up_and_draws_it(spoilt, tmp_path, capsys):
    source, listed, drawn = (str(tmp_path / name) for name in ("in.csv", "out.csv", "plot.svg"))
    spoilt.to_csv(source, index=False)
    assert main(["check", source, "-o", listed, "--plot", drawn]) == 0
    assert len(pd.read_csv(listed)) == 14
    shown = capsys.readouterr().out
    assert "-9999 looks like a mark for a gap" in shown
    assert "Q->R reads 0 for 12 steps from 13.03.2024 16:00 to 14.03.2024 03:00" in shown
    assert "doubtful" in Path(drawn).read_text()


def test_the_default_model_fills_as_if_the_doubtful_readings_were_gaps(truth, spoilt):
    filled = gtsp.impute(spoilt)
    assert filled.mask(spoilt.isna()).equals(spoilt)
    assert error(filled, truth)[spoilt.isna()].max(axis=None) < 15
    assert any("P->Q has a spike of 25000 at time 14.03" in line for line in filled.attrs["gtsp"])
    believed = gtsp.impute(spoilt, trust="all")
    assert error(believed, truth).loc[31, "P->Q"] > 100
    assert not any("doubtful" in line for line in believed.attrs["gtsp"])


def test_the_model_screens_by_itself_and_keeps_observed_values(truth, spoilt):
    flows, true = read_table(spoilt).flows, read_table(truth).flows.value
    trained = gtsp.training.fit(flows, HodgePrior(), transductive=True)
    mean = trained.model.predict(flows).mean
    assert mean[flows.observed].equal(flows.value[flows.observed])
    assert (mean - true)[~flows.observed].abs().max() < 15


def test_a_repair_replaces_the_doubtful_readings_alone(truth, spoilt):
    table = spoilt.fillna(truth)
    repaired = gtsp.impute(table, model="linear", repair=True, signal="count")
    assert (error(repaired, table) > 0).equals(error(table, truth) > 0)
    assert error(repaired, truth)["R->S"].max() < 10


def test_other_models_screen_only_when_told(spoilt):
    assert gtsp.impute(spoilt, model="linear").loc[31, "P->Q"] > 10000
    assert gtsp.impute(spoilt, model="linear", trust="screened").loc[31, "P->Q"] < 300


def test_ratios_are_checked_in_logarithms_and_may_hold_a_mark(truth):
    table = truth.copy()
    table.loc[7, "P->Q"], table.loc[20, "R->S"] = -9999, truth.loc[20, "R->S"] / 500
    found = gtsp.check(table, signal="ratio")
    assert found.kind.tolist() == ["mark", "spike"]
    assert found.expected.tolist() == pytest.approx([truth.iat[7, 0], truth.iat[20, 2]], rel=0.1)


def test_guesses_are_noted_and_max_gap_leaves_them_empty(tmp_path, capsys):
    values = [*[None] * 12, 1, None, None, 4, *[None] * 9, 5, 6, None]
    table = pd.DataFrame({"time": range(28), "A->B": values})
    notes = " ".join(gtsp.impute(table, model="linear").attrs["gtsp"])
    assert "12 of 28 values lie before the first reading" in notes
    assert "1 of 28 values lies after the last reading" in notes
    assert "9 of 28 values lie in a very long gap" in notes
    filled, std = gtsp.impute(table, model="linear", max_gap=2, std=True, signal="count")
    assert filled["A->B"].dropna().tolist() == [1, 2, 3, 4, 5, 6, 6]
    assert std.isna().equals(filled.isna())
    source, result = str(tmp_path / "in.csv"), str(tmp_path / "out.csv")
    table.to_csv(source, index=False)
    assert main(["impute", source, "-o", result, "model=linear", "max_gap=9"]) == 0
    assert pd.read_csv(result)["A->B"].isna().sum() == 12
    assert "Filled 12 gaps" in capsys.readouterr().out


@pytest.mark.parametrize(
    "words", ["trust=none", "repair=maybe", "max_gap=-1", "max_gap=2h", "repair=true trust=all"]
)
def test_a_wrong_setting_is_named(words, spoilt, tmp_path, capsys):
    spoilt.to_csv(source := str(tmp_path / "in.csv"), index=False)
    assert main(["impute", source, "-o", str(tmp_path / "out.csv"), *words.split()]) == 1
    assert words.partition("=")[0] in capsys.readouterr().err
