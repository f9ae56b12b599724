"""Properties of reading and writing, on generated tables."""

import csv
import io
from contextlib import suppress
from datetime import datetime, timedelta

import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table

# Each example overwrites the same files.
reusing_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

NAMES = st.sampled_from(["007", "NA", "1e3", "=A1", "$x$", "a,b", 'x"y', "a;b", "#1", "to"]) | (
    st.text("aZ9 _-.'é東\n", min_size=1, max_size=5).filter(lambda name: name == name.strip(" \n-"))
)
VALUES = st.none() | st.floats(-1e305, 1e305)


@st.composite
def tables(draw):
    """The rows of a table, and the value of each (time, edge) in it."""
    kind = draw(st.sampled_from(["wide", "long", "static"]))
    edges = draw(st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=4, unique=True))
    steps = st.lists(st.integers(0, 2 * 10**9), min_size=1, max_size=4, unique=True)
    times = [None] if kind == "static" else draw(steps)
    cells = {(time, edge): draw(VALUES) for time in times for edge in edges}

    def when(time):
        return [] if time is None else [str(datetime(1970, 1, 1) + timedelta(seconds=time))]

    if kind == "wide":
        header = ["time", *map("->".join, edges)]
        rows = [[*when(time), *(cells[time, edge] for edge in edges)] for time in times]
    else:
        header = ["time", "source", "target", "flow"][kind == "static" :]
        rows = [[*when(time), *edge, value] for (time, edge), value in cells.items()]
    return [header, *draw(st.permutations(rows))], cells


def as_csv(rows, delimiter=",", decimal=".", ending="\n"):
    csv.writer(held := io.StringIO(), delimiter=delimiter, lineterminator=ending).writerows(
        [repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in rows
    )
    return held.getvalue()


def cells_of(flows):
    ends = [(flows.nodes[a], flows.nodes[b]) for a, b in flows.edge_index.T.tolist()]
    times = [None] * len(flows.edge) if flows.time is None else flows.time.tolist()
    cells = zip(times, flows.edge.tolist(), flows.value.tolist(), strict=True)
    return {(time, ends[edge]): None if value != value else value for time, edge, value in cells}


@settings(reusing_files, max_examples=100)
@given(
    tables(),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_every_dialect_gives_the_cells(read, table, dialect, encoding, ending):
    rows, cells = table
    data = as_csv(rows, *dialect, ending).encode(encoding)
    assert cells_of(read(data, decimal=dialect[1]).flows) == cells


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "xlsx", "parquet"])
@reusing_files
@given(tables())
def test_a_filled_table_reads_back_exactly(read, tmp_path, suffix, table):
    rows, cells = table
    first = read(as_csv(rows))
    first.filled(torch.full_like(first.flows.value, 1 / 3)).write(tmp_path / f"out.{suffix}")
    again = read_table(tmp_path / f"out.{suffix}", decimal="point")
    assert cells_of(again.flows) == {key: 1 / 3 if x is None else x for key, x in cells.items()}
    frame = again.filled(again.flows.value).frame
    expected = [[1 / 3 if cell is None else cell for cell in row] for row in rows]
    assert [list(frame.columns), *frame.to_numpy().tolist()] == expected


@reusing_files
@given(tables())
def test_the_order_of_the_rows_changes_nothing(read, table):
    header, *rows = table[0]
    one, other = (read(as_csv([header, *order])).flows for order in (rows, rows[::-1]))
    assert one.edge_names == other.edge_names
    assert list(cells_of(one).items()) == list(cells_of(other).items())


@settings(reusing_files, max_examples=150)
@given(tables(), st.data())
def test_a_damaged_file_is_read_or_explained(read, tmp_path, table, data):
    content = bytearray(as_csv(table[0]).encode())
    pieces = st.binary(max_size=2) | st.sampled_from([b",", b'"', b"\n", b"->", b"e9", b":", b";"])
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 4))] = data.draw(pieces)
    with suppress(InputError):
        flows = read(bytes(content)).flows
        assert not flows.value.isinf().any()
        assert flows.time is None or flows.time.isfinite().all()


@st.composite
def layouts(draw, kind):
    """The rows of each file, the options, the rows that come back, and each cell's value."""
    names = st.lists(NAMES, min_size=2, max_size=3, unique=True)
    nodes = draw(names.filter(lambda names: kind != "pattern" or "-" not in "".join(names)))
    edges = [(a, b) for a in nodes for b in nodes]
    edges = edges if kind == "matrix" else draw(st.permutations(edges))[:3]
    days = draw(st.lists(st.integers(0, 20_000), min_size=2, max_size=3, unique=True))
    times = {
        86_400 * day: str(datetime(1970, 1, 1).date() + timedelta(day)) for day in sorted(days)
    }
    if kind == "series":
        edges = [(f"{nodes[0]}: (start)", f"{nodes[0]}: (end)")]
    steps = [None] if kind == "matrix" else times
    cells = {(time, edge): draw(VALUES) for time in steps for edge in edges}
    ids = {edge: f"L{number}" for number, edge in enumerate(edges)}

    def wide(labels, edges=edges):
        body = ([day, *(cells[time, edge] for edge in edges)] for time, day in times.items())
        return [["time", *labels], *body]

    options = {"decimal": "point"}
    if kind.startswith("ids"):
        options["edges"] = pd.DataFrame([[ids[e], *e] for e in edges], columns=["id", "from", "to"])
    if kind == "matrix":
        cells[None, edges[0]] = 0.5  # an empty diagonal would stay empty
        rows = [["", *nodes], *([a, *(cells[None, (a, b)] for b in nodes)] for a in nodes[::-1])]
    elif kind == "transposed":
        body = ([*edge, *(cells[time, edge] for time in times)] for edge in edges)
        rows = [["from", "to", *times.values()], *body]
    elif kind == "ids in rows":
        body = ([times[time], ids[edge], value] for (time, edge), value in cells.items())
        rows = [["time", "link", "flow"], *body]
    elif kind == "pattern":
        options["edge_pattern"] = "P({source}-{target})"
        rows = wide(f"P({a}-{b})" for a, b in edges)
    else:
        labels = {"ids in the header": ids.values(), "series": [f"{nodes[0]}:"]}
        rows = wide(labels.get(kind, [f"{a} > {b}" for a, b in edges]))
    files = [[[row[0], row[i]] for row in rows] for i in (1, 2, 3)] if kind == "files" else [rows]
    return files, options, rows, cells


@pytest.mark.parametrize(
    "kind",
    [
        "arrows",
        "pattern",
        "ids in the header",
        "ids in rows",
        "matrix",
        "transposed",
        "series",
        "files",
    ],
)
@settings(reusing_files, max_examples=12)
@given(st.data(), st.sampled_from(",;\t"), st.sampled_from(["csv", "parquet", "xlsx"]))
def test_each_layout_gives_its_cells_and_comes_back(tmp_path, kind, data, delimiter, suffix):
    files, options, rows, cells = data.draw(layouts(kind))
    paths = [tmp_path / f"in{number}.csv" for number in range(len(files))]
    for path, own in zip(paths, files, strict=True):
        path.write_bytes(as_csv(own, delimiter).encode())
    table = read_table(paths, **options)
    assert cells_of(table.flows) == cells
    result = table.filled(torch.full_like(table.flows.value, 1 / 3))
    expected = [[1 / 3 if cell is None else cell for cell in row] for row in rows]
    assert [list(result.frame.columns), *result.frame.to_numpy().tolist()] == expected
    result.write(tmp_path / f"out.{suffix}")
    again = read_table(tmp_path / f"out.{suffix}", **options).flows
    assert cells_of(again) == {key: 1 / 3 if x is None else x for key, x in cells.items()}


@settings(reusing_files, max_examples=12)
@given(st.dictionaries(st.tuples(st.integers(1, 3), st.integers(1, 9)), VALUES, min_size=1))
def test_tntp_trips_come_back(read, tmp_path, trips):
    text = "".join(f"Origin {a}\n {b} : {'' if x is None else x};\n" for (a, b), x in trips.items())
    table = read(text, decimal="point")
    table.filled(torch.full_like(table.flows.value, 1 / 3)).write(tmp_path / "out.tntp")
    filled = {(None, (str(a), str(b))): 1 / 3 if x is None else x for (a, b), x in trips.items()}
    assert cells_of(read_table(tmp_path / "out.tntp").flows) == filled
