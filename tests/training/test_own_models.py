"""From a user's network on any complex to the winner of a sweep."""

import json
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.utils import erdos_renyi_graph

import torch_gtsp as gtsp
from torch_gtsp import CellComplex, plot
from torch_gtsp.cli import main
from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import BatchImputer, CellNetwork, NetworkImputer
from torch_gtsp.training import fit, load, train

SMALL = ["dataset=synthetic", "dataset.steps=24", "dataset.edges=6", "mask.share=0.3"]
NET = """
import torch

class Net(torch.nn.Linear):
    def __init__(self, gain):
        super().__init__(2, 1)
        self.factor = gain

    def forward(self, x, X):
        return self.factor * super().forward(x)
"""

pytestmark = pytest.mark.usefixtures("drawn")


class Spy(torch.nn.Linear):
    def __init__(self, channels=2, gain=1.0):
        super().__init__(channels, 1)
        self.gain, self.seen = gain, []

    def forward(self, x, X):
        self.seen.append((x.shape[1], X))
        return self.gain * super().forward(x)


@pytest.fixture
def holed_complex():
    X = CellComplex.from_simplices([(0, 1, 2), (1, 2, 3), (0, 1, 5), (2, 4), (3, 4)])
    return X.with_weights(1, torch.arange(1.0, X.num_edges + 1))


@pytest.fixture
def mine(monkeypatch):
    Path("mine/model").mkdir(parents=True)
    Path("mine/swept_nets.py").write_text(NET)
    Path("mine/model/net.yaml").write_text("_target_: swept_nets.Net\ngain: 1\n")
    rows = [f"{t},{'' if t == 5 else t % 7},{t % 5}" for t in range(40)]
    Path("t.csv").write_text("\n".join(["time,A->B,B->C", *rows]))
    data = "dataset=file dataset.path=t.csv mask.share=0.2 trainer.steps=2"
    yield f"train --config-dir mine model=net {data}".split()
    sys.modules.pop("swept_nets", None)


@pytest.mark.parametrize("k", [0, 1, 2])
def test_a_network_gets_the_complex_and_its_cells(holed_complex, k):
    X, net = holed_complex, Spy()
    flows = Flows.from_matrix(torch.randn(30, X.shape[k]), X, k=k)
    metrics = train(flows, net, trainer={"steps": 2}, mask={"share": 0.3}, output_dir="run")
    assert {(cells, Y.shape) for cells, Y in net.seen} == {(X.shape[k], X.shape)}
    assert ("divergence-free" in metrics["baselines"]) == (k > 0)
    bare = Flows.from_matrix(flows.matrix().flip(1), X.edge_index.flip(1)) if k == 1 else flows
    load("run/model.ckpt", bare, model=(net := Spy())).predict(bare.hide(bare.edge == 0))
    assert net.seen[-1][1].shape == X.shape
    assert net.seen[-1][1].weights(1).equal(X.weights(1))


@pytest.mark.parametrize("model", ["hodge_prior", "filter_net", "flow_net"])
def test_a_model_of_edges_refuses_faces(holed_complex, model):
    with pytest.raises(InputError, match="values are on the faces"):
        fit(Flows.from_matrix(torch.ones(3), holed_complex, k=2), model)


@pytest.mark.parametrize("model", ["hodge_prior", "filter_net", "flow_net", "total_variation"])
def test_our_models_fill_the_edges_of_a_complex(holed_complex, model):
    flows = Flows.from_matrix(torch.randn(30, holed_complex.num_edges) + 9, holed_complex)
    flows = flows.hide(torch.arange(len(flows.edge)) % 7 == 0)
    assert (fit(flows, model, trainer={"steps": 2}).predict(flows).mean > 0).double().mean() > 0.9


def test_the_shipped_config_fills_triangles(raw_data):
    assert train(experiment="triangles", output_dir="run")["within_10_percent"] > 0.97


def test_a_fill_has_no_seam():
    class Middle(torch.nn.Module):
        def forward(self, x, X):
            return (x.roll(1, 0) + x.roll(-1, 0))[..., 0] / 2

    ramp = torch.arange(300.0, dtype=torch.float64)
    for phase in (1, 2):
        flows = Flows.from_matrix(ramp[:, None], [[0], [1]])
        flows = flows.hide((ramp % 2 == phase % 2) & (ramp > 0) & (ramp < 299))
        torch.testing.assert_close(
            fit(flows, Middle()).predict(flows).mean, ramp, atol=1e-3, rtol=0
        )


@pytest.mark.parametrize("base", ["linear", "hodge_prior"])
def test_a_network_starts_as_its_base_and_is_stored_with_it(flows, base, monkeypatch):
    monkeypatch.setattr("torch_gtsp.models.default.temporal.stage._STEPS", 5)
    untrained = fit(flows, NetworkImputer(Spy(3), base=base, window=10), trainer={"steps": 0})
    torch.testing.assert_close(
        untrained.predict(flows).mean,
        fit(flows, base).predict(flows).mean,
        atol=0.2 * (base != "linear"),
        rtol=1e-9,
    )
    trained = fit(flows, NetworkImputer(Spy(3), base=base), trainer={"steps": 3})
    trained.save("m.ckpt")
    again = load("m.ckpt", flows, model=NetworkImputer(Spy(3), base=base))
    torch.testing.assert_close(again.predict(flows).mean, trained.predict(flows).mean)
    assert not trained.predict(flows).mean.equal(untrained.predict(flows).mean)


def test_nothing_from_later_times_reaches_training(truth):
    class Level(BatchImputer):
        window, latest = 12, 0

        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.zeros(()))

        def forward(self, batch):
            if self.training:
                known = ~(batch.flow.isnan() & batch.target.isnan()).all(0)
                self.latest = max(self.latest, batch.step_time[0, known].max())
            return self.level.expand_as(batch.flow)

    settings = {"mask": "future", "mask.length": 6, "trainer.steps": 100, "output_dir": "run"}
    metrics = train(truth, model := Level(), **settings)
    assert metrics["cells"] == {"train": 36 * 12, "validation": 6 * 12, "test": 6 * 12}
    assert model.latest == truth.grid.times[35]


def test_a_checkpoint_keeps_its_arguments_and_refuses_others(mine, capsys):
    assert main([*mine, "model.gain=9", "output_dir=run"]) == 0

    def filled(words):
        status = main(f"impute t.csv -o out.csv --checkpoint {words}".split())
        return status or Path("out.csv").read_text()

    named = "run/model.ckpt --config-dir mine"
    right = filled(f"{named} model=net model.gain=9")
    assert filled(f"{named} model=net") == filled(f"{named} config=run/config.yaml") == right
    assert filled(f"{named} model=net model.gain=1") == 1
    assert "trained with gain=9" in capsys.readouterr().err
    assert filled("run/model.ckpt") == 1
    sys.path.remove(str(Path("mine").resolve())), sys.modules.pop("swept_nets")
    assert filled("run") == right


def test_a_stored_config_names_no_code(mine):
    assert main([*mine, "output_dir=run"]) == 0
    stored = torch.load("run/model.ckpt")
    stored["config"]["gain"] = {"_target_": "os.mkdir", "path": "made"}
    torch.save(stored, "run/model.ckpt")
    gtsp.impute("t.csv", checkpoint="run/model.ckpt", model="net", config_dir="mine")
    assert not Path("made").exists()


def test_a_module_with_other_arguments_or_a_damaged_file_is_refused(flows):
    fit(flows, Spy(gain=2.0), trainer={"steps": 0}).save("m.ckpt")
    with pytest.raises(InputError, match=r"network\.gain=2\.0"):
        load("m.ckpt", flows, model=Spy())
    with zipfile.ZipFile("m.ckpt") as archive:
        weights = max((archive.read(n) for n in archive.namelist() if "/data/" in n), key=len)
    Path("m.ckpt").write_bytes(Path("m.ckpt").read_bytes().replace(weights, bytes(len(weights))))
    with pytest.raises(InputError, match="damaged"):
        load("m.ckpt", flows, model=Spy(gain=2.0))


def test_a_sweep_says_what_it_skips_and_runs_changed_code_again(mine, capsys):
    sweep = [*mine, "-m", "seed=0,1", "model.gain=1,50", "split_seed=3", "output_dir=grid"]
    for words, skipped in (([], 0), ([], 4), (["resume=false"], 0)):
        assert main([*sweep, *words]) == 0
        assert capsys.readouterr().out.count("Skipped") == skipped
    assert len(list(Path("grid/0/logs/csv").iterdir())) == 1
    Path("mine/swept_nets.py").write_text(NET + "\n")
    assert main(sweep) == 0
    assert capsys.readouterr().out.count("swept_nets.py has changed") == 4

    assert main(["train", *SMALL, "model=linear", "output_dir=other"]) == 0
    assert main(["gather", "grid", "other", "-o", "runs.csv"]) == 0
    assert "over the seeds" in capsys.readouterr().out
    runs = pd.read_csv("runs.csv").query("model == 'net'")
    assert runs["baseline_error"].nunique() == 1
    assert set(runs["parameters"]) == {3}
    pd.testing.assert_series_equal(
        runs["error_std"], runs.groupby("model.gain")["error"].transform("std"), check_names=False
    )
    assert f"Using {runs['run'].iloc[0]}," in " ".join(
        gtsp.impute("t.csv", checkpoint="grid").attrs["gtsp"]
    )


def test_a_folder_is_of_one_run(monkeypatch, capsys):
    words = ["train", *SMALL, "output_dir=run"]
    assert main([*words, "model=linear"]) == 0
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    monkeypatch.setattr(plot, "save", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    assert main([*words, "model=edge_mean"]) == 130
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before
    assert main([*words, "model=filter_net", "trainer.steps=1"]) == 130
    assert main([*words, "model=linear"]) == 1
    assert "unfinished run" in capsys.readouterr().err
    assert Path("run/resume.ckpt").exists()


@pytest.mark.parametrize("plus", ["", "+"])
def test_metrics_of_ones_own(plus):
    metric = f"{plus}metrics={{mae:{{_target_:torchmetrics.MeanAbsoluteError}}}}"
    words = "model=filter_net", "trainer.steps=2", "callbacks=early_stopping", "output_dir=run"
    assert main(["train", *SMALL, metric, *words]) == 0
    assert json.loads(Path("run/metrics.json").read_text())["mae"] > 0
    assert main(["train", *SMALL, metric.replace("mae", "error")]) == 1


def test_a_grid_over_a_range_has_its_last_value():
    words = "sweep=optuna", "hydra/sweeper/sampler=grid", "seed=range(1,6,2)", "output_dir=grid"
    assert main(["train", *SMALL, "model=linear", *words]) == 0
    seeds = (json.loads(path.read_text())["seed"] for path in Path("grid").glob("*/metrics.json"))
    assert sorted(seeds) == [1, 3, 5]


def test_graphs_are_classified_through_the_same_runner():
    graphs = [
        gtsp.pyg.ToComplex(rings=3)(
            Data(
                x=torch.ones(8, 1),
                edge_index=erdos_renyi_graph(8, 0.25 + 0.7 * y),
                y=torch.tensor([y]),
            )
        )
        for y in [0, 1] * 30
    ]
    f1 = {"f1": {"_target_": "torchmetrics.classification.MulticlassF1Score", "num_classes": 2}}
    settings = {"mask.share": 0.2, "trainer.steps": 40, "metrics": f1, "output_dir": "run"}
    metrics = train(graphs, CellNetwork(2, 8, 1), scheduler="plateau", **settings)
    assert metrics["graphs"] == {"train": 43, "test": 12, "validation": 5}
    assert metrics["baselines"] == {"most common class": 0.5}
    assert min(metrics["accuracy"], metrics["f1"]) > 0.9
    with pytest.raises(InputError, match="out_channels"):
        train(graphs, CellNetwork(1), **settings)


def test_a_sweep_over_molecules(raw_data):
    words = "experiment=mutag", "model.dim=1,2", "trainer.max_epochs=1", "output_dir=grid"
    assert main(["train", "-m", *words]) == 0
    assert main(["gather", "grid", "-o", "runs.csv"]) == 0
    assert pd.read_csv("runs.csv").sort_values("model.dim")["parameters"].is_monotonic_increasing
