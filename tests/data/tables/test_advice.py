"""Every option that a message suggests works on the file that got the message."""

import ast
import re
import shlex
from pathlib import Path

import openpyxl
import pytest

from torch_gtsp.data import InputError, tables
from torch_gtsp.data.tables import read_table
from torch_gtsp.data.tables.options import READ_OPTIONS

OPTION = re.compile(rf"\b({'|'.join(READ_OPTIONS)})=('[^']*'|\S*[^\s.,])?|--(every) ([\w.]*\w)")
YEAR = (
    "time,A->B\n2023-03-26 01:00,1\n2023-03-26 02:00,{}\n2023-03-26 03:00,3\n"
    "2023-10-29 02:00,4\n2023-10-29 02:00,5\n"
)
SHIFTING = (
    "time,A->B\n2024-03-30T23:00+01:00,1\n2024-03-31T01:00+01:00,2\n2024-03-31T08:00+02:00,3\n"
)
ENDS = {"source_column": "p", "target_column": "q"}


def periods(*days):
    rows = (f"{day},{n + 1},1\n" for day, count in days for n in range(count))
    return "date,period,A->B\n" + "".join(rows)


# A file, the options that it is first read with, and what the user would put for NAME or FILE.
CASES = [
    (YEAR.format(""), {}, {}),
    (YEAR.format(2), {}, {}),
    ("time,A->B\n2023-11-05 01:00,4\n2023-11-05 01:00,5\n", {}, {}),
    ("time,A->B\n2024-01-01 00:00Z,1\n2024-01-01 05:00,2\n", {}, {}),
    (SHIFTING, {}, {}),
    (SHIFTING, {"every": "1d"}, {}),
    ("time,A->B\n0,1\n3600,2\n", {"every": "1h"}, {}),
    ("time,A->B\n2024-01-01 00:30,1\n2024-01-01 01:30,2\n2024-01-01 04:30,2\n", {}, {}),
    ("time,A->B\n2024-01,1\n2024-02,2\n2024-05,2\n", {}, {}),
    ("time,A->B\n01/02/2024,1\n", {}, {}),
    ("time,A->B\n01.02.2024,1\n", {}, {}),
    ("time,A->B\n2024.03,1\n", {}, {}),
    ("time,A->B\n20240314,1\n", {}, {}),
    ("time,A->B\n1710428400,1\n", {}, {}),
    ("time,A->B\n45365,1\n", {}, {}),
    ("time,A->B\n0830,1\n", {}, {}),
    (periods(("2031-03-29", 48), ("2031-03-30", 46)), {}, {"timezone": "Europe/Dublin"}),
    (periods(("2031-10-26", 50)), {"timezone": "UTC"}, {}),
    (
        "time,A->B\n" + "".join(f"2031/{t // 3 + 1}/{t % 3 + 1},1\n" for t in range(9)),
        {},
        {"dates": "%Y/%d/%m"},
    ),
    ("time,n,A->B\n2024 day 45,1,1\n", {}, {"dates": "%Y day %j", "time_column": "n"}),
    ("k,n,A->B\n1,2,3\n", {}, {"time_column": "n"}),
    (
        "date,stamp,A->B\n2024-03-14,2024-03-14 1:00,1\n2024-03-14,2024-03-14 2:00,2\n",
        {},
        {"time_column": "stamp"},
    ),
    ("date,slot,A->B\n2024-03-14,1,1\n2024-03-14,2,2\n", {}, {}),
    ("time,from,to,flow\n1,A,B,1\n2,B,C,2\n", {}, {}),
    ("run,from,to,flow\n1,A,B,1\n2,A,B,2\n", {}, {"time_column": "run"}),
    ("time,A->B,A->B\n1,2,3\n", {}, {}),
    ("time;A->B\n1;1.234\n2;2\n", {}, {}),
    ("time;A->B\n1;1,234\n2;2\n", {}, {}),
    ("time;A->B\n1;1.234\n2;0,5\n", {}, {}),
    ("time,A->B\n1,shut\n2,no meter\n3,4\n4,x\n", {"missing": "x"}, {}),
    ("time,A->B\n1,inf\n2,x\n", {"missing": "x"}, {}),
    ("time,A->B\n1,1e308\n", {}, {}),
    ("time,A->B\n1,-999\n2,4\n", {}, {}),
    ("from,to,flow\nMalmö,B,1\n".encode("cp1252"), {}, {"encoding": "latin-1"}),
    ("from,to,flow\nПдж,B,1\n".encode("cp1251"), {}, {}),
    ("from,to,flow\nMalmö,B,1\n".encode("cp1252"), {"encoding": "ascii"}, {"encoding": "cp1252"}),
    ("from^to^flow\nA^B^1\n", {}, {}),
    ("from,to,volume,count\nA,B,1,2\n", {}, {"flow_column": "count"}),
    ("from,to,MW,km\nA,B,1,2\nB,C,2,3\n", {}, {"flow_column": "MW", "edges": None}),
    ("from,to,flow,km,cost\nA,B,1,2,3\nB,C,2,3,4\n", {}, {"features": "cost"}),
    ("p,q,r,s\nA,B,1,2\n", {}, {**ENDS, "flow_column": "r"}),
    ("p,q,2020,2021\nA,B,1,2\n", {}, ENDS),
    ("time,a,b\n0,1,2\n", {}, {"edges": "links.csv", "edge_pattern": None}),
    ("time,link,flow\n0,a,2\n", {}, {"edges": "links.csv", "edge_pattern": None}),
    ("time,A~B,B~C\n0,1,2\n", {}, {"edges": None, "edge_pattern": "{source}~{target}"}),
    ("time,F_A-B_MW,F_B-C_MW,F_A_load\n0,1,2,3\n", {}, {"edges": None}),
    ("time,A > B x's,A > B y's,B > A x's,B > A y's\n0,1,2,3,4\n", {}, {}),
    ("time,A->B low,A->B high\n0,1,2\n", {}, {}),
    ("time,A->B planned,A->B final\n0,1,2\n", {}, {}),
    (",P,Q\nP,1,2\nQ,3,4\n", {}, {}),
    ("plant,X,Y\nP,1,2\nQ,3,4\n", {}, {"edges": None, "edge_pattern": None}),
    ("time,a\n0,1\n", {"edges": "unusual.csv"}, ENDS),
    ("time,a\n0,1\n", {"edges": "book.xlsx"}, {"edges": "book.xlsx#one"}),
    (Path("book.xlsx"), {}, {"sheet": "two"}),
]


def messages(path, every=None, **options):
    """What the reader says of a file, and whether it read it."""
    try:
        table = read_table(path, **options)
        return (table if every is None else table.every(every)).notes, True
    except InputError as error:
        return [str(error)], False


def suggestions(message, answers):
    """Each set of options that a message offers. Those for columns go together."""
    columns = {}
    for found in OPTION.finditer(message):
        name, value = found[1] or found[3], shlex.split(found[2] or found[4])[0]
        value = (
            ({"features": None} | answers)[name]
            if re.search(r"\b(NAMES?|FILE|PATTERN|FORMAT)$", value)
            else value
        )
        if value is not None and re.match("source|target|flow", name):
            columns[name] = value
        elif value is not None:
            yield {name: value, **({"timezone": "UTC"} if "with timezone=UTC" in message else {})}
    yield from [columns] * bool(columns)


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    """Every message of the cases, and those after which a suggested option failed."""
    every, failed = [], []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("advice"))
        Path("links.csv").write_text("id,from,to\na,P,Q\nb,Q,R\n")
        Path("unusual.csv").write_text("id,p,q\na,P,Q\n")
        book = openpyxl.Workbook()
        for page in map(book.create_sheet, ["one", "two"]):
            page.append(["id", "from", "to", "flow"])
            page.append(["a", "P", "Q", 1])
        book.save("book.xlsx")
        for content, options, answers in CASES:
            path = content if isinstance(content, Path) else Path("flows.csv")
            if path is not content:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            every += (first := messages(path, **options)[0])
            for offered in (one for message in first for one in suggestions(message, answers)):
                then, worked = messages(path, **options | offered)
                failed += [] if worked else [(content, offered, then)]
    return every, failed


def test_each_suggested_option_works(said):
    assert said[1] == []


def test_the_cases_reach_every_message_that_names_an_option(said):
    texts = set()
    for path in Path(tables.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts |= {
            node.value
            for node in nodes
            if isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in docstrings
        }
    # "With dates=dmy, ..." repeats what the user gave.
    naming = {
        text for text in texts if OPTION.search(text) and not re.search(r"(With|fit) \w+=$", text)
    }
    assert len(naming) > 30
    assert {text for text in naming if not any(text in message for message in said[0])} == set()


def test_the_hour_that_never_was_stays_empty(read, written):
    for table in (
        read(YEAR.format(""), timezone="Europe/Berlin"),
        read(YEAR.format("").replace("time", "time (CET/CEST)")),
    ):
        assert (table.gaps, table.flows.time.diff()[[0, 2]].tolist()) == (0, [3600, 3600])
        assert "skipped the time in row 3" in " ".join(table.notes)
        assert written(table).splitlines()[2] == "2023-03-26 02:00,"


@pytest.mark.parametrize(
    ("times", "absent", "step", "gaps"),
    [
        ("6:00 6:15 6:30 7:30", "3 steps with no row: 1970-01-01 06:45:00 to .* 07:15", "15min", 3),
        ("2024-01 2024-02 2024-04", "1 step with no row: 2024-03", "1month", 1),
        ("0.1 0.2 0.4 0.5 0.7", "2 steps with no row: 0.3, and later", "0.1", 2),
        ("0:30 1:30 3:30", "1 step", "30min", 4),
    ],
)
def test_absent_rows_are_counted_and_a_grid_adds_them(read, times, absent, step, gaps):
    table = read("time,A->B\n" + "".join(f"{time},1\n" for time in times.split()))
    assert re.search(f"{absent}.*--every {step} adds", table.notes[-1])
    assert (table.every(step).gaps, table.every(step).notes) == (gaps, table.notes[:-1])


def test_a_long_table_may_lack_rows_of_one_edge_and_an_irregular_one_lacks_none(read):
    rows = "time,from,to,flow\n1,A,B,1\n2,A,B,1\n3,A,B,1\n1,B,C,1\n3,B,C,1\n"
    assert "1 row too few" in read(rows).notes[0]
    assert read("time,A->B\n0,1\n7,1\n18,1\n").notes == []
