import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from alsh_spark.spark.arrow import take_rows

VALUES = st.floats(-9, 9, width=32)
COLUMNS = st.lists(st.lists(VALUES, min_size=2, max_size=2), min_size=2) | st.lists(
    st.none() | st.lists(st.none() | VALUES, max_size=2), min_size=2
)


@given(COLUMNS, st.lists(st.integers(0, 99)))
def test_rows_are_taken_as_arrow_takes_them(vectors, places):
    column = pa.array(vectors, pa.list_(pa.field("element", pa.float32())))
    rows = pa.table({"id": range(len(vectors)), "features": column})[1:]
    for table in (rows, pa.concat_tables([rows, rows])):
        chosen = np.array(places, int) % len(table)
        assert take_rows(table, chosen).equals(table.take(chosen))
