import sys
from pathlib import Path

import pandas as pd
import pytest

from experiments import ablation, benchmark

OWN = Path(__file__).parents[1] / "training" / "own"


def test_the_benchmark_takes_a_users_model_and_repeats_no_run(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    models = ["hodge_prior", "smoother", "linear"]
    words = ["--small", "--output", str(tmp_path), "--config-dir", str(OWN), "--models", *models]
    table = benchmark.main(words)
    errors = table.set_index("model")["error"]
    assert list(errors.index[:3]) == models
    assert errors["linear"] == pytest.approx(errors["linear interpolation"])
    assert table["ratio"][3:].min() == 1
    assert (tmp_path / "benchmark.png").exists()
    monkeypatch.setattr(benchmark, "fit", None)
    pd.testing.assert_frame_equal(benchmark.main(words), table)


def test_each_variant_of_the_ablation_is_another_model(tmp_path):
    table = ablation.main(["--small", "--output", str(tmp_path)])
    assert table["error"].nunique() == len(ablation.VARIANTS)
    assert (tmp_path / "ablation.csv").exists()
