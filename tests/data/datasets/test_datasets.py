import gzip
import io
import pickle
import shutil
import subprocess
import sys
from importlib.resources import files
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate

from torch_gtsp.data import InputError, datasets
from torch_gtsp.data.datasets import beijing
from torch_gtsp.data.datasets.citations import load_cochains
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.topology import CellComplex

pytestmark = pytest.mark.usefixtures("offline")

SHAPES = {
    "anaheim": (1, 914),
    "barcelona": (1, 2522),
    "chicago_regional": (1, 39018),
    "chicago_sketch": (1, 2950),
    "coauthorship": (1, 1474),
    "currency": (1282, 36),
    "eu_power": (1, 2729),
    "heat": (864, 86),
    "la_traffic": (1, 7498),
    "power": (241, 158),
    "sioux_falls": (1, 76),
    "synthetic": (240, 60),
    "tntp": (1, 914),
}


def configured(*overrides):
    with initialize_config_module("torch_gtsp.conf", version_base=None):
        return compose(overrides=list(overrides))


@pytest.mark.parametrize("name", SHAPES)
def test_each_config_builds_its_dataset_with_its_credit(raw_data, name):
    flows = instantiate(configured(f"+dataset={name}").dataset)
    assert flows.matrix().shape == SHAPES[name]
    assert all(word in str(flows.provenance) for word in ("Source: ", "Credit: ", "Terms: "))


def test_no_config_is_left_untested():
    names = {
        path.name.removesuffix(".yaml") for path in (files("torch_gtsp.conf") / "dataset").iterdir()
    }
    assert names == {*SHAPES, "file", "qtraffic", "tu"}


@pytest.mark.parametrize("name", ["points", "gaps", "edges", "clocks"])
def test_each_mask_config_hides_its_share(name):
    hide = instantiate(configured(f"+mask={name}", "mask.share=0.4").mask)
    hidden = hide(datasets.synthetic(), generator=torch.Generator().manual_seed(0))
    assert hidden.double().mean() == pytest.approx(0.4, abs=0.02)


def test_a_file_takes_the_reader_s_options_and_keeps_its_notes(tmp_path):
    (path := tmp_path / "a.csv").write_text("Title\nsource;target;flow\nA;B;1.234\n")
    config = configured("+dataset=file", f"dataset.path='{path}'", "dataset.decimal=comma")
    flows = instantiate(config.dataset)
    assert flows.value.tolist() == [1234]
    assert "header is row 2" in str(flows.provenance)


def test_exchange_rates_are_a_gradient():
    flows = datasets.currency(["EUR", "USD", "JPY"], "2018-07-27", "2018-07-27")
    assert flows.edge_names == ["EUR->USD", "EUR->JPY", "USD->JPY"]
    assert flows.value[0].exp() == pytest.approx(1.1625)
    assert flows.value[0] + flows.value[2] == pytest.approx(flows.value[1])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: datasets.currency(["USD", "AED"]), "AUD"),
        (lambda: datasets.currency(start="soon"), "dates such as"),
        (lambda: datasets.currency(start="1950", end="1960"), "no rates"),
        (lambda: datasets.heat(steps=9999), "from 1 to 2,994"),
        (lambda: datasets.synthetic(edges=0), "edges"),
        (lambda: datasets.tntp("atlantis"), "Atlantis_flow.tntp"),
        (lambda: datasets.qtraffic("nowhere"), "Request it from Baidu"),
        (datasets.file, "dataset.path"),
    ],
)
def test_a_wrong_option_is_explained(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_heat_is_a_drop_in_temperature_over_a_length(raw_data):
    flows = datasets.heat()
    assert (flows.matrix().nanmean(0) > 0).all()
    drops = flows.matrix()[0] * flows.lengths
    torch.testing.assert_close(hodge_decompose(drops, flows.edge_index).gradient, drops)


def test_unoriented_heat_has_edges_that_no_reading_decides(raw_data):
    short, long = datasets.heat(1, orient=False), datasets.heat(orient=False)
    assert short.edge_names == long.edge_names != datasets.heat().edge_names
    assert instantiate(configured("+dataset=heat").dataset).edge_names == long.edge_names
    assert torch.equal(long.value.nan_to_num().abs(), datasets.heat().value.nan_to_num().abs())


def test_the_completion_benchmarks_have_their_meters_and_features(raw_data):
    roads, grid = datasets.la_traffic(), datasets.eu_power()
    assert (int(roads.observed.sum()), roads.edge_features.shape) == (2878, (7498, 18))
    assert (bool(grid.observed.all()), grid.edge_features.shape) == (True, (2729, 14))
    road = roads.edge_names.index("318024364->318269031")
    assert roads.value[road] == pytest.approx(2819.4077)


def test_the_original_log_is_averaged_over_each_step(raw_data, tmp_path):
    lines = [
        "2004-03-01 00:01:00.5 1 1 20 37.1 45.08 2.7",
        "2004-03-01 00:09:59 2 1 22 37.1  2.7",
        "2004-03-01 00:05:00.12345 3 1 122.153 -3.9 45.08 2.1",
        "2004-03-01 00:02:00.1 1 2 18 37.1 45.08 2.7",
        "2004-03-01 00:12:00.1 4 2 19 37.1 45.08 2.7",
        "2004-03-01 00:03:00.1 5     ",
        "2004-02-28 00:59:16.02785 3 1 19.9 37.1 45.08 2.7",
    ]
    (path := tmp_path / "data.txt.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    flows = datasets.heat(2, original=path)
    assert flows.edge_names[flows.edge[flows.observed].item()] == "1->2"
    assert flows.value[flows.observed].item() == pytest.approx(3 / 18**0.5)
    path.write_text("time,A->B\n1,2\n")
    with pytest.raises(InputError, match=r"data\.txt\.gz"):
        datasets.heat(2, original=path)


def test_coauthors_are_cited_no_less_than_the_triangles_they_are_in(raw_data):
    X, citations = datasets.coauthorship_complex()
    assert X.shape == (352, 1474, 3285)
    assert torch.equal(datasets.coauthorship().value.long(), citations[1])
    edges, triangles = X.boundary(2).indices()
    assert (citations[1][edges] >= citations[2][triangles]).all()


def test_the_cochains_may_name_no_other_class():
    held = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        held, {"descr": "|O", "fortran_order": False, "shape": (1,)}
    )
    pickle.dump([print], held, protocol=2)
    held.seek(0)
    with pytest.raises(InputError, match="print, which is not allowed"):
        load_cochains(held)


def test_power_has_the_fuller_report_in_its_edge_s_direction(raw_data):
    flows = datasets.power()
    series = dict(zip(flows.edge_names, flows.matrix().T, strict=True))
    assert series["AEC->MISO"][:2].tolist() == [-10, 3]
    assert int((~flows.observed).sum()) == 272


def test_roads_have_the_features_of_their_net_file_and_no_cost(raw_data):
    links, netted = (datasets.tntp("barcelona", net).edge_features for net in (False, True))
    assert list(links) == list(netted) == ["capacity", "length", "link_type"]
    assert (links["length"][0], links["link_type"][0]) == (pytest.approx(13 / 12), "9")


def test_a_cache_without_the_net_file_still_gives_the_flows(raw_data, tmp_path, monkeypatch):
    (tmp_path / "tntp").mkdir()
    shutil.copy(raw_data / "tntp" / "Anaheim_flow.tntp", tmp_path / "tntp")
    monkeypatch.setenv("GTSP_DATA", str(tmp_path))
    monkeypatch.setattr("pooch.HTTPDownloader.__call__", Mock(side_effect=OSError))
    with pytest.warns(UserWarning, match="without features"):
        assert datasets.tntp("anaheim").edge_features is None


def test_netting_keeps_what_each_node_gains(tmp_path, monkeypatch):
    monkeypatch.setenv("GTSP_DATA", str(tmp_path))
    (tmp_path / "tntp").mkdir()
    (tmp_path / "tntp" / "Winnipeg_flow.tntp").write_text("From To Volume\n2 10 5\n10 2 7\n3 2 1\n")
    flows = datasets.tntp("winnipeg", net=True)
    assert (flows.edge_names, flows.value.tolist()) == (["2->3", "2->10"], [-1, -2])


@pytest.mark.parametrize("comma", [",", ""])
def test_qtraffic_follows_the_direction_of_each_link(tmp_path, monkeypatch, comma):
    monkeypatch.setattr(beijing, "_ROWS_AT_ONCE", 2)
    roads = ["link_id width direction snodeid enodeid", "7 30 2 1 2", "8 30 3 2 3", "9 30 1 1 4"]
    roads += ["10 30 2 4 5", "11 30 2 8 9"]
    (tmp_path / "road_network_sub-dataset.v2").write_text("\n".join(roads).replace(" ", "\t"))
    speeds = "7, 0, 41.5\n7, 1, 42\n7, 2, 43\n9, 1, 20\n11, 0, 5\n"
    (tmp_path / "traffic_speed_sub-dataset").write_text(speeds.replace(",", comma))
    flows = datasets.qtraffic(tmp_path, links=3, steps=2)
    series = dict(zip(flows.edge_names, flows.matrix().T.nan_to_num().tolist(), strict=True))
    assert series == {"1->2": [41.5, 42], "3->2": [0, 0], "1->4": [0, 20], "4->1": [0, 20]}
    assert datasets.qtraffic(tmp_path, steps=1, center=11).edge_names == ["8->9"]


@pytest.mark.parametrize("edges", [1, 2, 7, 61])
def test_synthetic_parts_are_what_they_are_called(edges):
    conserved = datasets.synthetic(3, edges, gradient=0, noise=0)
    gradient = datasets.synthetic(3, edges, conserved=0, noise=0).matrix().T
    X = CellComplex.from_edge_index(conserved.edge_index)
    assert X.shape[1] == edges
    assert (X.incidence(1) @ conserved.matrix().T).abs().max() < 1e-12
    assert (conserved.value.abs().max() > 0.1) == (edges > 2)
    torch.testing.assert_close(hodge_decompose(gradient, X).gradient, gradient)


def test_synthetic_is_seeded_and_has_a_daily_wave():
    state, flows = torch.get_rng_state(), datasets.synthetic(periodic=3)
    assert torch.equal(flows.value, datasets.synthetic(periodic=3).value)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.fft.rfft(flows.matrix(), dim=0)[1:].abs().sum(1).argmax() + 1 == 240 / 24
    assert datasets.synthetic(0).time is None


def test_pyg_batches_the_steps_with_their_gaps():
    from torch_geometric.loader import DataLoader

    from torch_gtsp.pyg import ToComplex

    flows = datasets.synthetic(5, 7)
    flows = flows.hide(flows.edge == 2)
    graphs = datasets.FlowDataset(flows, transform=ToComplex(directed=True))
    batch = next(iter(DataLoader(graphs[1:], batch_size=3)))
    assert (len(graphs), batch.complex.shape[1], batch.time.diff().tolist()) == (5, 21, [3600] * 2)
    torch.testing.assert_close(
        batch.edge_attr.view(3, 7), flows.matrix()[1:4].float(), equal_nan=True
    )
    assert torch.equal(batch.edge_mask, flows.observed[7:28])


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys, torch_gtsp.data
assert "pandas" not in sys.modules
import torch_gtsp.data.datasets
assert "torch_geometric" not in sys.modules
import torch_gtsp.plot
assert "matplotlib.pyplot" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
