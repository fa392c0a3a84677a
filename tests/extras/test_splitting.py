"""Splitting ratings as people save them."""

import json
from datetime import time

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import alsh_spark
from alsh_spark import InputError
from tests.conftest import thorough


def held_out(spark, times, share, **options):
    """The places of the times that are held out. `times` is one column, or a dict of several."""
    columns = times if isinstance(times, dict) else {"timestamp": times}
    rows = pd.DataFrame(columns).rename_axis("item").reset_index().assign(user=1)
    return sorted(row.item for row in alsh_spark.split_ratings(rows, share, by="time", **options)[1].collect())


@pytest.mark.parametrize(
    "times",
    [
        ["12/9/2010 9:00", "12/14/2010 9:00", "1/2/2011 8:00"],
        *thorough(
            {"Date": ["2024-01-01", "2024-01-01", "2024-01-02"], "Time": ["22:00:00", "23:00:00", "09:00:00"]},
            ["28.12.10", "30.12.10", "02.01.11"],
            [28122010, 30122010, 2012011],
            {"timestamp": [5, 86_400, 200_000], "date": ["01/01/1970", "02/01/1970", "03/01/1970"]},
        ),
    ],
    ids=str,
)
def test_the_latest_rating_is_held_out(spark, times):
    assert held_out(spark, times, 0.34) == [2]


@pytest.mark.thorough
@pytest.mark.each_spark
def test_dates_in_doubt_need_a_format(spark):
    times = ["01/02/2010", "02/01/2010"]
    with pytest.raises(InputError, match=r"could be day first or month first. Say which with --time-format dd/MM"):
        held_out(spark, times, 0.5)
    assert held_out(spark, times, 0.5, time_format="dd/MM/yyyy") == [0]
    assert held_out(spark, times, 0.5, time_format="%m/%d/%Y") == [1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-01-01", "2024-01-02", "soon"], r"1 of 3 rows have no time .*'soon'.*--time-format"),
        ({"time": ["23:00", "09:00"]}, "times of day, with no date"),
        ({"time": [2300, 900], "date": ["2024-01-01", "2024-01-02"]}, "both 'time' and 'date' could be the time"),
        ([7, 7], "0 of 2 rows are held out"),
    ],
    ids=str,
)
def test_times_that_settle_nothing_are_refused(spark, times, message):
    with pytest.raises(InputError, match=message):
        held_out(spark, times, 0.5)


@pytest.mark.thorough
def test_a_split_is_near_its_share_or_says_so(spark, caplog):
    assert held_out(spark, ["2024-01-01"] * 7 + ["2024-01-02"] * 3, 0.2) == [7, 8, 9]
    assert "uneven-split" not in caplog.text
    alsh_spark.split_ratings([(0, item) for item in range(5)] + [(user, 0) for user in range(1, 20)])
    assert "1 of 24 rows are held out" in caplog.text
    with pytest.raises(InputError, match="fewer than 5 items"):
        alsh_spark.split_ratings([(1, 1), (1, 2)])
    with pytest.raises(InputError, match="both 'item' and 'product_id' could be the item"):
        alsh_spark.split_ratings(pd.DataFrame({"user": [1], "item": [1], "product_id": [2]}))


def run_split(cli, folder, *flags):
    code, _, err = cli("split", "--ratings", folder / "in", "--output", folder / "out", "--share", 0.5, *flags)
    return pq.read_table(folder / "out" / "held_out").to_pylist() if code == 0 else err


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("text", "flags", "row"),
    [
        (
            'userId;movieId;rating;timestamp;note\r\n1;7;4,5;20;"a;b"\r\n1;8;3;10;x\r\n',
            ["--by", "time"],
            {"rating": 4.5, "timestamp": "20", "note": "a;b"},
        ),
        (
            "1,7,4,2020-01-02,web\n1,8,3,2020-01-01,app\n",
            ["--by", "time"],
            {"timestamp": "2020-01-02", "field_5": "web"},
        ),
        ("user,item,rating,timestamp\n1,7,4,20\n1,8,4,20\n", [], {"timestamp": "20"}),
    ],
    ids=["spreadsheet", "no header", "by user"],
)
def test_the_command_keeps_every_column(cli, tmp_path, text, flags, row):
    (tmp_path / "in").write_text(text)
    (found,) = run_split(cli, tmp_path, *flags)
    assert found.items() >= (row | {"user_id": 1}).items()


@pytest.mark.thorough
@pytest.mark.each_spark
def test_parquet_from_pandas_keeps_its_times_and_its_want_of_a_rating(cli, tiny, tmp_path):
    times = pd.to_datetime(["2024-01-02", "2024-01-01"]) + pd.Timedelta(1, "ns")
    rows = pd.DataFrame({"user": 1, "item": [10, 20], "timestamp": times, "rating": 9, "at": time(9, 30)})
    rows.to_parquet(tmp_path / "in", version="2.6")
    (found,) = run_split(cli, tmp_path, "--by", "time", "--rating-col", "none")
    assert (found["item_id"], found["rating"], found["at"][:5]) == (10, 9, "09:30")
    flags = ["--ratings", tmp_path / "out" / "held_out", *tiny.flags[2:], "--model", "puresvd"]
    cli("fold-in", *flags, "--output", tmp_path / "new")
    assert pq.read_table(tmp_path / "new")["features"].to_pylist() == [[3, 0]]


@pytest.mark.thorough
@pytest.mark.each_spark
def test_a_column_of_maps_beside_nanosecond_times_is_passed_on(cli, tmp_path):
    tags = pa.array([[("mood", "dark")], None], pa.map_(pa.string(), pa.string()))
    times = pa.array([2 * 10**18, 10**18], pa.timestamp("ns"))
    rows = pa.table({"user": [1, 1], "item": [10, 20], "timestamp": times, "tags": tags})
    pq.write_table(rows, tmp_path / "in", version="2.6")
    (found,) = run_split(cli, tmp_path, "--by", "time")
    assert (found["item_id"], found["tags"]) == (10, [("mood", "dark")])


@pytest.mark.thorough
@pytest.mark.parametrize(("line", "fault"), [("1,9,about 4.5", "'about 4.5'"), ("1,9", "not 3 fields")])
def test_a_bad_row_is_refused_with_advice_that_works(cli, tmp_path, line, fault):
    (tmp_path / "in").write_text(f"user,item,rating\n1,7,4\n1,8,3\n{line}\n")
    error = run_split(cli, tmp_path)
    assert fault in error and "--on-invalid skip" in error
    assert len(run_split(cli, tmp_path, "--on-invalid", "skip")) == 1
    assert json.loads((tmp_path / "out" / "_report.json").read_text())["skipped"][0]["rows"] == 1
