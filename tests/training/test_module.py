"""The Lightning parts, under a trainer of the user's."""

import copy
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
import torchmetrics
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch_geometric.data import Batch

from torch_gtsp.data import InputError
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models import EdgeMean, Estimate, FilterNet, FlowNet, HodgePrior, Imputer
from torch_gtsp.nn import HodgeLearningLoss, LaplacianPolynomial
from torch_gtsp.training import (
    FlowDataModule,
    ImputationModule,
    RelativeSquaredError,
    TrainingDivergedError,
    fit,
    load,
    relative_squared_error,
    train,
)
from torch_gtsp.training.modules.sampling import DrawSampler

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Filter(torch.nn.Module):
    """It has no parameter that is tied to a graph."""

    def __init__(self):
        super().__init__()
        self.layer = LaplacianPolynomial(2, 1, 2, separate=True)

    def forward(self, x, X):
        return self.layer(x, X)


class Level(Imputer):
    steps, learning_rate = 6, 0.1

    def prepare(self, flows):
        self.level, self.seen = torch.nn.Parameter(torch.zeros(())), []
        self.register_buffer("shift", torch.zeros(()))

    def loss(self, step, generator):
        self.seen.append((step, float(self.shift)))
        return (self.level - 1).square()

    def finish(self):
        self.shift += 1

    def predict(self, flows, *, std=False):
        assert self.shift == 1
        return Estimate(self.level.expand(len(flows.value)))


def trainer(**options):
    quiet = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    return Trainer(accelerator="cpu", **{**dict.fromkeys(quiet, False), **options})


def gradients(count, start=0):
    """Static tables on grids of several sizes, whose flows are all but free of curl."""
    return [
        synthetic(steps=0, edges=20 + 3 * seed, conserved=0, periodic=0, seed=seed)
        for seed in range(start, start + count)
    ]


MODELS = {
    "plain": Filter,
    "flow_net": lambda: FlowNet(4, 1),
    "filter_net": lambda: FilterNet(blocks=1),
    "default": HodgePrior,
}


@pytest.mark.parametrize("name", MODELS)
def test_all_four_steps_checkpoints_and_copies_agree(truth, name):
    data = FlowDataModule(truth, batch_size=2, steps_per_epoch=2)
    module = ImputationModule(MODELS[name](), metrics={"mae": torchmetrics.MeanAbsoluteError()})
    best = ModelCheckpoint("kept", monitor="val/error")
    options = {"enable_checkpointing": True, "logger": CSVLogger("logs"), "log_every_n_steps": 1}
    own = trainer(max_epochs=1, callbacks=[best], gradient_clip_val=1.0, **options)
    own.fit(module, datamodule=data)
    (split,) = data.splits
    (estimate,) = own.predict(module, datamodule=data)
    (scores,) = own.test(module, datamodule=data, verbose=False)
    found, wanted = estimate.mean[split.test], truth.value[split.test]
    assert scores["test/error"] == pytest.approx(relative_squared_error(found, wanted))
    assert scores["test/mae"] == pytest.approx(float((found - wanted).abs().mean()))
    (scores,) = own.validate(module, datamodule=data, verbose=False)
    assert scores["val/error"] == pytest.approx(float(best.best_model_score))
    assert "val/error" in next(Path("logs").rglob("metrics.csv")).read_text()

    given, again = truth.hide(split.test), {"model": Filter()} if name == "plain" else {}
    restored = ImputationModule.load_from_checkpoint(best.best_model_path, **again)
    module.trained().save("model.ckpt")
    for fill in (restored, copy.deepcopy(module), load("model.ckpt", given, **again).predict):
        torch.testing.assert_close(fill(given).mean, estimate.mean)


def test_a_model_is_finished_for_validation_but_trains_on_unfinished(truth):
    module = ImputationModule(Level())
    trainer().fit(module, datamodule=FlowDataModule(truth, steps_per_epoch=4))
    assert module.model.seen == [(step, 0) for step in range(6)]
    assert module.model.shift == 1


def test_a_model_may_end_early_unless_the_steps_are_set(flows):
    class Hasty(Level):
        def loss(self, step, generator):
            self.steps = min(self.steps, 3)
            return super().loss(step, generator)

    assert len(fit(flows, Hasty()).model.seen) == 3
    assert len(fit(flows, Hasty(), trainer={"steps": 5}).model.seen) == 5


def test_early_stopping_follows_the_validation_error(truth):
    own = trainer(max_epochs=9, callbacks=[EarlyStopping("val/error", min_delta=1e9, patience=2)])
    own.fit(ImputationModule(Level()), datamodule=FlowDataModule(truth, steps_per_epoch=1))
    assert own.global_step == 3


@pytest.mark.parametrize("name", [*MODELS, "simple"])
def test_a_quick_run_in_mixed_precision(truth, name):
    module, data = ImputationModule(MODELS.get(name, EdgeMean)()), FlowDataModule(truth)
    own = trainer(fast_dev_run=True, precision="bf16-mixed")
    own.fit(module, datamodule=data)
    assert 0 < own.callback_metrics["val/error"] < 9


@pytest.mark.parametrize("name", ["plain", "filter_net"])
@pytest.mark.parametrize("loss", [HodgeLearningLoss(), torch.nn.functional.l1_loss])
def test_the_loss_the_optimiser_and_the_scheduler_are_arguments(truth, name, loss):
    def losses(factor):
        torch.manual_seed(0)
        scaled = {2: lambda a, b: factor * loss(a, b), 3: lambda a, b, X: factor * loss(a, b, X)}
        module = ImputationModule(
            MODELS[name](),
            loss=scaled[3 if isinstance(loss, HodgeLearningLoss) else 2],
            optimizer=partial(torch.optim.SGD, lr=0.5 / factor),
            scheduler=torch.optim.lr_scheduler.CosineAnnealingLR,
        )
        own = trainer(max_steps=2, limit_val_batches=0)
        own.fit(module, datamodule=FlowDataModule(truth))
        assert own.optimizers[0].param_groups[0]["lr"] == pytest.approx(0)
        return float(own.callback_metrics["train/loss"])

    assert losses(4) == pytest.approx(4 * losses(1), rel=1e-4)


def test_divergence_inside_a_loss_is_named(flows):
    class Exploding(Level):
        def loss(self, step, generator):
            X = flows.to_complex()
            return HodgeLearningLoss()(self.level.expand(12) / 0, torch.ones(12), X)

    with pytest.raises(TrainingDivergedError, match=r"step 1 \(prediction holds NaN"):
        fit(flows, Exploding())


def test_the_tuner_sets_the_rate_and_the_batch_size(truth):
    module, data = ImputationModule(Filter()), FlowDataModule(gradients(5), steps_per_epoch=14)
    own = trainer(max_epochs=1, limit_val_batches=0)
    Tuner(own).scale_batch_size(module, datamodule=data, steps_per_trial=1, max_trials=2)
    assert data.batch_size > 2
    found = Tuner(own).lr_find(module, datamodule=data, num_training=14, early_stop_threshold=None)
    own.fit(module, datamodule=data)
    assert own.optimizers[0].param_groups[0]["initial_lr"] == found.suggestion()


def test_lightnings_command_line(monkeypatch):
    Path("flows.csv").write_text("time,A->B,B->C\n" + "".join(f"{t},{t},1\n" for t in range(20)))
    monkeypatch.setattr("sys.argv", ["any"])
    words = [
        *("--model.model=torch_gtsp.models.FilterNet", "--model.model.blocks=1"),
        *("--model.optimizer=torch.optim.SGD", "--model.optimizer.lr=0.25"),
        *("--data.flows=flows.csv", "--data.mask=gaps", "--trainer.max_steps=2"),
    ]
    options = {"auto_configure_optimizers": False, "seed_everything_default": False}
    cli = LightningCLI(ImputationModule, FlowDataModule, args=["fit", *words], **options)
    assert cli.trainer.optimizers[0].param_groups[0]["initial_lr"] == 0.25
    restored = ImputationModule.load_from_checkpoint(next(Path().rglob("*.ckpt")))
    assert len(restored.model.blocks) == 1


def test_each_epoch_covers_the_graphs_with_new_masks_and_no_held_out_cell():
    graphs = [g.with_values(g.value * 0 + at + 1) for at, g in enumerate(gradients(5))]
    splits = FlowDataModule(graphs).splits
    marked = [
        g.with_values(g.value.where(s.train, -1)) for g, s in zip(graphs, splits, strict=True)
    ]
    loader = FlowDataModule(marked, batch_size=2).train_dataloader()
    hidden = []
    for _ in range(2):
        batches = list(loader)
        assert [batch.num_graphs for batch in batches] == [2, 2, 1]
        assert all(isinstance(b, Batch) and b.complex.shape[1] == len(b.flow) for b in batches)
        members = [member for batch in batches for member in batch.to_data_list()]
        members.sort(key=lambda member: len(member.flow))
        for at, (member, split) in enumerate(zip(members, splits, strict=True)):
            values = member.flow.nan_to_num() + member.target.nan_to_num()
            assert torch.equal(values[:, 0], (at + 1.0) * split.train.double())
        hidden.append(torch.cat([member.target.isnan() for member in members]))
    assert not torch.equal(*hidden)


def test_a_users_own_lightning_module_gets_each_test_cell_once():
    class Own(LightningModule):
        def test_step(self, batch):
            targets.append(batch.target[batch.target.isfinite()])
            assert not (batch.flow.isfinite() & batch.target.isfinite()).any()

    targets, truth = [], synthetic(steps=150, edges=6)
    data = FlowDataModule(truth)
    trainer().test(Own(), datamodule=data, verbose=False)
    assert sorted(torch.cat(targets).tolist()) == sorted(truth.value[data.splits[0].test].tolist())


def test_processes_share_out_the_graphs_and_the_scored_cells(monkeypatch):
    draws = [DrawSampler(range(6), 1, None, 0, None, rank, 2) for rank in range(2)]
    assert sorted(graph for each in draws for _, (graph,) in each) == list(range(6))
    data, shares = FlowDataModule(gradients(3)), []
    monkeypatch.setattr(FlowDataModule, "_module", ImputationModule())
    for rank in range(2):
        monkeypatch.setattr(FlowDataModule, "_process", (rank, 2))
        shares.append(data.test_dataloader())
    assert list(map(len, shares)) == [2, 2]
    cells = [int(t.truth.isfinite().sum()) for share in shares for t in share if t.given]
    assert sum(cells) == sum(int(split.test.sum()) for split in data.splits)


def test_the_metric_adds_up_values_of_any_size():
    truth = torch.tensor([3e300, 4e300, 0], dtype=torch.float64)
    metric = RelativeSquaredError()
    for part in truth.split(1):
        metric.update(part / 2, part)
    assert float(metric.compute()) == pytest.approx(0.25)


def test_a_plain_module_learns_from_many_graphs_and_fills_another():
    settings = {"batch_size": 4, "trainer": {"steps": 40, "learning_rate": 0.1}}
    trained = fit(gradients(4), Filter(), **settings)
    (truth,) = gradients(1, start=9)
    hidden = torch.arange(truth.num_edges) % 6 == 0
    given = truth.hide(hidden)
    found = trained.predict(given).mean
    assert relative_squared_error(found[hidden], truth.value[hidden]) < 0.8  # zeros score 1
    trained.save("model.ckpt")
    assert torch.equal(load("model.ckpt", given, model=Filter()).predict(given).mean, found)
    larger = given.with_values(1e20 * given.value)
    torch.testing.assert_close(trained.predict(larger).mean / 1e20, found)


def test_train_takes_graphs_and_a_lightning_module(drawn):
    module = ImputationModule(Filter(), loss=torch.nn.L1Loss())
    graphs = [*gradients(2), synthetic(steps=4, edges=9)]
    metrics = train(graphs, module, batch_size=3, mask={"share": 0.3}, trainer={"steps": 2})
    assert (metrics["dataset"], metrics["model"]) == ("flows", "Filter")
    assert sum(metrics["cells"].values()) == sum(len(graph.value) for graph in graphs)
    assert torch.equal(*(m(graphs[0]).mean for m in (module, pickle.loads(pickle.dumps(module)))))


def test_wild_readings_do_not_set_the_scale_of_a_network(truth):
    wild = truth.with_values(truth.value.index_fill(0, torch.tensor([5, 99, 300]), -999999))
    usual, found = (fit(f, Filter(), trainer={"steps": 0}).model for f in (truth, wild))
    assert float(found.scale) == pytest.approx(float(usual.scale), rel=0.02)
    torch.testing.assert_close(found.center, usual.center, atol=0.1 * usual.scale, rtol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda flows: fit([flows, flows]), "HodgePrior learns one graph"),
        (lambda flows: fit([]), "list is empty"),
        (lambda flows: FlowDataModule(flows, mask="holes"), "no mask 'holes'"),
        (lambda flows: FlowDataModule(flows, validation=1), "validation must be"),
        (lambda flows: FlowDataModule(flows, signal="rate"), "signal must be"),
        (lambda flows: FlowDataModule(flows, mask=None).test_dataloader(), "no test cells"),
        (lambda flows: trainer().fit(ImputationModule(), [1]), "needs a FlowDataModule"),
        (
            lambda flows: FlowDataModule([flows, flows.with_features([1] * 12)]).train_dataloader(),
            "same features",
        ),
    ],
)
def test_mistakes_are_explained(flows, make, message):
    with pytest.raises(InputError, match=message):
        make(flows)
