"""The other columns of a table, as features of its edges."""

import numpy as np
import pandas as pd
import pytest

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table

ROADS = """from,to,volume,lanes,class,Cost,country
C,D,,1,ramp,3.5,CH
A,B,70,n/a,street,1.5,CH
B,C,90,3,street,2.5,CH
"""


def features(table):
    found = table.flows.edge_features or {}
    return {name: [None if x != x else x for x in list(found[name])] for name in found}


def test_features_follow_the_edges_and_are_named_in_a_note(read, written):
    table = read(ROADS)
    assert features(table) == {"lanes": [None, 3, 1], "class": ["street", "street", "ramp"]}
    assert "'lanes', 'class'" in table.notes[-1]
    assert written(table) == ROADS.replace("D,,", "D,9.5,")


def test_features_can_be_chosen(read):
    assert read(ROADS, features="none").flows.edge_features is None
    for names in ("cost, lanes", "[cost,lanes]", ["lanes", "Cost"]):
        assert list(features(read(ROADS, features=names))) == ["lanes", "Cost"]
    with pytest.raises(InputError, match=r"'width'.*'lanes', 'class'"):
        read(ROADS, features="width")


def test_what_is_computed_from_the_flow_is_left_out(read):
    table = read("From,To,Volume,Cost,share\n1,2,5,0.3,.4\n2,3,,0.7,\n3,1,8,0.2,.6\n")
    assert table.flows.edge_features is None
    assert "computed from the flow: column 'Cost', column 'share'" in table.notes[-1]


def test_ids_and_constants_are_left_out_and_wild_values_kept():
    n = np.arange(30)
    frame = pd.DataFrame({"source": n, "target": n + 1, "flow": 1.0, "link_id": 7 * n, "row#": n})
    frame = frame.assign(street=[f"road {i}" for i in n], empty=None, same=2, shape=[[0, 1]] * 30)
    frame = frame.assign(size=10.0 ** (10 * n), limit=[*n[:28] ** 2, "signals", np.inf])
    found = features(read_table(frame.assign(bridge=["yes", None, ""] * 10)))
    assert list(found) == ["size", "limit", "bridge"]
    assert found["limit"][-3:] == [729, None, None]


def test_a_long_table_s_feature_stays_the_same_along_each_edge(read):
    text = "time;from;to;flow;km;rain\n1;A;B;1;0,5;0\n2;A;B;2;;4\n1;B;C;3;1,5;0\n"
    assert features(read(text)) == {"km": [0.5, 1.5]}
    with pytest.raises(InputError, match=r"'rain'.*one value"):
        read(text, features="rain")
