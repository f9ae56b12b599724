import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from torch_gtsp.cli import main
from torch_gtsp.cli.console import Reporter
from torch_gtsp.data.tables import read_table

WIDE = "time,[bold]A->B,B->[/x],[bold]A->[/x]\n0,1,2,3\n1,,4,6\n2,3,,9\n3,4,8,12\n"
IMPUTE = ["impute", "in.csv", "-o", "out.csv"]
TRAIN = ["train", "dataset=synthetic", "dataset.steps=24", "dataset.edges=6"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GTSP_DEBUG", raising=False)
    Path("in.csv").write_text(WIDE)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torch_gtsp.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "impute" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"torch", "numpy", "pandas", "hydra", "rich"}


def test_impute_writes_the_table_its_deviations_and_a_plot(capsys):
    assert main([*IMPUTE, "model=linear", "--std", "std.csv", "--plot", "plot.png", "seed=1"]) == 0
    assert Path("out.csv").read_text() == WIDE.replace("1,,", "1,2,").replace("3,,", "3,6,")
    std, gaps = pd.read_csv("std.csv", index_col=0), pd.read_csv("in.csv", index_col=0).isna()
    assert not std[~gaps].any(axis=None)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert "Filled 2 gaps" in capsys.readouterr().out


def test_reading_options_are_plain_text():
    Path("in.csv").write_text("a;b;Volume (veh/h)\nA;B;1,5\nB;C;\n")
    columns = "source_column=a", "target_column=b", "flow_column=Volume (veh/h)"
    assert main([*IMPUTE, "model=edge_mean", "delimiter=;", "decimal=comma", *columns]) == 0
    assert pd.read_csv("out.csv").iloc[:, 2].tolist() == [1.5, 1.5]


def test_every_and_counts():
    assert main([*IMPUTE, "--every", "0.5", "model=linear", "signal=count"]) == 0
    assert pd.read_csv("out.csv").iloc[:, 3].tolist() == [3, 4, 6, 8, 9, 10, 12]


def test_a_checkpoint_of_train_fills_a_table_and_says_what_it_assumed(capsys):
    Path("in.csv").rename("my (é), flows.csv")
    data = "dataset=file", "dataset.path=my (é), flows.csv", "decimal=point", "mask.share=0.3"
    assert main(["train", *data, "model=linear", "output_dir=2024"]) == 0
    assert "linear (this run)" in capsys.readouterr().out
    assert {"error", "baselines"} <= set(json.loads(Path("2024/metrics.json").read_text()))
    Path("in.csv").write_text("time,B->[/x],B->[bold]A\n0,1,-1\n1,,\n2,3,-5\n")
    assert main([*IMPUTE, "--checkpoint", "2024/model.ckpt"]) == 0
    assert pd.read_csv("out.csv").iloc[1].tolist() == [1, 2, -3]
    out = capsys.readouterr().out
    assert "to match the model: B->[bold]A" in out
    assert "not in the table: [bold]A->[/x]" in out


def test_decompose_gives_the_known_parts(capsys):
    Path("in.csv").write_text("source,target,flow\n0,1,1\n0,2,2\n1,2,3\n1,3,4\n2,3,5\n")
    assert main(["decompose", "in.csv", "-o", "out.csv", "--plot", "plot.svg"]) == 0
    parts = pd.read_csv("out.csv")
    assert (24 * parts["gradient"]).tolist() == pytest.approx([18, 54, 36, 126, 90])
    assert (24 * parts["curl"]).tolist() == pytest.approx([6, -6, 36, -30, 30])
    assert parts["target_potential"].tolist() == pytest.approx([-1.5, 0, 0, 3.75, 3.75])
    assert Path("plot.svg").exists()
    assert "90.0%" in capsys.readouterr().out
    assert main(["decompose", "in.csv", "-o", "out.csv", "--hollow"]) == 0
    assert not pd.read_csv("out.csv")["curl"].any()


def test_decompose_fills_the_gaps_first():
    assert main(["decompose", "in.csv", "-o", "out.csv", "model=curl_free"]) == 0
    parts = pd.read_csv("out.csv")
    assert sorted(parts["gradient"]) == pytest.approx([1, 2, 2, 3, 3, 4, 4, 6, 6, 8, 9, 12])


def test_show_config(capsys):
    assert main(["train", "--show-config", "experiment=citations"]) == 0
    assert "signal: count" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["impute", "[none].csv", "-o", "out.csv"], "[none].csv"),
        (["impute", "in.csv", "-o", "no/out.csv"], "no folder"),
        (["impute", "in.csv", "-o", "in.csv"], "both in.csv"),
        (["impute", "in.csv", "-o", "-"], "file's name"),
        ([*IMPUTE, "--std", "./out.csv"], "both out.csv"),
        ([*IMPUTE, "--std", "no/std.csv"], "no folder"),
        ([*IMPUTE, "--plot", "plot.csv"], "plot.csv"),
        ([*IMPUTE, "--save-checkpoint", "no/model.ckpt"], "no folder"),
        ([*IMPUTE, "--checkpoint", "none.ckpt"], "no file none.ckpt"),
        ([*IMPUTE, "--checkpoint", __file__], "not a checkpoint"),
        ([*IMPUTE, "--checkpoint", "x.ckpt", "trainer.steps=3"], "already trained"),
        ([*IMPUTE, "--every", "often"], "often"),
        ([*IMPUTE, "--config-dir", "none"], "folder of configs"),
        ([*IMPUTE, "other.csv"], "key=value"),
        ([*IMPUTE, "sinal=count"], "Did you mean signal?"),
        ([*IMPUTE, "decimals=comma"], "Did you mean decimal?"),
        ([*IMPUTE, "sep=tab"], "delimiter"),
        ([*IMPUTE, "signal=counts"], "real, count or ratio"),
        ([*IMPUTE, "mask.share=0.5"], "setting of `gtsp train`"),
        ([*IMPUTE, "model=best"], "Choose from cell_network"),
        (
            [*IMPUTE, "model=filter_net", "model.channels=0"],
            "channels must be a whole number of at",
        ),
        ([*IMPUTE, "model=filter_net", "model.channels=many"], "must be a whole number"),
        ([*IMPUTE, "model=filter_net", "model.filters=[fir]"], "list of polynomial"),
        ([*IMPUTE, "+model.depth=3"], "depth"),
        ([*IMPUTE, "model._target_=no_module.Net"], "Can't import"),
        ([*TRAIN, "seed=-1"], "seed must be"),
        ([*TRAIN, "seed=0,1"], "multirun"),
        ([*TRAIN, "seed=(("], "Can't read the setting"),
        ([*TRAIN, "seed=${nothing}"], "nothing"),
        ([*TRAIN, "~seed"], "Expected the setting seed"),
        ([*TRAIN, "~model"], "model"),
        ([*TRAIN, "+sed=1"], "no setting sed. Did you mean seed?"),
        ([*TRAIN, "mask.shar=0.5"], "Did you mean mask.share?"),
        ([*TRAIN, "mask.share=half"], "must be a number"),
        ([*TRAIN, "mask.share=0.999"], "validation=0"),
        ([*TRAIN, "trainer.loggers=[paper]"], "csv and tensorboard"),
        ([*TRAIN, "output_dir=in.csv/run"], "Can't make the folder"),
        (["train", "dataset=file"], "dataset.path"),
        (["gather", "."], "no metrics.json"),
        (["gather", ".", "-o", "runs.xlsx"], "ends in .csv"),
    ],
)
def test_a_mistake_gets_a_short_message_and_changes_no_file(words, message, capsys):
    Path("out.csv").write_text("earlier")
    assert main(words) == 1
    out, err = capsys.readouterr()
    assert err.startswith("gtsp: error: ")
    assert message in err
    assert "GTSP_DEBUG" not in err
    assert len(err) < 500
    assert not out
    files = {path.name: path.read_text() for path in Path().rglob("*") if path.is_file()}
    assert files == {"in.csv": WIDE, "out.csv": "earlier"}


def test_a_table_without_gaps_is_copied():
    Path("in.csv").write_text("source,target,flow\nA,B,1.50\n")
    assert main([*IMPUTE, "--std", "std.csv"]) == 0
    assert Path("out.csv").read_text() == Path("in.csv").read_text()
    assert read_table("std.csv").flows.value.tolist() == [0]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_names_as_they_are(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    report = Reporter()
    for done in (0, 0.5, 1):
        report("Reading [/x]", done)
    assert "Reading [/x]" in capsys.readouterr().err


def test_ratios_are_decomposed_into_factors():
    Path("in.csv").write_text("source,target,flow\nA,B,2\nB,C,4\nC,A,1\n")
    assert main(["decompose", "in.csv", "-o", "out.csv", "signal=ratio"]) == 0
    parts = pd.read_csv("out.csv")
    assert parts["curl"].tolist() == pytest.approx([2, 2, 2])
    assert parts["gradient"].tolist() == pytest.approx([1, 2, 0.5])
    assert parts["flow"].tolist() == [2, 4, 1]
