import io
import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest
import torch
import xlwt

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


def xls(**sheets):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        page = book.add_sheet(title)
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                form = "yyyy-mm-dd hh:mm" if isinstance(cell, date) else "General"
                page.write(r, c, cell, xlwt.easyxf(num_format_str=form))
    book.save(held := io.BytesIO())
    return held.getvalue()


def ods(**sheets):
    def cell(value):
        kind = {str: "string", datetime: "date"}.get(type(value), "float")
        name = "value" if kind == "float" else f"{kind}-value"
        text = value.isoformat() if kind == "date" else value
        given = "" if value is None else f' office:value-type="{kind}" office:{name}="{text}"'
        return f"<table:table-cell{given}></table:table-cell>"

    pages = (
        f'<table:table table:name="{title}">'
        + "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        + "</table:table>"
        for title, rows in sheets.items()
    )
    with zipfile.ZipFile(held := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f"<office:spreadsheet>{''.join(pages)}</office:spreadsheet>"
        )
    return held.getvalue()


@pytest.mark.parametrize("save", [workbook, xls, ods])
def test_each_kind_of_workbook_gives_the_same_table(read, written, save):
    rows = [["Report"], [None], [None, "time", "A->B", "crew"]]
    rows += [[None, datetime(2024, 1, 1, 8), 1.5, 7], [None, datetime(2024, 1, 2), None, 8]]
    table = read(data := save(about=[["Our flows"]], data=rows))
    assert (
        written(table) == "time,A->B,crew\n2024-01-01 08:00:00,1.5,7\n2024-01-02 00:00:00,9.5,8\n"
    )
    with pytest.raises(InputError, match="damaged"):
        read(data[: len(data) // 2])


@pytest.mark.parametrize("save", [workbook, xls, ods])
def test_a_matrix_goes_back_on_its_sheet_under_its_title(read, tmp_path, save):
    rows = [["Exit stations", "Entry stations"], [None, "RM", 19, "Exits"], ["RM", 1, None, 3]]
    rows += [[19, 5, 4, 9], ["Entries", 6, 6, 12]]
    data = save(Weekday=rows, Sunday=rows)
    with pytest.raises(InputError, match="'Weekday', 'Sunday'"):
        read(data)
    table = read(data, sheet="sunday")
    assert table.flows.edge_names[table.flows.value.isnan().int().argmax()] == "19->RM"
    table.filled(torch.full((4,), 2.0)).write(tmp_path / "out.xlsx")
    assert list(openpyxl.load_workbook(tmp_path / "out.xlsx")["Sunday"].values) == [
        ("Exit stations", "Entry stations", None, None),
        (None, "RM", "19", "Exits"),
        ("RM", 1, 2, 3),
        (19, 5, 4, 9),
        ("Entries", 6, 6, 12),
    ]
