import shutil
from pathlib import Path

import pytest
import torch

from torch_gtsp.training import train
from torch_gtsp.training.runner.callbacks import Progress

SMALL = {"dataset": "synthetic", "dataset.steps": 48, "dataset.edges": 12, "mask.share": 0.5}
RELEASED = Path(__file__).parents[1] / "promises/stored/unfinished-0.1.0"

pytestmark = pytest.mark.usefixtures("drawn")


class Stopped(Exception):
    pass


@pytest.fixture
def steps(monkeypatch):
    """The steps that are taken. Training fails after each one that is in ``steps.stops``."""

    class Steps(list):
        stops = ()

    def note(self, trainer, *more):
        taken.append(trainer.global_step)
        if trainer.global_step in taken.stops and taken.count(trainer.global_step) == 1:
            raise Stopped

    taken = Steps()
    monkeypatch.setattr(Progress, "on_train_batch_end", note)
    return taken


def test_a_run_that_fails_again_and_again_ends_as_an_unbroken_one(own, steps):
    """An epoch has three steps here, so it stops inside one, at the end of one, and after it."""
    trainer = {"steps": 9, "save_seconds": 0, "limit_train_batches": 3}
    settings = SMALL | {"model": "smoother", "callbacks": "early_stopping", "trainer": trainer}
    unbroken = train(config_dir=own, **settings)
    steps.clear()
    steps.stops = 2, 4, 6, 8
    for _ in steps.stops:
        with pytest.raises(Stopped):
            train(config_dir=own, output_dir="run", **settings)
    assert train(config_dir=own, output_dir="run", **settings) == unbroken
    assert steps == sorted([*range(1, 10), *steps.stops])


def test_a_run_that_fails_after_training_is_not_trained_again(own, steps, monkeypatch):
    settings = SMALL | {"model": "level", "trainer.steps": 2, "config_dir": own}
    with monkeypatch.context() as patch:
        patch.setattr("torch_gtsp.training.experiment.run.write", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(output_dir="run", **settings)
    resumed = train(output_dir="run", **settings)
    assert steps == [1, 2]
    assert resumed == train(**settings)


def resume_released(name, own, change=lambda saved: None):
    """The files are from step 6 of these settings."""
    Path("run").mkdir()
    shutil.copy(RELEASED / f"{name}.ckpt", "run/resume.ckpt")
    change(saved := torch.load("run/resume.ckpt"))
    torch.save(saved, "run/resume.ckpt")
    return train(model=name, config_dir=own, output_dir="run", trainer={"steps": 10}, **SMALL)


def test_a_run_of_release_0_1_0_ends_where_it_would_have(own, steps):
    assert resume_released("smoother", own)["error"] == pytest.approx(0.47752926, rel=1e-4)
    assert steps == [7, 8, 9, 10]


@pytest.mark.filterwarnings("ignore:The unfinished run")
@pytest.mark.parametrize(("name", "error"), [("filter_net", 0.0493), ("hodge_prior", 0.0554)])
def test_our_models_go_on_from_a_run_of_release_0_1_0(own, name, error):
    assert resume_released(name, own)["error"] < 1.5 * error


@pytest.mark.parametrize(("name", "error"), [("filter_net", 0.042946), ("hodge_prior", 0.048042)])
def test_a_run_of_release_0_2_0_ends_where_it_would_have(name, error, steps):
    Path("run").mkdir()
    shutil.copy(RELEASED.with_name("unfinished-0.2.0") / f"{name}.ckpt", "run/resume.ckpt")
    metrics = train(model=name, output_dir="run", trainer={"steps": 10}, **SMALL)
    assert metrics["error"] == pytest.approx(error, rel=0.01)
    assert steps == [7, 8, 9, 10]


@pytest.mark.parametrize(
    ("change", "message", "first"),
    [
        (lambda saved: saved["model"].popitem(), "starts again", 1),
        (lambda saved: saved["optimizer"]["param_groups"][0]["params"].pop(), "new optimiser", 7),
    ],
)
def test_a_saved_state_that_no_longer_fits_is_reported(own, steps, change, message, first):
    with pytest.warns(UserWarning, match=message):
        resume_released("smoother", own, change)
    assert steps == list(range(first, 11))
