"""Arrow columns of any type reach Spark with all their values."""

from datetime import date, time
from decimal import Decimal

import pyarrow as pa
import pytest

from alsh_spark.reading.arrow_tables import portable, to_frame

TAGS = pa.array([[("z", 9)], [("a", 1), ("b", None)], None, []], pa.map_(pa.string(), pa.uint8()))[1:]
MIXED = pa.UnionArray.from_sparse(pa.array([0, 1, 0], pa.int8()), [pa.array([7, 0, None]), pa.array(["", "x", ""])])
DAY = date(2024, 2, 29)

COLUMNS = {
    "map": (TAGS, [{"a": 1, "b": None}, None, {}]),
    "map in a struct": (pa.StructArray.from_arrays([TAGS], ["tags"]), [({"a": 1, "b": None},), (None,), ({},)]),
    "maps in a list": (pa.ListArray.from_arrays([0, 2, 2, 3], TAGS), [[{"a": 1, "b": None}, None], [], [{}]]),
    "date64": (pa.array([DAY, None, DAY], pa.date64()), [DAY, None, DAY]),
    "time": (pa.array([time(9, 30), None, time(0)], pa.time32("s")), ["09:30:00", None, "00:00:00"]),
    "decimal256": (pa.array([Decimal("1.5"), None, 0], pa.decimal256(20, 1)), [Decimal("1.5"), None, 0]),
    "too many digits": (pa.array([10**45, None, 0], pa.decimal256(50, 0)), [str(10**45), None, "0"]),
    "union": (MIXED, ["7", "x", None]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_no_column_is_lost_and_no_value_becomes_null(name):
    column, _ = COLUMNS[name]
    (found,) = portable(pa.table({name: column})).columns
    found.validate(full=True)
    assert found.is_null().to_pylist() == [value is None for value in column.to_pylist()]


def test_spark_gets_the_same_values(spark):
    frame = to_frame(spark, pa.table({name: column for name, (column, _) in COLUMNS.items()}))
    found = dict(zip(frame.columns, map(list, zip(*frame.collect(), strict=True)), strict=True))
    assert found == {name: values for name, (_, values) in COLUMNS.items()}
