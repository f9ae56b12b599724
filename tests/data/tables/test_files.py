"""Encodings, dialects, containers and limits."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import limits, read_table

CLEAN = "time,Zürich->B,B->007\n2024-01-13,1234.5,\n2024-01-14,,-2.25\n"
FILLED = "time,Zürich->B,B->007\n2024-01-13,1234.5,9.5\n2024-01-14,9.5,-2.25\n"
HEADER, BODY = CLEAN.split("\n", 1)


def zipped(**members):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return held.getvalue()


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "german": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaces": CLEAN.replace(",", " ,\xa0").replace("\n", " \n"),
    "title": f"Flows, such as A->B\n\nUnit: MW,,\n{CLEAN}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "short rows": CLEAN.replace("5,\n", "5\n"),
    "comments": f"# made, by hand\n{HEADER}\n# checked\n{BODY}",
    "units": f"{HEADER}\n,MW,MW\n{BODY}",
    "units of the time too": f"{HEADER}\nUTC,MW,MW\n{BODY}",
    "total and footer": f"{CLEAN}Total,1234.5,-2.25\n\nSource: our meters\n",
    "two files joined": CLEAN.replace("2024-01-14", f"{HEADER}\n2024-01-14"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(flows=CLEAN),
}


@pytest.mark.parametrize("name", SAME)
def test_a_messy_file_gives_what_a_clean_one_does(read, written, name):
    assert written(read(SAME[name])) == FILLED


def test_a_clean_file_needs_no_notes_and_a_guess_has_one(read):
    assert read(CLEAN).notes == []
    assert "'Zürich'" in read(SAME["cp1252"]).notes[0]
    assert "row 4" in read(SAME["title"]).notes[0]
    assert "row 4, 6" in read(SAME["total and footer"]).notes[0]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "cp932"), ("Zürich", "mac-roman")],
)
def test_another_code_page_is_offered_and_not_guessed(read, name, encoding):
    data = f"source,target,flow\n{name},B,1\n".encode(encoding)
    with pytest.raises(InputError, match=f"Row 2 .*encoding={encoding} for '{name}'"):
        read(data)
    assert name in read(data, encoding=encoding).flows.nodes


@pytest.mark.parametrize("title", ["Traffic from May to June by day", "Flows; from, to", '"A->B"'])
def test_a_title_is_not_taken_for_the_header(read, title):
    assert read(f"{title}\nsource,target,flow\nC,D,1\n").flows.edge_names == ["C->D"]


def test_a_last_row_with_nothing_observed_is_no_footer(read):
    assert len(read("time,A->B\nJan 5 2024,1\nJan 6 2024,\n").flows.value) == 2


def test_a_node_may_be_named_like_a_comment_or_a_total(read):
    table = read("source,target,flow\n#1,Total,\nTotal,Max,2\n")
    assert table.flows.edge_names == ["#1->Total", "Total->Max"]


@pytest.mark.parametrize(
    "text",
    [
        "From \tTo \tVolume \tCost \n1 \t2 \t4.5 \t6 \n2 \t1 \t0 \t7 \n",
        "<ORIGINAL HEADER>Tail \tHead \tVolume \tCost \t;\n<END OF METADATA>\n\n"
        "Tail \tHead \tVolume \tCost \t;\n\t1 \t2 \t4.5 \t6 \t;\n\t2 \t1 \t0 \t7 \t;\n",
        "~ From   To   Volume  Cost\n  1    2    4.5   6\n  2    1    0     7\n",
    ],
)
def test_tntp_layouts(read, text):
    flows = read(text).flows
    assert (flows.edge_names, flows.value.tolist()) == (["1->2", "2->1"], [4.5, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff\n \n", "empty"),
        (HEADER, "no rows"),
        ("A,B,1\nB,C,2\n", "Expected a header.*'A', 'B', '1'"),
        (CLEAN.replace("1234.5", "1234,5,1"), "Row 2 has 5 cells"),
        ('source,target,flow,note\nA,B,1,"open\nB,C,2,x\n', "quote opens in row 2"),
        ("time,A->B,B->C\n1,2,3\n2,4", "row 3.*cut short"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        ('{"source": "A"}', "JSON"),
        (b"PAR1 and no more", "Parquet"),
        (zipped(a=CLEAN, b=CLEAN), "2 files"),
        (zipped(**{"[Content_Types].xml": "<"}), "workbook is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_broken_file_is_explained(read, content, message):
    with pytest.raises(InputError, match=f"flows.csv: .*{message}"):
        read(content)


def test_what_is_no_file_is_explained(tmp_path):
    for source, message in [(tmp_path, "directory"), (tmp_path / "a", "No such"), (3, "int")]:
        with pytest.raises(InputError, match=message):
            read_table(source)


@pytest.mark.parametrize(
    "pack",
    [
        bytes,
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: zipped(flows=data),
        lambda data: zipped(**{"[Content_Types].xml": data}),
        lambda data: pd.DataFrame({"note": ["x" * 100] * 2000}).to_parquet(),
    ],
)
def test_a_file_that_is_or_expands_past_the_limit_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 50_000)
    with pytest.raises(InputError, match="limit of"):
        read(pack(CLEAN.encode() * 2000))


def test_too_many_cells_or_columns_are_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read(CLEAN)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read_table(pd.DataFrame({"A->B": range(6)}))
    monkeypatch.setattr(limits, "MAX_COLUMNS", 1)
    with pytest.raises(InputError, match="long table"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimals": "comma"}, "Try decimal"),
        ({"decimal": "x"}, "point, comma"),
        ({"delimiter": "ab"}, "one character"),
        ({"encoding": "hex"}, "cp1252"),
        ({"timezone": "../Berlin"}, "Europe/Berlin"),
        ({"dates": "%Q"}, "doesn't fit"),
        ({"time_column": "when"}, "no such column"),
        ({"flow_column": "when"}, "no such column"),
    ],
)
def test_a_wrong_option_is_explained(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_a_total_may_fill_both_ends(read):
    assert read("from,to,flow\nA,B,1\nTotal,Total,1\n").flows.edge_names == ["A->B"]


def test_a_quote_that_swallows_rows_is_noted(read):
    assert "row 2 runs over" in read('time,A->B,x\n1,1,"12 in\n2,,\n3,3,6"\n').notes[0]
