"""What comes back: filled tables, regular grids and decompositions."""

import numpy as np
import pandas as pd
import pytest
import torch

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table
from torch_gtsp.data.tables.files import workbook
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.topology import CellComplex

LONG = """time,source,target,flow
2024-01-01 00:07,A,B,1
2024-01-01 00:30,B,C,2
2024-01-01 00:31,A,B,3
"""


def test_observed_digits_and_the_order_of_rows_are_kept(read, written):
    text = "time,A->B\n3,1.50\n1,\n2,0.1234567890123456789012\n"
    assert written(read(text)) == text.replace("1,\n", "1,9.5\n")


def test_counts_are_written_as_whole_numbers(read, written):
    table = read("source,target,flow\nA,B,5.0\nB,C,\nC,A,12345678901234567891\n")
    assert written(table, -0.2, counts=True).split()[2:] == ["B,C,0", "C,A,12345678901234567891"]
    table = read("source,target,flow\nA,B,5.0\nB,C,\nC,A,9007199254740993\n")
    assert written(table, 3e10, counts=True).split()[1:] == [
        "A,B,5",
        "B,C,30000000000",
        "C,A,9007199254740993",
    ]


def test_with_values_replaces_every_entry(read):
    frame = read("time,A->B,note\n2,5,x\n1,,y\n").with_values(torch.tensor([0.5, 0])).frame
    assert frame.to_dict("list") == {"time": ["2", "1"], "A->B": [0, 0.5], "note": ["x", "y"]}


def test_a_frame_keeps_its_types_and_is_never_changed():
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024", periods=2, tz="UTC"),
            "A->B": np.float32([0.1, np.nan]),
            "B->C": [2**60 + 1, 1],
            "C->D": pd.array([None, 4], "Int64"),
            7: pd.Categorical(["x", None]),
        },
        index=["b", "a"],
    )
    before = frame.copy()
    result = read_table(frame).filled(torch.full((6,), 0.5)).frame
    expected = frame.assign(**{"A->B": np.float32([0.1, 0.5]), "C->D": [0.5, 4]})
    pd.testing.assert_frame_equal(result, expected, check_exact=True)
    result.iloc[0, 2] = 0
    pd.testing.assert_frame_equal(frame, before, check_exact=True)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda frame: frame.set_index("time"),
        lambda frame: frame.set_index("time", drop=False),
        lambda frame: frame.set_index("time").rename_axis(None),
        lambda frame: frame.set_index(["time", "source", "target"]),
        lambda frame: frame.pivot(index="time", columns=["source", "target"], values="flow"),
        lambda frame: frame.astype({"source": "category", "time": "category"}).iloc[::-1],
    ],
)
def test_frames_as_pandas_shapes_them(reshape, tmp_path):
    times = pd.to_datetime(["2024-01-01"] * 2 + ["2024-01-02"] * 2)
    frame = pd.DataFrame(
        {"time": times, "source": "A", "target": [*"BCBC"], "flow": [1, 2, None, 4]}
    )
    given = reshape(frame)
    result = read_table(given).filled(torch.full((4,), 3.0))
    pd.testing.assert_frame_equal(result.frame, reshape(frame.fillna(3)))
    for name in ("out.csv", "out.parquet"):
        result.write(tmp_path / name)
        assert read_table(tmp_path / name).flows.matrix().tolist() == [[1, 2], [3, 4]]


def test_a_leftover_index_is_not_written(tmp_path, written):
    frame = pd.DataFrame({"time": [1, 2, 3], "A->B": [1, 2, None]})
    assert written(read_table(frame.iloc[[2, 0]])) == "time,A->B\n3,9.5\n1,1\n"


def test_parquet_takes_mixed_types_as_text(tmp_path):
    frame = pd.DataFrame({"source": ["A", 7], "target": [8, "B"], "flow": 1}).set_index("source")
    read_table(frame).filled(torch.ones(2)).write(tmp_path / "out.parquet")
    assert read_table(tmp_path / "out.parquet").flows.edge_names == ["7->B", "A->8"]


def test_an_output_is_checked_up_front(read, tmp_path, monkeypatch):
    table = read("time,A->B,x,x\n1,2,3,4\n")
    monkeypatch.setattr(workbook, "MAX_COLUMNS", 3)
    causes = {"flows.csv": "the input", "a.json": "formats", "a.parquet": "'x'", "a.xlsx": "holds"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            table.check_output(tmp_path / name)


def test_a_grid_keeps_all_readings_and_writes_itself_alone(read, written):
    table = read(LONG).every("15min")
    assert table.flows.value[table.flows.observed].tolist() == [1, 2, 3]
    assert len(table.flows.value) == 8
    assert written(table).splitlines()[-3:] == [
        "2024-01-01 00:15:00,B,C,9.5",
        "2024-01-01 00:30:00,A,B,9.5",
        "2024-01-01 00:30:00,B,C,2",
    ]


def test_a_grid_of_numbers_meets_the_readings(read, written):
    table = read("Step,A->B\n0.1,1\n0.3,3\n").every(0.1)
    assert written(table) == "Step,A->B\n0.1,1\n0.2,9.5\n0.3,3\n"


@pytest.mark.parametrize(("step", "frequency"), [("1d", "D"), ("2 hours", "2h")])
def test_a_grid_crosses_a_clock_change_in_the_table_s_zone(step, frequency):
    index = pd.date_range("2024-03-30", "2024-04-02", freq=frequency, tz="Europe/Berlin")
    table = read_table(pd.DataFrame({"A->B": [1, 2]}, index[[0, -1]])).every(step)
    assert table.filled(table.flows.value).frame.index.tolist() == index.tolist()


@pytest.mark.parametrize("step", ["15", "0min", "-1h", "1M", "soon", "", "1e400s"])
def test_a_bad_step_is_refused(read, step):
    with pytest.raises(InputError, match="such as 30s"):
        read(LONG).every(step)


def test_a_grid_that_cannot_be_made_is_refused(read):
    for text, step, cause in [
        ("source,target,flow\nA,B,1\n", "1h", "static"),
        ("time,A->B\n1,1\n", "1h", "plain numbers"),
        ("time,A->B\n2000-01-01,1\n2024-01-01,1\n", "1s", "longer step"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(text).every(step)


def decomposed(table, X=None):
    flow = table.flows.matrix().T
    X = X or CellComplex.from_edge_index(table.flows.edge_index, fill_triangles=True)
    return table.decomposed(flow, hodge_decompose(flow, X)).frame


def test_a_static_decomposition_is_beside_its_own_rows(read):
    frame = decomposed(
        read("source,target,flow,curl\n2,3,5,e\n0,1,1,a\n0,2,2,b\n1,2,3,c\n1,3,4,d\n"),
        CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)]),
    )
    assert frame["curl"].tolist() == list("eabcd")
    np.testing.assert_allclose(24 * frame["gradient"], [90, 18, 54, 36, 126])
    np.testing.assert_allclose(24 * frame["new_curl"], [0, 16, -16, 16, 0], atol=1e-9)
    np.testing.assert_allclose(24 * frame["harmonic"], [30, -10, 10, 20, -30])
    np.testing.assert_allclose(frame["source_potential"], [0, -2.25, -2.25, -1.5, -1.5], atol=1e-9)


def test_a_decomposition_over_time_is_a_long_table(read):
    frame = decomposed(read("time,A->B,B->C,A->C\n2024-01-02,1,1,-1\n2024-01-01,1,2,3\n"))
    assert frame.iloc[3, :4].tolist() == [pd.Timestamp("2024-01-02"), "A", "B", 1]
    np.testing.assert_allclose(frame["gradient"], [1, 2, 3, 0, 0, 0], atol=1e-9)
    rise = frame["target_potential"] - frame["source_potential"]
    np.testing.assert_allclose(rise + frame["curl"], frame["flow"])


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "xlsx"])
def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    table = read_table(pd.DataFrame({"A->B": torch.rand(20_000).numpy()}))
    (path := tmp_path / f"out.{suffix}").write_text("earlier")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, usual[1]))
    try:
        with pytest.raises(InputError, match="Can't write"):
            table.filled(table.flows.value).write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def test_days_need_a_zone_where_the_offsets_change(read):
    text = "time,A->B\n2024-03-31T00:00+01:00,1\n2024-04-01T00:00+02:00,2\n"
    with pytest.raises(InputError, match="timezone="):
        read(text).every("1d")
    assert read(text, timezone="Europe/Berlin").every("1d").gaps == 0
    assert read(text).every("1h").gaps == 22


def test_readings_can_be_replaced_and_gaps_left_empty(read, tmp_path):
    table = read("time,A->B\n1,5.0\n2,900\n3,\n4,\n")
    values, chosen = torch.tensor([0, 6.25, torch.nan, 8]), torch.tensor([0, 1, 0, 0]).bool()
    for counts, second in [(True, "6"), (False, "6.25")]:
        table.filled(values, counts=counts, replace=chosen).write(tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_text().split()[2:] == [f"2,{second}", "3,", "4,8"]


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("time,A->B\n14/3/24,2\n13/3/24,1\n", "14/3/24"),
        ("date,hour,from,to,flow\n14/3/24,7,A,B,2\n14/3/24,6,A,B,1\n", "14/3/24 7"),
        ("from,to,2024-Q1,2024-Q2\nA,B,1,2\n", "2024-Q2"),
        ("from,to,flow\nA,B,2\nA,A,1\n", None),
    ],
)
def test_a_listing_spells_times_as_the_table_does(read, tmp_path, text, time):
    table = read(text)
    listing = table.listing(torch.tensor([1]), {"flow": torch.tensor([2.0]), "kind": ["odd"]})
    assert listing.frame.to_numpy().tolist() == [[time, "A", "B", 2, "odd"]]
    table.listing(torch.zeros(0).long(), {"kind": []}).write(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "time,source,target,kind\n"
