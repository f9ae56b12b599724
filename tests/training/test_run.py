import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

from torch_gtsp.cli import main
from torch_gtsp.data import InputError
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models import simple_methods
from torch_gtsp.training import load, relative_squared_error, train
from torch_gtsp.training.config.compose import as_overrides, load_config
from torch_gtsp.training.experiment.imputation import split_cells

SMALL = {"dataset": "synthetic", "dataset.steps": 48, "dataset.edges": 12, "mask.share": 0.5}


def split_of(truth, **settings):
    return split_cells([truth], load_config(as_overrides(SMALL | settings)))[0]


def noted(folder):
    """For each process, its steps as (number, level, draw)."""
    return [[line.split(";") for line in f.read_text().splitlines()] for f in folder.glob("*.txt")]


@pytest.mark.parametrize("mask", ["points", "gaps", "edges", "clocks"])
def test_the_sets_of_cells_are_disjoint_and_cover_the_observed(flows, mask):
    sets = torch.stack(list(vars(split_of(flows, mask=mask)).values()))
    assert torch.equal(sets.sum(0), flows.observed.long())
    assert sets.any(1).all()


def test_a_run_leaves_its_files_and_scores_the_test_cells(truth):
    settings = {"model": "filter_net", "model.steps": 20, "trainer.loggers": ["csv", "tensorboard"]}
    metrics = train(output_dir="run", **SMALL, **settings)
    files = {path.name for path in Path("run").iterdir()}
    assert files == {"config.yaml", "metrics.json", "model.ckpt", "plot.png", "run.json", "logs"}
    assert json.loads(Path("run/metrics.json").read_text()) == metrics
    assert yaml.safe_load(Path("run/config.yaml").read_text())["model"]["steps"] == 20
    logs = pd.read_csv("run/logs/csv/version_0/metrics.csv", index_col="step")
    assert logs[["loss", "learning_rate", "train/loss"]].dropna().index.tolist() == [10, 20]
    assert logs["test/error"].iloc[-1] == pytest.approx(metrics["error"])
    events = b"".join(map(Path.read_bytes, Path("run/logs/tensorboard").rglob("events.out.*")))
    assert b"train/loss" in events
    assert b"val/error" in events

    test = split_of(truth).test
    given = truth.hide(test)

    def error(model):
        return relative_squared_error(model.predict(given).mean[test], truth.value[test])

    assert metrics["error"] == error(load("run/model.ckpt", given))
    expected = {name: error(method) for name, method in simple_methods(given).items()}
    assert metrics["baselines"] == pytest.approx(expected)
    assert len(expected) == 6


@pytest.mark.parametrize("mask", ["points", "gaps", "edges", "clocks"])
@pytest.mark.parametrize("model", ["smoother", "filter_net", "flow_net", "hodge_prior"])
def test_the_values_of_test_cells_change_no_prediction(own, model, mask, drawn):
    truth = synthetic(steps=32, edges=9)
    test = split_of(truth, mask=mask).test
    settings = {"mask": mask, "mask.share": 0.5, "trainer.steps": 2, "trainer.loggers": []}
    runs = [
        train(truth.with_values(value), model, config_dir=own, **settings)
        for value in (truth.value, truth.value.where(~test, -1e15 * truth.value))
    ]
    assert torch.equal(*drawn)
    assert runs[0]["validation_error"] == runs[1]["validation_error"]
    assert runs[0]["error"] != runs[1]["error"]


@pytest.mark.usefixtures("drawn")
def test_a_killed_run_resumes_and_ends_where_an_unbroken_one_does(own, tmp_path):
    settings = SMALL | {"model": "level", "model.notes": tmp_path, "trainer.save_seconds": 0}
    command = ["train", "--config-dir", own, "output_dir=run", *as_overrides(settings)]
    killed = subprocess.run(
        [sys.executable, "-m", "torch_gtsp.cli", *command],
        env={**os.environ, "STOP_TRAINING": "SIGKILL@12"},
        capture_output=True,
    )
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(InputError, match="other data or settings"):
        train(config_dir=own, output_dir="run", seed=1, **settings)
    resumed = train(config_dir=own, output_dir="run", **settings)
    assert sorted(map(len, noted(tmp_path))) == [8, 12]
    assert not Path("run/resume.ckpt").exists()
    assert resumed == train(config_dir=own, output_dir="unbroken", **settings)


@pytest.mark.usefixtures("drawn")
def test_two_processes_share_one_model_and_count_each_test_cell_once(own, tmp_path, truth):
    """It is run as a sweep, where a process that restarted the command would sweep again."""
    settings = SMALL | {"model": "level", "model.notes": tmp_path, "output_dir": "runs"}
    command = ["train", "-m", "--config-dir", str(own), "trainer=ddp", *as_overrides(settings)]
    command += ["trainer.check_val_every_n_epoch=1", "optimizer=adam"]
    assert main(command) == 0
    first, second = noted(tmp_path)
    assert len(first) == 20
    assert [step[:2] for step in first] == [step[:2] for step in second]
    assert all(a[2] != b[2] for a, b in zip(first, second, strict=True))

    test = split_of(truth).test
    metrics = json.loads(Path("runs/0/metrics.json").read_text())
    level = torch.load("runs/0/model.ckpt", weights_only=True)["state_dict"]["level"]
    assert level == pytest.approx(float(first[-1][1]), abs=0.01)
    assert metrics["cells"]["test"] == test.sum() == 288
    logs = pd.read_csv("runs/0/logs/csv/version_0/metrics.csv")
    assert logs["val/error"].dropna().tolist() == pytest.approx([metrics["validation_error"]])
    assert metrics["error"] == relative_squared_error(level.expand(288), truth.value[test])


def test_errors_of_extreme_and_of_zero_flows():
    truth = torch.tensor([3e300, 4e300], dtype=torch.float64)
    assert relative_squared_error(truth / 2, truth) == pytest.approx(0.25)
    assert relative_squared_error(0 * truth, 0 * truth) == 0
    assert relative_squared_error(truth, 0 * truth) == float("inf")


def test_the_error_of_a_column_against_a_row_is_refused():
    with pytest.raises(ValueError, match=r"\[3, 1\] and \[3\]"):
        relative_squared_error(torch.ones(3, 1), torch.ones(3))
