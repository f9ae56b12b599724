import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

import hydra
import pandas as pd
import pytest
import torch
import yaml
from hydra.core.config_store import ConfigStore
from hydra.utils import instantiate
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import OmegaConf

from torch_gtsp.cli import main
from torch_gtsp.data import InputError
from torch_gtsp.training import fit, train
from torch_gtsp.training.config.compose import load_config

CONF = Path(str(files("torch_gtsp.conf")))
SMALL = {"dataset": "synthetic", "dataset.steps": 24, "dataset.edges": 6, "mask.share": 0.5}

pytestmark = pytest.mark.usefixtures("drawn")


def shipped(group):
    return [OmegaConf.load(path) for path in sorted((CONF / group).glob("*.yaml"))]


def test_plain_instantiate_makes_every_shipped_part(truth):
    assert all(
        isinstance(instantiate(c), torch.nn.Module) for c in shipped("model") + shipped("loss")
    )
    assert all(instantiate(mask)(truth).any() for mask in shipped("mask"))
    for group, kind in {"callbacks": Callback, "logger": Logger}.items():
        assert all(isinstance(x, kind) for c in shipped(group) for x in instantiate(c).values())
    for config in shipped("optimizer"):
        optimizer = instantiate(config)([torch.nn.Parameter(torch.ones(1))])
    for config in shipped("scheduler"):
        length = {"total_steps": 5} if "warmup" in config else {}
        assert instantiate(config)(optimizer, **length).optimizer is optimizer


def test_the_users_own_hydra_finds_our_configs_and_fit_takes_its_containers(flows):
    words = ["model=filter_net", "trainer.max_epochs=3", "callbacks=early_stopping", "logger=csv"]
    with hydra.initialize_config_module("torch_gtsp.conf", version_base="1.3"):
        config = hydra.compose("config", [*words, "optimizer=sgd", "model.blocks=1"])
        made = instantiate(config.trainer, callbacks=config.callbacks, logger=config.logger)
        assert isinstance(made, Trainer)
        assert (made.max_epochs, made.early_stopping_callback.patience) == (3, 5)
        assert len(made.loggers) == 1
        config.trainer.steps = 1
        parts = {key: config[key] for key in ("model", "trainer", "optimizer")}
        assert len(fit(flows, **parts).model.blocks) == 1


def test_a_schema_under_the_name_of_one_of_our_options_does_not_apply(monkeypatch):
    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", dict(store.repo))
    store.store(group="optimizer", name="adam", node={"theirs": 1})
    with warnings.catch_warnings(action="error"):
        assert "theirs" not in load_config(["optimizer=adam"]).optimizer


def test_the_groups_and_the_trainers_arguments_reach_the_loop(own):
    groups = {"optimizer": "adamw", "scheduler": "constant", "loss": "l1", "logger": "csv"}
    trainer = {"max_epochs": 9, "limit_train_batches": 2, "log_every": 1, "learning_rate": 0.25}
    stopping = {
        f"callbacks.early_stopping.{k}": v for k, v in {"patience": 1, "min_delta": 9}.items()
    }
    metrics = train(
        model="smoother",
        config_dir=own,
        callbacks=["early_stopping", "model_checkpoint"],
        trainer=trainer,
        output_dir="run",
        **SMALL | groups | stopping,
    )
    logs = pd.read_csv("run/logs/csv/version_0/metrics.csv")
    assert logs["learning_rate"].dropna().tolist() == [0.25] * 4
    assert metrics["validation_error"] == pytest.approx(logs["val/error"].dropna()[:2].min())
    assert [path.name for path in Path().iterdir()] == ["run"]


@pytest.mark.parametrize(
    "argument", [{"barebones": True}, {"overfit_batches": 1}, {"deterministic": True}], ids=str
)
def test_unusual_arguments_of_the_trainer_work_and_leave_torch_as_it_was(own, flows, argument):
    assert fit(flows, "smoother", config_dir=own, trainer={"steps": 2, **argument}).model.steps == 2
    assert not torch.are_deterministic_algorithms_enabled()


def test_keys_of_ones_own_are_interpolated_saved_and_run_again():
    words = ["+pull=0.5", "+note='\\${text}'", "model=divergence_free", "model.ridge=${pull}"]
    words += [f"{key}={value}" for key, value in SMALL.items()]
    assert main(["train", *words, "seed=3", "output_dir=first"]) == 0
    assert main(["train", "config=first/config.yaml", "output_dir=second"]) == 0
    first, second = (
        yaml.safe_load(Path(n, "config.yaml").read_text()) for n in ("first", "second")
    )
    assert (first["pull"], first["model"]["ridge"], first["note"]) == (0.5, 0.5, "${text}")
    assert first | {"output_dir": "second"} == second
    assert Path("first/metrics.json").read_text() == Path("second/metrics.json").read_text()
    changed = load_config(["config=first/config.yaml", "model=linear", "mask.share=0.1"])
    assert (changed.seed, changed.mask["share"], changed.names["model"]) == (3, 0.1, "linear")
    assert list(changed.model) == ["_target_"]
    assert changed.output_dir is None


def test_the_config_of_release_0_1_0_runs_again():
    folder = Path(__file__).parents[1] / "promises/stored/run-0.1.0"
    then, now = (
        yaml.safe_load((folder / "metrics.json").read_text()),
        train(config=folder / "config.yaml"),
    )
    assert (now["model"], now["cells"]) == (then["model"], then["cells"])
    assert now["baselines"]["edge mean"] == pytest.approx(then["baselines"]["edge mean"])
    assert now["error"] < 2 * then["error"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer.max_epoch": 1}, r"Did you mean trainer\.max_epochs\?"),
        ({"trainer.step": 1}, r"Did you mean trainer\.steps\?"),
        ({"trainer.precision": "half"}, "settings of trainer don't fit"),
        ({"trainer.accelerator": "abacus"}, "must be one of"),
        ({"trainer.steps": 1, "trainer.max_steps": 2}, "Set only one"),
        ({"trainer.steps": 1.5}, "whole number"),
        ({"optimizer": "adam", "optimizer.weight_dekay": 1}, "Did you mean weight_decay"),
        ({"optimizer.lr": 1}, "optimizer=NAME"),
        ({"callbacks": "early_stopping", "validation": 0}, "validation must be above 0"),
        ({"config": "none.yaml"}, "Can't read the settings in none.yaml"),
    ],
)
def test_mistakes_are_explained(own, settings, message):
    with pytest.raises(InputError, match=message):
        train(model="level", config_dir=own, **SMALL, **settings)


def test_fits_in_threads_equal_fits_in_turn(own, flows):
    def fill(seed):
        trained = fit(flows, "smoother", config_dir=own, seed=seed, trainer={"steps": 3})
        return trained.predict(flows).mean.tolist()

    in_turn, state = [fill(0), fill(1)], (torch.get_rng_state().tolist(), dict(os.environ))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fill, (0, 1))) == in_turn
    assert (torch.get_rng_state().tolist(), dict(os.environ)) == state


def test_a_slurm_task_ignores_other_checkpoints_and_writes_its_logs(own, flows, monkeypatch):
    Path("hpc_ckpt_1.ckpt").write_text("another project's")
    for name, value in {"NTASKS": "2", "PROCID": "1", "JOB_NAME": "job", "JOB_ID": "7"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning finds it when it is imported
    fit(flows, "level", config_dir=own, trainer={"steps": 1})
    train(model="level", config_dir=own, output_dir=".", **SMALL)
    assert pd.read_csv("logs/csv/version_0/metrics.csv")["train/loss"].count() == 2
    assert rank_zero_only.rank == 1


def test_filling_without_training_imports_nothing_that_it_does_not_need():
    Path("in.csv").write_text("time,A->B,B->C\n0,10,10\n1,12,12\n2,,14\n3,16,\n4,18,18\n")
    code = (
        "import sys; from torch_gtsp.cli import main\n"
        "for model in 'hodge_prior', 'edge_mean', 'linear', 'divergence_free':\n"
        "    assert main(['impute', 'in.csv', '-o', 'out.csv', f'model={model}']) == 0\n"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {"lightning", "torchmetrics", "torch_geometric", "matplotlib", "torch._dynamo", "sympy"}
    assert not heavy & set(done.stdout.split())
