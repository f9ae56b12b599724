"""Properties of reading and writing, on generated tables."""

import csv
import io
from contextlib import suppress
from datetime import datetime, timedelta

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
