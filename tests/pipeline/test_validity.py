"""Rows are judged alike in Spark and in Python."""

import math

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from alsh_spark.config.settings import Settings
from alsh_spark.pipeline.validity import faults_of
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.columns.roles import Side

NUMBERS = st.sampled_from([1.0, 0.5, 2.0, 1e17, 0.0, -1.0, -2e17, 2e17, math.inf, -math.inf, math.nan, None])
VECTORS = st.lists(NUMBERS, min_size=2, max_size=2) | st.lists(NUMBERS, max_size=3) | st.none()
COLUMNS = pa.schema({"features": pa.list_(pa.float64()), "bias": pa.float64(), "weight": pa.float64()})


@settings(max_examples=4)
@given(st.lists(st.tuples(VECTORS, NUMBERS, NUMBERS), min_size=200, max_size=200))
def test_python_finds_a_fault_in_just_the_rows_that_spark_calls_invalid(spark, rows):
    rows = [([1.0, 1e17], 0.0, 1.0), *rows]
    numbered = [(number, *row) for number, row in enumerate(rows)]
    frame = spark.createDataFrame(numbered, "id long, features array<double>, bias double, weight double")
    flagged = Vectors(Side.of("item", Settings()), frame).flagged(2)
    faults = faults_of(pa.record_batch(list(map(list, zip(*rows, strict=True))), schema=COLUMNS), 2)
    faulty = {int(row) for is_faulty in faults.values() for row in is_faulty.nonzero()[0]}
    assert faulty == {row.id for row in flagged.where("not valid").collect()}
