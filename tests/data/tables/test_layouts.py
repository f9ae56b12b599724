"""Tables as their publishers lay them out. Each is read, and comes back in its own shape."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table


def values(table):
    """Each edge's values in the order of time, with None in the gaps."""
    flows, found = table.flows, {}
    for edge, value in zip(flows.edge.tolist(), flows.value.tolist(), strict=True):
        found.setdefault(flows.edge_names[edge], []).append(None if value != value else value)
    return found


# Each has one gap, at the @.
PUBLISHED = {
    "a border, with pipes inside quotes": (
        '"Time (CET/CEST)","BZN|NO1 > BZN|SE3 [MW]","BZN|SE3 > BZN|NO1 [MW]"\n'
        '"14.02.2023 00:00 - 14.02.2023 01:00","@","0"\n',
        {},
        {"BZN|NO1->BZN|SE3": [None], "BZN|SE3->BZN|NO1": [0]},
    ),
    "one direction of a border": (
        "Start,End,DK > SE [MW]\n2023-02-14 00:00,2023-02-14 01:00,@\n",
        {},
        {"DK->SE": [None]},
    ),
    "a border in rows": (
        "MTU,Out Area,In Area,Physical Flow (MW)\n14/02/2023 00:00 - 14/02/2023 01:00,DK,SE,4\n"
        "14/02/2023 01:00 - 14/02/2023 02:00,DK,SE,@\n",
        {},
        {"DK->SE": [4, None]},
    ),
    "a pattern": (
        "period,E_N-S_ID,E_N_D,E_S-W_ID\n2023-02-14T00,@,700,2\n",
        {"edge_pattern": "E_{source}-{target}_ID"},
        {"N->S": [None], "S->W": [2]},
    ),
    "a pattern whose mark is also in the names": (
        "t,DE-LU-FR,FR-DE-LU,FR-ES\n0,1,@,3\n",
        {"edge_pattern": "{source}-{target}"},
        {"DE-LU->FR": [1], "FR->DE-LU": [None], "FR->ES": [3]},
    ),
    "a pattern with the target first": (
        "t,7: into B  from A\n0,@\n",
        {"edge_pattern": "*: into {target} from {source}"},
        {"A->B": [None]},
    ),
    "a pattern with no mark, in a column": (
        "day,pair,rate\n1,EURUSD,2\n1,EURGBP,@\n1,GBPUSD,4\n",
        {"edge_pattern": "{source}{target}"},
        {"EUR->GBP": [None], "EUR->USD": [2], "GBP->USD": [4]},
    ),
    "edges beside their areas": ("edge,from_area,to_area,flow\nP->Q,N,S,@\n", {}, {"P->Q": [None]}),
    "rates": ("base,quote_ccy,rate\nCHF,SEK,@\n", {}, {"CHF->SEK": [None]}),
    "a date, an hour and two timestamps": (
        "Balancing Authority,Data Date,Hour Number,Directly Interconnected Balancing Authority,"
        "Interchange (MW),Local Time at End of Hour,UTC Time at End of Hour\n"
        "N,11/05/2023,2,S,@,11/05/2023 1:00:00 AM,11/05/2023 6:00:00 AM\n"
        "N,11/05/2023,1,S,1,11/05/2023 1:00:00 AM,11/05/2023 5:00:00 AM\n",
        {"dates": "mdy"},
        {"N->S": [1, None]},
    ),
    "periods of the day": (
        "link_id,from_node_id,to_node_id,time_period,volume\n1,7,8,0800_0900,@\n1,7,8,0700_0800,5\n",
        {},
        {"7->8": [5, None]},
    ),
    "a matrix": (
        ",P,Q\nQ,3,0\nP,1,@\n",
        {},
        {"P->P": [1], "P->Q": [None], "Q->P": [3], "Q->Q": [0]},
    ),
    "a matrix of numbered zones": (
        "zone,1,2\n1,1,2\n2,@,1\n",
        {},
        {"1->1": [1], "1->2": [2], "2->1": [None], "2->2": [1]},
    ),
    "a matrix of zones that are named like columns": (
        "From->To,I,J\nI,1,2\nJ,@,1\n",
        {},
        {"I->I": [1], "I->J": [2], "J->I": [None], "J->J": [1]},
    ),
    "a matrix under its title, with exits in the rows, totals and a table beside it": (
        "Exit stations,Entry stations->,,WEEKDAY,,\n,RM,19,Exits,,RM\nRM,1,2,3,,8\n19,@,4,9,,7\n"
        "Entries,6,6,12,,\n",
        {},
        {"19->19": [4], "19->RM": [2], "RM->19": [None], "RM->RM": [1]},
    ),
    "a matrix whose totals have no known name": (
        ",P,Q,R,Out\nP,1,2,3,6\nQ,4,5,6,15\nR,7,8,@,24\nIn,12,15,18,45\n",
        {},
        {
            f"{a}->{b}": [n + 1 if n < 8 else None]
            for n, (a, b) in enumerate((a, b) for a in "PQR" for b in "PQR")
        },
    ),
    "a matrix with other names on each side": (
        "origin \\ destination,X,Y\nP,1,@\n",
        {},
        {"P->X": [1], "P->Y": [None]},
    ),
    "a matrix with an empty diagonal": (",P,Q\nP,,@\nQ,3,\n", {}, {"P->Q": [None], "Q->P": [3]}),
    "a matrix for each day": (
        "date,origin,P,Q\n2023-02-14,P,0,1\n2023-02-14,Q,2,0\n2023-02-15,P,0,@\n2023-02-15,Q,4,0\n",
        {},
        {"P->P": [0, 0], "P->Q": [1, None], "Q->P": [2, 4], "Q->Q": [0, 0]},
    ),
    "months across": (
        "Point,Exit,,Entry,Nov-22,Dec-22,Jan-23\nWeir,Low Bay,-->,Q,1,@,3\n",
        {"source_column": "Exit", "target_column": "Entry"},
        {"Low Bay->Q": [1, None, 3]},
    ),
    "years across": ("from,to,2021,2020,Total\nP,Q,@,1,1\n", {}, {"P->Q": [1, None]}),
    "steps across": (",0,1\nP->Q,1,@\nQ->R,3,4\n", {}, {"P->Q": [1, None], "Q->R": [3, 4]}),
    "steps across, on one edge": ("name,0,1\nP->Q,1,@\n", {}, {"P->Q": [1, None]}),
    "days down and hours across": (
        "from,to,date,00:00,12:00\nP,Q,2023-02-15,3,@\nP,Q,2023-02-14,1,2\n",
        {},
        {"P->Q": [1, 2, 3, None]},
    ),
    "a lone series": (
        "Read at,Mill weir,Flag\n2023-02-14,4,ok\n2023-02-15,@,ice\n",
        {},
        {"Mill weir (start)->Mill weir (end)": [4, None]},
    ),
    "a lone series named flow": ("time,flow\n1,@\n", {}, {"flow (start)->flow (end)": [None]}),
    "a lone column": (
        "Gas used\n4\n@\n6\n",
        {},
        {"Gas used (start)->Gas used (end)": [4, None, 6]},
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_layout_is_read_and_comes_back(read, written, name):
    text, options, expected = PUBLISHED[name]
    table = read(text.replace("@", ""), **options)
    assert (values(table), table.gaps) == (expected, 1)
    assert written(table) == text.replace("@", "9.5").replace('"', "")


def test_a_guess_at_a_layout_is_noted(read):
    for name, said in [
        ("a matrix", "rows are sources"),
        ("a matrix with an empty diagonal", "diagonal"),
        ("a date, an hour and two timestamps", "taken from column 'UTC Time at End of Hour'"),
        ("a pattern whose mark is also in the names", "from 'DE-LU' to 'FR'"),
        ("a lone series", "one series"),
    ]:
        text, options, _ = PUBLISHED[name]
        assert said in " ".join(read(text.replace("@", ""), **options).notes)


def test_a_time_of_revision_is_not_taken_for_the_reading_s(read):
    with pytest.raises(InputError, match="two entries"):
        read("date,updated,A->B\n2023-02-14,2023-03-01 08:00,1\n2023-02-14,2023-03-02 09:00,2\n")


def test_steps_beside_numbered_columns_are_no_matrix(read):
    with pytest.raises(InputError, match="edges=FILE"):
        read(",0,1,2\n0,5,6,7\n1,5,6,7\n2,5,6,7\n3,5,6,7\n")


def test_a_matrix_in_a_frame_keeps_its_margins():
    frame = pd.DataFrame([[1, None, 9], [3, 4, 7], [4, 12, 16]], [*"PQ", "All"], [*"PQ", "All"])
    table = read_table(frame.rename_axis("destination"))
    assert values(table)["Q->P"] == [None]
    result = table.filled(torch.full((4,), 8.0)).frame
    pd.testing.assert_frame_equal(result, frame.fillna(8).rename_axis("destination"))


def test_a_matrix_is_decomposed_into_a_row_for_each_edge(read):
    from torch_gtsp.hodge import hodge_decompose

    table = read(",P,Q\nP,0,3\nQ,1,0\n")
    flow = table.flows.matrix().T
    frame = table.decomposed(flow, hodge_decompose(flow, table.flows.to_complex())).frame
    assert frame.iloc[1, :4].tolist() == ["P", "Q", 3, pytest.approx(1)]


def test_times_across_stay_across_on_a_grid(read, written):
    table = read("from,to,km,2023-01-01,2023-02-01,2023-04-01\nP,Q,8,1,2,4\n").every("1month")
    assert written(table) == "from,to,2023-01-01,2023-02-01,2023-03-01,2023-04-01\nP,Q,1,2,9.5,4\n"


TRIPS = (
    "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 5\n<END OF METADATA>\n\n"
    "Origin 1\n    1 : 0.0;    2 : 5.0;\n\nOrigin 2\n    1 : ;\n"
)


def test_tntp_trips(read, written, tmp_path):
    table = read(TRIPS)
    assert written(table) == "origin,destination,flow\n1,1,0.0\n1,2,5.0\n2,1,9.5\n"
    table.filled(torch.full((3,), 2.0)).write(tmp_path / "out.tntp")
    assert (tmp_path / "out.tntp").read_text() == TRIPS.replace(": ;", ": 2;").replace("> 5", "> 7")
    with pytest.raises(InputError, match=r"row 10.*'lost'"):
        read(TRIPS + "lost\n")


@pytest.mark.parametrize(
    "form", ["{} planned [MW],{} final [MW]", "{} [MW],{} [Mvar]", "low {},high {}"]
)
def test_two_measures_of_each_edge_are_asked_about(read, form):
    with pytest.raises(InputError, match="Which is the flow"):
        read(f"t,{form.format(*['P->Q'] * 2)},{form.format(*['Q->P'] * 2)}\n1,2,3,4,5\n")


@pytest.mark.parametrize(
    "header",
    [
        "Hub->Gate north,Hub->Gate south",
        "N 1->N 2,N 1->N 3,N 2->N 3",
        "A->Bay east,A->Bay west,Bay east->A",
    ],
)
def test_nodes_of_several_words_are_not_taken_for_measures(read, header):
    names = header.split(",")
    assert read(f"{header}\n{','.join('1' * len(names))}\n").flows.edge_names == names


@pytest.mark.parametrize(
    ("one", "other", "said"),
    [
        ("St. Ives", "St Ives", "different nodes"),
        ("\uff21\uff22", "AB", "different nodes"),
        ("Gen\xe8ve", "Gene\u0300ve", "one node"),
        ("1.1", "11", ""),
    ],
)
def test_names_that_are_nearly_the_same_are_noted(read, one, other, said):
    notes = " ".join(read(f"from,to,flow\n{one},Z,1\nZ,{other},2\n").notes)
    assert said in notes if said else not notes


@pytest.mark.parametrize(
    ("text", "shown", "named"),
    [
        ("at;L1;L2\n2023-02-14;1,5;2,5\n", "'at', 'L1', 'L2'", {"edges", "edge_pattern"}),
        ("Meters\n\nat|L1|L2\n0|1|2\n1|1|2\n", "'at', 'L1', 'L2'", {"edges", "edge_pattern"}),
        (
            "at\tout\tin\tMW\n1\tP\tQ\t2\n",
            "'at', 'out', 'in', 'MW'",
            {"source_column", "target_column"},
        ),
        (
            "at,x,y,z\n1,1,2,5\n1,2,3,6\n",
            "'at', 'x'",
            {"source_column", "target_column", "flow_column"},
        ),
        ("2023-02-14,4\n2023-02-15,5\n", "row of data", set()),
        ("x,y\nP,Q\n", "'x', 'y'", set()),
    ],
)
def test_where_no_layout_fits_only_options_that_could_help_are_named(read, text, shown, named):
    with pytest.raises(InputError, match=shown) as error:
        read(text)
    assert {word.partition("=")[0] for word in str(error.value).split() if "=" in word} == named


@pytest.mark.skipif("GTSP_DATA" not in os.environ, reason="needs the upstream files")
def test_the_published_eia_file():
    path = Path(os.environ["GTSP_DATA"], "eia/E_raw_2021-07-10_2021-07-20.csv")
    table = read_table(path, edge_pattern="E_{source}-{target}_ID")
    frame = pd.read_csv(path).filter(regex="_ID$")
    assert table.flows.edge_names == [name[2:-3].replace("-", "->") for name in frame]
    np.testing.assert_allclose(table.flows.matrix(), frame)
