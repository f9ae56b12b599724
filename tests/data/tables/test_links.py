"""Flows that are named by link, with the links' ends in a second table; and several files."""

import pandas as pd
import pytest
import torch

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table

LINKS = "link,from,to,bore\nL1,Dam,Fork,9\nL2,Fork,Town,4\nL3,Fork,Town,2\n"
NET = (
    "<NUMBER OF LINKS> 3\n<ORIGINAL HEADER>~ \tFrom \tTo \tCapacity \tKind\t;\n"
    "<END OF METADATA>\n\n~ \tInit node \tTerm node \tCapacity \tLink type\t;\n"
    "\t2\t1\t80\t1\t;\n\t1\t2\t50\t1\t;\n\t2\t3\t60\t2;\n"
)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Write files into the working folder, and give their names."""
    monkeypatch.chdir(tmp_path)

    def files(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return [f"{name}.csv" for name in texts]

    return files


@pytest.mark.parametrize(
    ("flows", "links"),
    [
        ("snapshot,1,0\n0,@,3\n1,6,4\n", "name,bus0,bus1,x\n0,P,Q,1\n1,Q,R,0\n"),
        (",1,0\n0,@,3\n1,6,4\n", ";name;from_bus;to_bus\n0;1;P;Q\n1;2;Q;R\n"),
        (",b,a\n0,@,3\n3600,6,4\n", "name,start_node_name,end_node_name\na,P,Q\nb,Q,R\n"),
        (
            "Time,b,a\n0:00,@,3\n25:00,6,4\n",
            "[TITLE]\n\n[PIPES]\n;ID Node1 Node2\n a \tP \tQ \t90 12 100 ; main\n"
            "[PUMPS]\nb Q R HEAD 1\n",
        ),
        (
            "link_id,time,volume\n8,0,@\n8,1,6\n7,0,3\n7,1,4\n",
            "name,link_id,from_node_id,to_node_id\n8,7,P,Q\n9,8,Q,R\n",
        ),
        ("t,meter,MW\n0,b,@\n1,b,6\n0,a,3\n1,a,4\n", "tag,source,target\na,P,Q\nb,Q,R\n"),
        ("name,1,0\n0,@,3\n1,6,4\n", "name,bus0,bus1\n0,P,Q\n1,Q,R\n"),
        ("link,0,1\n1,@,6\n0,3,4\n", "id,u,v\n0,P,Q\n1,Q,R\n"),
    ],
    ids=[
        "PyPSA",
        "pandapower",
        "WNTR",
        "EPANET",
        "GMNS",
        "any names",
        "older PyPSA",
        "times across",
    ],
)
def test_ids_as_each_tool_writes_them(files, written, flows, links):
    path, edges = files(flows=flows.replace("@", ""), links=links)
    table = read_table(path, edges=edges)
    by_edge = dict(
        zip(table.flows.edge_names, table.flows.matrix().nan_to_num(-1).T.tolist(), strict=True)
    )
    assert by_edge == {"P->Q": [3, 4], "Q->R": [-1, 6]}
    assert written(table) == flows.replace("@", "9.5")


def test_links_bring_features_parallel_edges_and_edges_with_no_readings(files, written):
    path, edges = files(flows="t,L3,L9,L1\n0,1,2,3\n2,,5,6\n", links=LINKS)
    table = read_table(path, edges=edges)
    assert table.flows.edge_names == ["Fork->Town", "Dam->Fork", "Fork->Town"]
    assert {name: x.tolist() for name, x in table.flows.edge_features.items()} == {
        "bore": [2, 9, 4]
    }
    assert (table.gaps, table.shown.tolist()) == (1, [True, True, False] * 2)
    assert "1 link with no readings" in table.notes[0]
    assert "not used: column 'L9'" in table.notes[1]
    assert written(table.every(1)) == "t,L3,L1\n0,1,3\n1,9.5,9.5\n2,9.5,6\n"
    with pytest.raises(InputError, match="it is the input"):
        table.check_output(edges)


def test_a_row_whose_link_is_unknown_stays_as_it_is(files, written):
    text = "time,link,flow\n0,L2,1\n0,L7,\n0,L3,\n1,L2,2\n"
    path, edges = files(flows=text, links=LINKS)
    table = read_table(path, edges=edges)
    assert "no link has the id: 'L7'" in table.notes[0]
    assert written(table) == text.replace("L3,", "L3,9.5")
    assert written(table.every(1)) == "time,link,flow\n0,L2,1\n0,L3,9.5\n1,L2,2\n1,L3,9.5\n"


def test_a_tntp_network_describes_the_flows_and_is_none_itself(files):
    path, edges = files(
        flows="From \tTo \tVolume \tCost \n1 \t2 \t4 \t6 \n2 \t1 \t0 \t7 \n", net=NET
    )
    flows = read_table(path, edges=edges).flows
    assert flows.edge_names == ["1->2", "2->1", "2->3"]
    assert flows.edge_features.names == ("Capacity", "Link type")
    assert flows.edge_features["Capacity"].tolist() == [50, 80, 60]
    with pytest.raises(InputError, match=r"lists links, and no flows.*edges=FILE"):
        read_table(edges)


def test_frames_and_a_pattern_for_the_ids():
    lines = pd.DataFrame({"a": [5, 6], "b": [6, 7]})
    flows = pd.DataFrame({"p(1)": [1.0, 2], "q(1)": 0, "p(0)": 3})
    options = {"source_column": "a", "target_column": "b", "edge_pattern": "p({id})"}
    assert read_table(flows, edges=lines, **options).flows.edge_names == ["6->7", "5->6"]


@pytest.mark.parametrize(
    ("flows", "links", "message"),
    [
        ("t,M1,M2\n0,1,2\n", LINKS, "ids, such as 'L1'"),
        (
            "t,L1\n0,1\n",
            LINKS + "L1,Town,Sea,1\n",
            "'L1' stands in both row 2 of links.csv and row 5",
        ),
        ("t,L1\n0,1\n", LINKS + "L4,Town,,1\n", "In links.csv: .*row 5, column 'to'"),
        ("t,L1\n0,1\n", "", "In links.csv: .*empty"),
        ("t,P->Q\n0,1\n", LINKS, "none of the edges"),
    ],
)
def test_links_that_do_not_fit_are_explained(files, flows, links, message):
    path, edges = files(flows=flows, links=links)
    with pytest.raises(InputError, match=message):
        read_table(path, edges=edges)


def test_borders_and_years_make_one_table(files, written):
    paths = files(
        a2="time,P > Q [MW]\n2024-01-01,3\n",
        a1="time;P > Q [MW]\n30.12.2023;1,50\n31.12.2023;2\n",
        b="date,Q > R [MW]\n2024-01-01,6\n2023-12-30,4\n",
    )
    table = read_table(paths)
    assert table.flows.edge_names == ["P->Q", "Q->R"]
    assert written(table) == (
        "time,P > Q [MW],Q > R [MW]\n30.12.2023,1.50,4\n31.12.2023,2,9.5\n2024-01-01,3,6\n"
    )


def test_a_repeated_hour_is_joined_in_its_order(files):
    text = "time,{}\n2023-10-29 02:00,1\n2023-10-29 02:00,2\n"
    table = read_table(files(a=text.format("P->Q"), b=text.format("Q->R")), timezone="Europe/Paris")
    assert table.flows.matrix().tolist() == [[1, 1], [2, 2]]


def test_long_files_are_stacked_and_a_clash_names_both(files, written):
    paths = files(a="t,from,to,flow\n0,P,Q,1\n", b="Volume,origin,dest,step\n,Q,R,0\n")
    assert written(read_table(paths)) == "t,from,to,flow\n0,P,Q,1\n0,Q,R,9.5\n"
    with pytest.raises(InputError, match=r"row 2 of a\.csv.*row 3 of c\.csv"):
        read_table([*paths, *files(c="t,from,to,flow\n1,P,Q,1\n0,P,Q,2\n")])
    with pytest.raises(InputError, match="can't be joined"):
        read_table([*paths, *files(d="t,P->Q\n0,1\n")])


def test_a_file_for_each_link_and_several_tables_of_links(files, written):
    paths = files(L1="time,flow\n0,1\n", V="time,flow\n0,2\n")
    edges = files(pipes=LINKS, valves="name,node1,node2\nV,Town,Sea\n")
    table = read_table(paths, edges=",".join(edges))
    assert table.flows.edge_names[:2] == ["Dam->Fork", "Town->Sea"]
    assert written(table) == "time,L1,V\n0,1,2\n"
    assert table.listing(torch.tensor([3]), {}).frame.to_numpy().tolist() == [[0, "Fork", "Town"]]
