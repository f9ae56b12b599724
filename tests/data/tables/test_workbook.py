import io
import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest
import torch

from torch_gtsp.data import InputError

STATIC = [["source", "target", "flow"], ["A", "B", 1.5]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(held := io.BytesIO())
    return held.getvalue()


def test_a_table_away_from_the_corner(read, written):
    rows = [["Report"], [], [None, "Time", "A->B"], [None, datetime(2024, 1, 1, 8), "1,5"], []]
    table = read(workbook(data=[*rows, [None, datetime(2024, 1, 2), "#N/A"]]))
    assert written(table) == "Time,A->B\n2024-01-01 08:00:00,1.5\n2024-01-02 00:00:00,9.5\n"


def test_a_date_and_a_time_of_day(read):
    table = read(workbook(data=[["date", "time", "A->B"], [date(1970, 1, 2), time(0, 1), 1]]))
    assert table.flows.time.tolist() == [86_460]


def test_two_tables_need_the_option(read):
    data = workbook(one=STATIC, about=[["Our flows"]], two=[STATIC[0], ["C", "D", 2]])
    with pytest.raises(InputError, match=r"'one', 'two'.*sheet=NAME"):
        read(data)
    with pytest.raises(InputError, match="no sheet 'three'"):
        read(data, sheet="three")
    assert read(data, sheet="Two").flows.edge_names == ["C->D"]


def test_a_formula_gives_its_result_or_else_stays_text(read):
    source = zipfile.ZipFile(io.BytesIO(workbook(data=[STATIC[0], ["=A", "B", "=1+2"]])))
    with zipfile.ZipFile(held := io.BytesIO(), "w") as computed:
        for name in source.namelist():
            xml = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            computed.writestr(name, xml.replace(b"1+2</f><v>", b"1+2</f><v>3"))
    flows = read(held.getvalue()).flows
    assert (flows.edge_names, flows.value.tolist()) == (["=A->B"], [3])


def test_a_name_padded_with_zeros_is_read_as_shown(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[STATIC[0], [7, 7, 1]])))
    book["data"]["A2"].number_format = "000"
    book.save(held := io.BytesIO())
    assert read(held.getvalue()).flows.edge_names == ["007->7"]


def test_names_are_written_as_text_and_flows_as_exact_numbers(read, tmp_path):
    table = read("source,target,flow,=note\n=1+1,007,0.30000000000000004,#N/A\n")
    table.filled(torch.zeros(1)).write(tmp_path / "out.xlsx")
    header, row = openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows()
    assert [cell.value for cell in row] == ["=1+1", "007", 0.1 + 0.2, "#N/A"]
    assert "".join(cell.data_type for cell in header + row) == "ssssssns"


def test_text_that_a_workbook_cannot_hold_is_refused_up_front(read, tmp_path):
    table = read("source,target,flow,note\nA,B,1,\x1b[0m\n")
    with pytest.raises(InputError, match="can't hold"):
        table.check_output(tmp_path / "out.xlsx")
