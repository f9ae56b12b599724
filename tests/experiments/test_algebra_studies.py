import sys

import pytest

from experiments import currency, homology_benchmark, projective_plane, toric_code, traffic


@pytest.fixture
def run(tmp_path):
    def small(study):
        table = study.main(["--small", "--output", str(tmp_path)])
        assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".png"]
        return table

    return small


def test_only_whole_numbers_see_the_projective_plane(run):
    assert run(projective_plane)["class norm"].tolist() == [0, 1, 1, 0, 0, 0]


def test_the_threshold_of_small_tori_is_near_a_tenth(run):
    assert run(toric_code)["threshold"][0] == pytest.approx(0.103, abs=0.015)


def test_exchange_rates_have_no_curl_until_gaps_are_fitted(run):
    table = run(currency).set_index(["hidden", "method"])
    whole, gappy = (table.loc[share, "windows (paper)"] for share in ("none", "1/3"))
    assert whole["curl"] < 1e-20 < gappy["curl"]
    assert whole["potential error"] < gappy["potential error"]
    assert whole["USD with HKD"] > 0.95


def test_a_twin_triangle_gives_a_hidden_one_away(run):
    errors = run(traffic).set_index(["hidden", "method"])["error"]
    assert errors.notna().all()
    assert errors["triangles", "smoothness"] < errors["triangles", "rough mean"]


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_the_homology_benchmark(run):
    assert run(homology_benchmark)["cells"].tolist() == [256, 2116]
