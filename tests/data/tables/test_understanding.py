"""Sums, periods, units and other things that could be misread without a word."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torch_gtsp.cli import main
from torch_gtsp.data import InputError
from torch_gtsp.data.tables import limits, read_table
from torch_gtsp.data.units import split_unit

TOWNS = list("ABCDEFGH")


def days(table):
    return [str(day.date()) for day in pd.to_datetime(table.flows.time.unique(), unit="s")]


def moves(seed, diagonal=np.nan):
    values = np.random.default_rng(seed).gamma(2, 900, (8, 8))
    np.fill_diagonal(values, diagonal)
    return pd.DataFrame(values, TOWNS, TOWNS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("holes", [0, 0.25])
@pytest.mark.parametrize("style", ["last", "first", "net", "misprint", "thousands"])
def test_margins_are_known_by_their_arithmetic(read, seed, holes, style):
    frame = moves(seed, 0)
    out, into = frame.sum(axis=1), frame.sum()
    frame = frame.mask(np.random.default_rng(seed).random((8, 8)) < holes)
    frame["Yhteensä"], frame.loc["Yhteensä"] = out, [*into, out.sum()]
    if style == "first":
        frame = frame.iloc[::-1, ::-1]
    elif style == "net":
        frame = frame.rename(columns={"Yhteensä": "Lähtö"}).assign(Netto=into - out)
    elif style == "misprint":
        frame.iloc[2, -1] += 4000
    form = "{:,.0f}" if style == "thousands" else "{:.0f}"
    table = read(frame.to_csv(float_format=form.format), decimal="point")
    assert sorted(table.flows.nodes) == TOWNS
    assert "Yhteensä" in " ".join(table.notes)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size", [1, 7, 30])
def test_a_large_node_is_no_margin(read, seed, size):
    frame = moves(seed)
    frame["H"] *= size
    frame.loc["H"] *= size
    frame["Abroad"] = size * frame["A"].fillna(5)
    assert sorted(read(frame.round().to_csv()).flows.nodes) == sorted([*TOWNS, "Abroad"])


@pytest.mark.parametrize("options", [{}, {"time_column": "none"}])
def test_a_row_of_sums_is_no_step(read, options):
    rows = "".join(f"{t} - {t + 1},{50 + t % 5},{90 - t % 7}\n" for t in range(6))
    table = read(f"hour,A->B,B->C\n{rows}Összesen,310,525\n", **options)
    assert table.flows.matrix().shape == (6, 2)


def test_a_trunk_stays_and_is_pointed_out(read):
    wide = read("t,S->T,T->A,T->B\n0,30,10,20\n1,52,21,31\n2,40,15,25\n3,44,22,22\n")
    static = read("edge,flow\nT->A,10\nT->B,20\nT->C,35\nT->D,15\nS->T,80\n")
    for table, edges in ((wide, 3), (static, 5)):
        assert table.flows.num_edges == edges
        assert "'S->T' is the sum" in " ".join(table.notes)


@pytest.mark.parametrize(
    "spelling",
    ["{y}. {n}/4", "{y}K{n}", "{n}. Quartal {y}", "{r}/{y}", "{y} {r}", "{n}T{y}", "{y}-{n}",
     "{y}年第{n}四半期", "{y}KW0{n}", "{y} Q{n}"],
)  # fmt: skip
def test_quarters(read, spelling):
    labels = [
        spelling.format(y=y, n=n + 1, r=r)
        for y in (2031, 2032)
        for n, r in enumerate(["I", "II", "III", "IV"])
    ]
    down = read("when,from,to,flow\n" + "".join(f"{label},A,B,1\n" for label in labels * 2))
    assert days(down) == [f"{y}-{m:02}-01" for y in (2031, 2032) for m in (1, 4, 7, 10)]
    across = read(f"from,to,{','.join(labels)}\nA,B{',1' * 8}\n")
    assert days(across) == days(down)


def test_other_parts_of_a_year(read):
    assert days(read("time,A->B\n2031H1,1\n2031H2,2\n")) == ["2031-01-01", "2031-07-01"]
    assert days(read("time,A->B\nKW 5 2031,1\nKW 6 2031,2\n")) == ["2031-01-27", "2031-02-03"]
    assert days(read("year,quarter,A->B\n2031,1,1\n2031,2,2\n")) == ["2031-01-01", "2031-04-01"]
    with pytest.raises(InputError, match="Expected a date"):
        read("time,A->B\n1 maggio 2031,1\n2 maggio 2031,2\n3 maggio 2031,2\n")


@pytest.mark.parametrize(
    ("start", "counts", "seconds"),
    [
        ("2031-03-29", (48, 46, 48), 1800),
        ("2031-10-25", (48, 50, 48), 1800),
        ("2031-10-25", (24, 25, 24), 3600),
        ("2031-11-01", (96, 100, 96), 900),
    ],
)
def test_numbered_periods_are_even_where_the_clocks_change(read, start, counts, seconds):
    dates = pd.date_range(start, periods=3).date
    rows = (f"{day},{n + 1},1\n" for day, c in zip(dates, counts, strict=True) for n in range(c))
    table = read("SETTLEMENT_DATE,SETTLEMENT_PERIOD,A->B\n,,MW\n" + "".join(rows) + "Total,,9\n")
    assert table.flows.time.diff().unique().tolist() == [seconds]
    assert table.periods("1D")[0].bincount().tolist() == list(counts)


def test_a_date_beside_a_range_of_hours(read):
    rows = (f"0{d}-01-2031,{h:02} - {(h + 1) % 24:02},1\n" for d in (1, 2) for h in range(24))
    table = read("Date,Hours,A->B\n" + "".join(rows), dates="dmy")
    assert table.flows.time.diff().unique().tolist() == [3600]


@pytest.mark.parametrize(("zone", "lead"), [("UTC", 0), ("CEST", 2), ("PST", -8)])
def test_a_zones_name_in_a_format(read, zone, lead):
    table = read(f"time,A->B\n1970-01-02 00:00 {zone},1\n", dates="%Y-%m-%d %H:%M %Z")
    assert table.flows.time.tolist() == [3600 * (24 - lead)]


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *(("Hill (m3/h)", "m3/h"), ("Hill [MW]", "MW"), ("Hill_kWh", "kWh"), ("Hill, L/s", "L/s")),
        *(("Hill (veh/15min)", "veh/15min"), ("Hill (Oder)", None), ("Hill (VA)", None)),
    ],
)
def test_a_unit_is_no_part_of_a_name(name, unit):
    assert split_unit(name) == ("Hill" if unit else name, unit)


def test_the_summary_and_unlike_units(read):
    rows = "".join(f"2031-05-01 0{t}:00,{t % 3},{t % 2},x\n" for t in range(4))
    table = read("time,Well->Hill (m3/h),Hill->Town (L/s),flag\n" + rows)
    assert table.summary == (
        "Read a wide table: 3 nodes, 2 edges, 4 times from 2031-05-01 to 2031-05-01 03:00:00, "
        "1 hour apart, in m3/h, L/s. Not read as flows: column 'flag'."
    )
    assert "unlike units" in table.notes[0]
    assert "unlike" in read("from,to,flow,unit\nA,B,1,MW\nB,C,2,kW\n").notes[-1]
    assert read("t,Beira (MZ)->Blantyre (MW)\n0,1\n").flows.nodes[1] == "Blantyre (MW)"


def test_a_network_in_pieces_is_pointed_out(read):
    assert "3 separate pieces" in read("t,A->B 1,B->C 2,C->D 3\n0,1,2,3\n").notes[-1]


def test_lists_and_bytes_are_passed_on(tmp_path):
    columns = {"from": ["A", "B"], "to": ["B", "C"], "flow": [1.0, None]}
    pd.DataFrame({**columns, "way": [[1, 2], [3]], "wkb": [b"\xff", None]}).to_parquet("in.parquet")
    for name in ("out.parquet", "out.csv", "out.xlsx"):
        assert main(["impute", "in.parquet", "-o", name, "model=edge_mean"]) == 0
    assert pd.read_parquet("out.parquet")["wkb"][0] == b"\xff"
    assert pd.read_csv("out.csv").iloc[0, 3:].tolist() == ["[1, 2]", "ff"]


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm"])
def test_hours_up_to_24_in_a_workbook_with_far_formats(form):
    book = openpyxl.Workbook()
    book.active.append(["time", "A->B"])
    for hour in range(1, 25):
        book.active.append([hour / 24, hour % 3])
        book.active.cell(hour + 1, 1).number_format = form
        book.active.cell(hour + 1, 16_384).number_format = "0.0"
    book.save("day.xlsx")
    assert read_table("day.xlsx").flows.time.tolist() == [3600 * hour for hour in range(1, 25)]


def test_a_narrow_file_past_the_limit_is_refused_before_its_rows_are_read(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 300)
    with pytest.raises(InputError, match="limit"):
        read("time,A->B\n" + "0,1\n" * 200 + '"never closed')


def test_control_characters_never_reach_the_terminal(capsys):
    pd.DataFrame({"t": [0, 1, 2], "a\x1b[2J->b\x9b": [None, 1, 2]}).to_csv("in.csv", index=False)
    assert main(["impute", "in.csv", "-o", "out.csv", "model=linear"]) == 0
    assert r"a\x1b[2J->b\x9b" in capsys.readouterr().out
    assert "a\x1b[2J->b\x9b" in pd.read_csv("out.csv")


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
