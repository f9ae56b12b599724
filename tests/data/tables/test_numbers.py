import math
from decimal import Decimal

import pandas as pd
import pytest

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table


def table(cells, delimiter=","):
    rows = (f'{step}{delimiter}"{cell}"' for step, cell in enumerate(cells))
    return "\n".join([f"time{delimiter}A->B", *rows])


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (["1.234", "2"], ",", [1.234, 2]),
        (["1.234", "0.5"], ";", [1.234, 0.5]),
        (["1.234", "0,5"], ";", [1234, 0.5]),
        (["1,234", "2"], ";", [1.234, 2]),
        (["1,234", "2"], ",", [1234, 2]),
        (["1,234", "0,5"], ",", [1.234, 0.5]),
        (["1.234", "2.500"], "\t", [1.234, 2.5]),
        (["1.234.567", "1.234"], "\t", [1234567, 1234]),
        (["1 234,5", "1\u202f234\u202f567"], ";", [1234.5, 1234567]),
        (["1'234.5", "12,34,567"], ";", [1234.5, 1234567]),
        (["+1E3", "\u22122.5e-3", ".5", "5."], ",", [1000, -0.0025, 0.5, 5]),
        (["1,5E+03", "-,5"], ";", [1500, -0.5]),
        (["(1,234.5)", "7-", "\uff11\uff0e\uff15"], ",", [-1234.5, -7, 1.5]),
        (
            ["1e-320", "1.7e300", "0.1234567890123456789"],
            ",",
            [1e-320, 1.7e300, 0.1234567890123456789],
        ),
    ],
)
def test_spellings(read, cells, delimiter, values):
    assert read(table(cells, delimiter)).flows.value.tolist() == values


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [(["1.234", "2"], ";"), (["1.234", "2"], "\t"), (["1,234", "2"], "\t"), (["1,234"], ",")],
)
def test_an_ambiguous_mark_needs_the_option(read, cells, delimiter):
    text = table(cells, delimiter)
    with pytest.raises(InputError, match=r"row 2, column 'A->B'.*decimal=point or decimal=comma"):
        read(text)
    found = {float(read(text, decimal=mark).flows.value[0]) for mark in ("point", "comma")}
    assert found == {1.234, 1234}


def test_a_mark_that_the_delimiter_settles_is_noted(read):
    assert "thousands" in read(table(["1,234", "2"])).notes[0]
    assert "decimals" in read(table(["1,234", "2"], ";")).notes[0]


def test_two_decimal_marks_are_refused(read):
    with pytest.raises(InputError, match=r"'1.5' in row 2.*'2,5' in row 3"):
        read(table(["1.5", "2,5"]))
    with pytest.raises(InputError, match=r"decimal=comma, '1.5' in row 2"):
        read(table(["1.5"]), decimal="comma")


def test_the_usual_words_are_gaps(read):
    words = ["", " ", "NA", "n/a", "NaN", "null", "None", "-", "\u2014", "?", "#N/A", "#DIV/0!"]
    assert read(table([*words, "0"])).flows.observed.tolist() == [False] * len(words) + [True]


@pytest.mark.parametrize("word", ["closed", "12 MW", "5%", "1.2.3", "1_000", "0x10", "10²", "<5"])
def test_any_other_word_needs_the_option(read, word):
    with pytest.raises(InputError, match=r"row 3, column 'A->B'.*missing="):
        read(table(["1", word]))
    assert read(table(["1", word]), missing=word.upper()).flows.observed.tolist() == [True, False]


def test_a_number_marks_a_gap_only_if_asked(read, written):
    text = table(["1", "-999.0", "x"])
    assert "missing=-999" in read(text, missing="x").notes[0]
    assert written(read(text, missing="-999,x")) == "time,A->B\n0,1\n1,9.5\n2,9.5\n"


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999", "∞"])
def test_infinity_is_refused_unless_it_is_a_gap(read, cell):
    with pytest.raises(InputError, match=r"row 3, column 'A->B' is infinite.*missing=inf"):
        read(table(["1", cell]))
    assert read(table(["1", cell]), missing="inf").flows.observed.tolist() == [True, False]


def test_a_flow_too_large_to_add_is_refused(read):
    text = table(["1", "1.7e308"])
    with pytest.raises(InputError, match=r"row 3.*missing=1.7e\+308"):
        read(text)
    assert read(text, missing="1.7e+308").flows.observed.tolist() == [True, False]


def test_a_column_of_objects():
    cells = [1, 2.5, Decimal("0.1"), " 4 ", None, pd.NA, "n/a", math.nan]
    flows = read_table(pd.DataFrame({"A->B": cells})).flows
    assert flows.value.nan_to_num(-1).tolist() == [1, 2.5, 0.1, 4, -1, -1, -1, -1]


@pytest.mark.parametrize(
    "cell", [True, 1j, math.inf, 10**400, [1], pd.Timestamp("2024")], ids=range(6)
)
def test_an_object_that_is_no_real_number_is_refused(cell):
    with pytest.raises(InputError, match="row 0, column 'A->B'"):
        read_table(pd.DataFrame({"A->B": pd.Series([cell], dtype=object)}))
