import pandas as pd
import pytest

from torch_gtsp.data import InputError
from torch_gtsp.data.tables import read_table


def table(*times):
    return "time,A->B\n" + "".join(f'"{time}",{row}\n' for row, time in enumerate(times))


def seconds(text):
    return pd.Timestamp(text).timestamp()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        *[
            (text, "2024-03-14")
            for text in [
                *("2024-03-14", "2024/3/14", "14/03/2024", "3/14/2024", "14.03.24", "14-Mar-24"),
                *("March 14th, 2024", "Thu, 14 Mar 2024", "14. März 2024", "20240314"),
                *("2024年3月14日", "2024-03-13 24:00", "3/14/24 12:00 AM", "14 de marzo de 2024"),
            ]
        ],
        *[
            (text, "2024-03-14 15:00")
            for text in [
                *("2024-03-14T15", "2024-03-14t15:00:00.000z", "14/03/2024 15h00", "202403141500"),
                *("3/14/2024 3:00:00 p.m.", "Mar 14, 2024 at 3pm", "Thu Mar 14 15:00:00 UTC 2024"),
                *("2024-03-14 16:00 +0100", "14.03.2024 16:00 CET", "2024/03/14 10:00 GMT-5"),
                *("14/Mar/2024:15:00:00 +0000", "2024-03-14 20:30+05:30", "1710428400"),
                *("1710428400000", "15:00 14/03/2024", "14.03.2024, 15:00 Uhr", "45365.625"),
            ]
        ],
        *[
            (text, "2024-04-01")
            for text in ["2024-04", "Apr 2024", "04/2024", "04.2024", "2024-Q2", "2024-W14"]
        ],
        ("8:15", "1970-01-01 08:15"),
        ("1500-01-01", "1500-01-01"),
    ],
)
def test_spellings(read, text, meant):
    flows = read(table(text)).flows
    assert (flows.time.item(), flows.dated) == (seconds(meant), True)


@pytest.mark.parametrize(
    "times", [(0, 1, 2), (-1.5, 0.25, 1e6), (1999, 2000, 2001), (40000, 40001, 40002)]
)
def test_numbers_stay_numbers(read, times):
    flows = read(table(*times)).flows
    assert (tuple(flows.time.tolist()), flows.dated) == (times, False)


def test_whole_numbers_that_could_be_spreadsheet_dates_are_noted(read):
    assert "dates=excel" in read(table(45365)).notes[0]
    assert read(table(45365), dates="excel").flows.time.item() == seconds("2024-03-14")


def test_day_or_month_first_needs_the_option(read):
    text = table("01/01/2024", "01/02/2024")
    with pytest.raises(InputError, match=r"'01/02/2024' in row 3, column 'time'.*dates=dmy.*mdy"):
        read(text)
    for dates, meant in [("dmy", "2024-02-01"), ("mdy", "2024-01-02"), ("%d/%m/%Y", "2024-02-01")]:
        assert read(text, dates=dates).flows.time[1] == seconds(meant)


def test_one_date_settles_the_order_for_all(read):
    assert read(table("01/02/2024", "13/02/2024")).flows.time[0] == seconds("2024-02-01")
    assert read(table("13/02/24", "14/02/24")).flows.time[0] == seconds("2024-02-13")
    with pytest.raises(InputError, match="dates=ymd"):
        read(table("24/02/13", "24/02/14"))
    with pytest.raises(InputError, match="not all in one order"):
        read(table("13/02/2024", "02/14/2024"))


@pytest.mark.parametrize(
    "bad", ["2024-02-30", "2024-01-02 25:00", "2024-01-02 10:00 XYZ", "soon", "", "7", "08:15"]
)
def test_a_bad_time_is_named(read, bad):
    with pytest.raises(InputError, match="row 3, column 'time'"):
        read(table("2024-01-01", bad, "2024-01-03"))


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,A->B\n14.03.2024,15:00,1\n",
        "date,hour,A->B\n2024-03-14,15,1\n",
        "year,month,day,hour,A->B\n2024,3,14,15,1\n",
        "Date,Time,A->B\n2024-03-14,1500,1\n",
        "Date,Start Time,A->B\n45365,15:00,1\n",
        "Date,Hour,A->B\n45365,15,1\n",
        "Date,Time,A->B\n2024-03-14,15.00,1\n",
        "Count Date,End Time,Start Time,A->B\n2024-03-14,15:15,15:00,1\n",
        "Date,Hour Ending,A->B\n2024-03-14,15,1\n",
        "Date,Time,Zone,A->B\n2024-03-14,11:00,EDT,1\n",
        "Time Stamp,Time Zone,A->B\n03/14/2024 11:00:00,EDT,1\n",
        "time,tz,A->B\n2024-03-14T16:00+01:00,CET,1\n",
        "timestamp,install date,hour,A->B\n2024-03-14 15:00,1999-01-01,3,1\n",
        "id,A->B,taken\n7,1,2024-03-14 15:00\n",
    ],
)
def test_a_time_in_other_columns(read, text):
    assert read(text).flows.time.item() == seconds("2024-03-14 15:00")


@pytest.mark.parametrize("dates", [None, "excel"])
def test_a_numbered_day_beside_a_time_of_day_is_noted(read, dates):
    found = read("Date,Time,A->B\n45365,15:00,1\n", dates=dates)
    assert found.flows.time.item() == seconds("2024-03-14 15:00")
    assert "spreadsheet's date" in found.notes[0]


def test_rows_are_steps_where_there_is_no_time(read, written):
    assert written(read("A->B,B->C\n1,2\n,\n3,4\n")) == "A->B,B->C\n1,2\n9.5,9.5\n3,4\n"
    assert read(table("b", "a"), time_column="none").flows.value.tolist() == [0, 1]


def test_times_of_day_that_seem_to_pass_midnight_are_noted(read):
    assert "row 3" in read(table("23:00", "00:00")).notes[0]


@pytest.mark.parametrize(("time", "dates"), [("1e999", None), ("1e99", "excel"), ("1e30", "unix")])
def test_a_time_out_of_range_is_refused(read, time, dates):
    with pytest.raises(InputError, match="out of range"):
        read(table(time), dates=dates)


AUTUMN = pd.date_range("2024-10-27 01:00", periods=7, freq="30min", tz="Europe/Berlin")


def test_offsets_carry_a_table_through_a_clock_change(read):
    assert read(table(*AUTUMN)).flows.time.diff().tolist() == [1800] * 6


@pytest.mark.parametrize("order", [range(7), range(6, -1, -1), (0, 1, 2, 4, 3, 5, 6), (1, 3, 4, 6)])
def test_a_repeated_hour_is_told_apart_by_the_order_of_the_rows(read, order):
    moments = AUTUMN[list(order)]
    flows = read(table(*moments.tz_localize(None)), timezone="Europe/Berlin").flows
    assert flows.time[flows.value.argsort()].tolist() == [at.timestamp() for at in moments]


def test_each_edge_passes_the_repeated_hour_on_its_own():
    frame = pd.DataFrame({"time": [*AUTUMN.tz_localize(None)] * 2, "flow": range(14)})
    frame = frame.assign(source="A", target=["B"] * 7 + ["C"] * 7)
    matrix = read_table(frame, timezone="Europe/Berlin").flows.matrix()
    assert matrix.T.flatten().tolist() == list(range(14))


def test_a_clock_change_with_no_zone_asks_for_one(read):
    with pytest.raises(InputError, match=r"row 4.*row 6.*timezone="):
        read(table(*AUTUMN.tz_localize(None)))
    with pytest.raises(InputError, match=r"row 3 has none.*timezone="):
        read(table("2024-01-01 00:00Z", "2024-01-01 05:00"))
    with pytest.raises(InputError, match=r"row 2.*skipped"):
        read(table("2024-03-31 02:30"), timezone="Europe/Berlin")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024", periods=3, freq="h", unit="ns"),
        pd.date_range("2024", periods=3, freq="h", unit="s", tz="Asia/Tokyo", name="when"),
        pd.period_range("2024", periods=3, freq="h"),
        pd.timedelta_range("0h", periods=3, freq="h"),
        pd.Index(["2024-01-01 00:00", "2024-01-01 01:00", "2024-01-01 02:00"]),
        pd.Index([0, 3600, 7200]),
        pd.RangeIndex(0, 10_000, 3600),
    ],
)
def test_an_index_is_the_time_and_comes_back(index):
    frame = pd.DataFrame({"A->B": [1, None, 3], "note": "x"}, index=index)
    table = read_table(frame)
    assert table.flows.time.diff().tolist() == [3600, 3600]
    pd.testing.assert_frame_equal(
        table.filled(table.flows.value.nan_to_num(2)).frame, frame.fillna(2)
    )


def test_an_index_of_dates_wins_over_columns_derived_from_it():
    index = pd.date_range("2024-01-01 23:00", periods=2, freq="h")
    frame = pd.DataFrame({"hour": index.hour, "day": index.day, "A->B": [1, 2]}, index)
    assert read_table(frame).flows.time.diff().tolist() == [3600]


def test_an_index_of_numbers_is_noted_since_it_may_be_left_over():
    frame = pd.DataFrame({"A->B": [1, None, 3]})
    assert "the index is taken for it" in read_table(frame.iloc[[2, 0, 1]]).notes[0]
    assert not read_table(frame.set_axis(pd.date_range("2024", periods=3))).notes


@pytest.mark.parametrize(
    ("header", "rows", "options", "meant"),
    [
        ("year,month", ["2023,12", "2024,1"], {}, ["2023-12-01", "2024-01-01"]),
        ("time", ["2023.12", "2024.01"], {}, ["2023-12-01", "2024-01-01"]),
        ("time", ["Dec-23", "Jan-24"], {}, ["2023-12-01", "2024-01-01"]),
        ("date,time", ["2024-03-01,0", "2024-03-01,830"], {}, ["00:00", "08:30"]),
        ("date,hour,minute", ["2024-03-01,0,5", "2024-03-01,8,30"], {}, ["00:05", "08:30"]),
        ("year,month,day,hour,minute", ["2024,3,1,8,30"], {}, ["08:30"]),
        ("date,time", ["2024-03-01,08:00-08:15", "2024-03-01,08:15-08:30"], {}, ["8:00", "8:15"]),
        ("time", ["2024-03-01 08:00-05:00", "2024-03-01 09:00-05:00"], {}, ["13:00", "14:00"]),
        ("MTU", ["01.03.2024 08:00 - 01.03.2024 09:00"], {}, ["08:00"]),
        ("a,b", ["2024-03-01,08:30"], {"time_column": "A, b"}, ["08:30"]),
        ("b,a", ["08:30,2024-03-01"], {"time_column": ["a", "b"]}, ["08:30"]),
    ],
)
def test_times_as_exports_write_them(read, header, rows, options, meant):
    flows = read(f"{header},A->B\n" + "".join(f"{row},1\n" for row in rows), **options).flows
    assert flows.time.tolist() == [seconds(t if "-" in t else f"2024-03-01 {t}") for t in meant]


def test_days_are_not_taken_for_years_nor_clocks_for_numbers_in_silence(read):
    with pytest.raises(InputError, match="dates="):
        read(table("Jan-24", "Jan-25", "Jan-26"))
    assert "dates=%H%M" in read(table("0830", "1000")).notes[0]
    with pytest.raises(InputError, match="lists 'when'"):
        read(table(1), time_column="time,when")
