from pathlib import Path

import optuna
import pandas as pd
import pytest
import yaml
from hydra.types import RunMode

from torch_gtsp.cli import main
from torch_gtsp.training.config.compose import compose
from torch_gtsp.training.experiment import run

SMALL = ["dataset=synthetic", "dataset.steps=24", "dataset.edges=6", "output_dir=my runs"]

pytestmark = pytest.mark.usefixtures("drawn")


def swept(*words):
    assert main(["train", *SMALL, *words]) == 0
    assert main(["gather", "my runs", "-o", "runs.csv"]) == 0
    return pd.read_csv("runs.csv")


def test_a_grid_is_gathered_into_one_table(capsys):
    table = swept("-m", "model=linear,divergence_free", "mask.share=0.3,0.6")
    assert list(table.columns[:6]) == [
        *("run", "dataset", "mask", "model", "mask.share", "validation_error")
    ]
    assert len(table[["model", "mask.share"]].drop_duplicates()) == 4
    assert table["validation_error"].is_monotonic_increasing
    assert "baseline_error" in capsys.readouterr().out


def test_optuna_minimises_the_validation_error():
    search = "model.ridge=tag(log,interval(0.01,100.0))", "hydra.sweeper.n_trials=3"
    table = swept("sweep=optuna", "model=divergence_free", "mask.share=0.3", *search)
    best = yaml.safe_load(Path("my runs/optimization_results.yaml").read_text())
    assert len(table) == 3
    assert best["best_value"] == pytest.approx(table["validation_error"][0])
    assert best["best_params"]["model.ridge"] == pytest.approx(table["model.ridge"][0])


def test_a_search_goes_on_after_a_trial_diverges(own):
    search = "trainer.learning_rate=0.1,1e200", "hydra/sweeper/sampler=grid"
    table = swept("sweep=optuna", "--config-dir", str(own), "model=level", *search)
    assert len(table) == 1
    assert len(list(Path("my runs").glob("[0-9]"))) == 2


def test_joblib_runs_a_users_model_in_other_processes(own, tmp_path):
    model = "--config-dir", str(own), "model=level", f"model.notes='{tmp_path}'", "trainer.steps=0"
    table = swept("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "seed=0,1", *model)
    assert sorted(table["seed"]) == [0, 1]


def test_the_slurm_config_runs_in_local_mode():
    assert len(swept("-m", "hydra/launcher=slurm_local", "model=linear")) == 1
    assert list(Path("my runs/.submitit").rglob("*_result.pkl"))
    local, cluster = (
        compose([f"hydra/launcher={name}"], mode=RunMode.MULTIRUN).hydra.launcher
        for name in ("slurm_local", "slurm")
    )
    assert cluster._target_.endswith("SlurmLauncher")
    assert cluster.mem_gb == local.mem_gb == 8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sweep=optuna", "validation=0"], "validation must be above 0"),
        (["-m", "model=linear,nothing"], "no model 'nothing'"),
        (["-m", "sed=1,2"], "no setting sed"),
        (["-m", "model=linear", "mask.share=7"], "below 1"),
        (["sweep=optuna", "mask.share=7,8", "hydra.sweeper.n_trials=2"], "below 1"),
    ],
)
def test_mistakes_in_a_sweep_are_explained(words, message, capsys):
    assert main(["train", *SMALL, *words]) == 1
    assert message in capsys.readouterr().err


def test_a_search_that_is_stopped_goes_on_from_its_database(monkeypatch, drawn):
    search = "sweep=optuna", "model=divergence_free", "model.ridge=interval(0.1,9.0)"
    words = *search, "mask.share=0.3", "hydra.sweeper.storage='sqlite:///study.db'"

    def stop_in_second_trial(*arguments, write=run.write):
        if len(drawn) == 2:
            raise KeyboardInterrupt
        return write(*arguments)

    monkeypatch.setattr(run, "write", stop_in_second_trial)
    assert main(["train", *SMALL, *words, "hydra.sweeper.n_trials=2"]) == 130
    assert sorted(swept(*words, "hydra.sweeper.n_trials=2")["run"]) == [0, 1]
    table = swept(*words, "hydra.sweeper.n_trials=1").sort_values("run")
    trials = optuna.load_study(study_name=None, storage="sqlite:///study.db").trials
    assert [trial.value for trial in trials] == pytest.approx(table["validation_error"].tolist())
    assert table["model.ridge"].nunique() == 3
    assert len(drawn) == 4


def test_a_sweep_that_is_run_again_skips_finished_runs_and_overwrites_no_other(capsys, drawn):
    first = swept("-m", "model=linear", "seed=0,1")
    Path("my runs/1/metrics.json").unlink()
    again = swept("-m", "model=linear", "seed=0,1")
    pd.testing.assert_frame_equal(again.drop(columns="seconds"), first.drop(columns="seconds"))
    assert len(drawn) == 3
    assert main(["train", *SMALL, "-m", "model=edge_mean"]) == 1
    assert "another sweep" in capsys.readouterr().err


def test_slurm_is_asked_for_before_any_job(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    assert main(["train", *SMALL, "-m", "hydra/launcher=slurm"]) == 1
    assert "slurm_local" in capsys.readouterr().err
