"""Headers, names and duplicates."""

import pandas as pd
import pytest
import torch

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table


@pytest.mark.parametrize(
    "header",
    [
        "time,source,target,flow",
        " TIME , Source,TARGET,Flow (veh/h)",
        "Timestamp,From,To,Volume",
        "date,origin_id,destination_id,count",
        "t,from_node,to_node,flow_mw",
        "step,u,v,MW",
    ],
)
def test_synonyms(read, header):
    table = read(f"{header}\n1,A,B,5\n2,A,B,6\n")
    assert (table.kind, table.flows.edge_names) == ("long", ["A->B"])
    assert table.flows.matrix().tolist() == [[5], [6]]


def test_a_column_of_edges(read):
    assert read("time,edge,flow\n1,B->C,5\n1,A → B,6\n").flows.edge_names == ["A->B", "B->C"]


def test_options_name_the_columns(read):
    text = "p;q;r;Menge (t);flow\n1;A;B;5;x\n2;A;B;6;y\n"
    with pytest.raises(InputError, match=r"'p', 'q'.*source_column"):
        read(text)
    names = {"time_column": "p", "source_column": "Q", "target_column": "r"}
    assert read(text, flow_column="Menge (t)", **names).flows.matrix().tolist() == [[5], [6]]


def test_two_candidates_need_the_option_unless_one_has_the_very_name(read):
    with pytest.raises(InputError, match=r"'volume', column 'count'.*flow_column"):
        read("from,to,volume,count\nA,B,1,2\n")
    assert read("from,to,volume,flow\nA,B,1,2\n").flows.value.tolist() == [2]


@pytest.mark.parametrize("name", ["A->", "->B", "A->B->C"])
def test_a_broken_edge_name_is_refused(read, name):
    with pytest.raises(InputError, match=f"each side of the arrow in column '{name}'"):
        read(f"time,X->Y,{name}\n1,2,3\n")


def test_a_column_with_no_arrow_is_kept_and_noted(read, written):
    table = read('time,A->B,B-C,note\n1,,007,"a, ""b"""\n')
    assert "'B-C', column 'note'" in table.notes[0]
    assert written(table) == 'time,A->B,B-C,note\n1,9.5,007,"a, ""b"""\n'


def test_names_stay_text(read):
    names = ["007", "7", "7.0", "NA", "nan", "1e3", "=A1", "$x$", "[b]", "True", "a->b"]
    text = "source,target,flow\n" + "".join(f"{name},hub,1\n" for name in names)
    assert set(read(text).flows.nodes) == {*names, "hub"}


def test_numbers_in_a_frame_name_the_same_node_whatever_their_type():
    frame = pd.DataFrame({"source": [1, 10], "target": [10.0, 2.0], "flow": 1})
    assert read_table(frame).flows.nodes == ("1", "2", "10")


def test_a_missing_name_is_refused(read):
    with pytest.raises(InputError, match="row 3, column 'target'"):
        read("source,target,flow\nA,B,1\nB,,2\n")
    with pytest.raises(InputError, match="keep_default_na"):
        read_table(pd.DataFrame({"source": [None], "target": "B", "flow": 1}))


def test_names_that_differ_in_case_alone_are_noted(read):
    assert "different nodes" in read("source,target,flow\nBern,B,1\nB,bern,2\n").notes[0]


def test_a_static_table_keeps_parallel_edges_and_loops(read):
    table = read("source,target,flow\nB,B,3\nA,B,1\nA,B,2\n")
    assert (table.flows.edge_names, table.flows.value.tolist()) == (
        ["A->B", "A->B", "B->B"],
        [1, 2, 3],
    )
    assert "row 3 and row 4" in table.notes[0]
    assert read("source,target,flow\nA,B,1\nA,B,2\n", duplicates="sum").flows.value.tolist() == [3]


def test_dates_under_any_name_make_repeated_edges_a_long_table(read):
    assert read("when,source,target,flow\n2024-01-01,A,B,1\n2024-01-02,A,B,2\n").kind == "long"
    assert read("built,source,target,flow\n2024-01-01,A,B,1\n2024-01-02,B,C,2\n").kind == "static"


CLASHES = [
    "time,source,target,flow\n1,A,B,2\n1,A,B,\n1,A,B,6\n",
    "time,A->B\n1,2\n1,\n1,6\n",
    "time,A->B,A -> B,A->B\n1,2,,6\n",
]


@pytest.mark.parametrize("text", CLASHES)
@pytest.mark.parametrize(("how", "value"), [("mean", 4), ("sum", 8), ("first", 2), ("last", 6)])
def test_conflicting_duplicates_need_the_option(read, text, how, value):
    with pytest.raises(InputError, match=r"2 in row 2, column .* and 6 in row.*duplicates=mean"):
        read(text)
    table = read(text, duplicates=how)
    assert table.flows.value.tolist() == [value]
    frame = table.filled(torch.zeros(1)).frame
    assert frame.select_dtypes("number").to_numpy().ravel().tolist() == [2, value, 6]


def test_duplicates_that_agree_are_one_cell(read, written):
    table = read("time,A->B\n1,2\n1,\n1,2.0\n")
    assert (len(table.flows.value), written(table)) == (1, "time,A->B\n1,2\n1,2\n1,2.0\n")


def test_repeated_columns_may_be_parallel_edges(read):
    flows = read("time,B->C,A->B,B->C\n1,2,3,4\n", duplicates="parallel").flows
    assert (flows.edge_names, flows.value.tolist()) == (["B->C", "A->B", "B->C"], [2, 3, 4])


@pytest.mark.parametrize("second", ["", "7"])
def test_rows_that_differ_in_another_column_are_not_merged_unasked(read, second):
    text = f"date,from,to,class,flow\n2024-03-01,A,B,car,9\n2024-03-01,A,B,bus,{second}\n"
    with pytest.raises(InputError, match=r"row 2.*row 3.*differ in column 'class'"):
        read(text)
    assert read(text, duplicates="first").flows.value.tolist() == [9]


def test_a_gap_that_takes_the_value_of_its_duplicate_is_noted(read):
    assert "timezone=" in read("time,A->B\n2024-10-27 02:00,2\n2024-10-27 02:00,\n").notes[0]


@pytest.mark.parametrize("form", ["{} (kW)", "{}[kW]", "Flow {} in MW", "flow_{}"])
def test_a_label_on_every_edge_is_no_part_of_the_nodes(read, written, form):
    header = ",".join(map(form.format, ["A->B", "B->C", "C->A"]))
    table = read(f"{header}\n1,2,3\n")
    assert table.flows.nodes == ("A", "B", "C")
    assert "left out of the nodes' names" in table.notes[-1]
    assert written(table).startswith(header)


@pytest.mark.parametrize(
    "header", ["A->Hub (HQ),B->Hub (HQ)", "A->A out,B->A out", "a 1->b 1,a 2->b 2"]
)
def test_names_that_only_look_labelled_are_kept(read, header):
    assert read(f"{header}\n1,2\n").flows.edge_names == header.split(",")


def test_a_column_about_an_edge_is_noted(read):
    assert "'B status' is taken for a node" in read("time,A->B,A->B status\n1,2,0\n").notes[0]
