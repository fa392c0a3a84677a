"""Running Spark actions in the same way on Spark 3.5, Spark 4 and Spark Connect."""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from alsh_spark.errors import InputError

Batches = Iterator[pa.RecordBatch]

_RAISED_IN_A_TASK = re.compile(r"alsh_spark\.errors\.InputError: (.+)")


def spark_context(spark: SparkSession) -> Any:
    """The SparkContext, or None where there is none (Connect) or it is barred (shared clusters)."""
    try:
        return spark.sparkContext
    except Exception:
        return None


def parallelism(spark: SparkSession) -> int:
    """How many tasks the cluster runs at once."""
    context = spark_context(spark)
    if context is not None:
        return int(context.defaultParallelism)
    # A range is split into as many partitions as the server has cores, and its last row is in the last.
    last = spark.range(2**16).select(F.spark_partition_id()).tail(1)
    return int(last[0][0]) + 1


def to_ipc(table: pa.Table | pa.RecordBatch) -> bytes:
    """Rows as one Arrow IPC stream, to travel in a binary column."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return sink.getvalue().to_pybytes()


def from_ipc(payload: Any) -> pa.Table:
    """The rows in an Arrow IPC stream."""
    return pa.ipc.open_stream(payload).read_all()


def record_batch(columns: Iterable[Any], schema: StructType) -> pa.RecordBatch:
    """Columns as a batch of exactly this schema: `mapInArrow` does not cast what it is given."""
    target = to_arrow_schema(schema)
    arrays = [
        column.cast(field.type) if isinstance(column, pa.Array) else pa.array(column, field.type)
        for column, field in zip(columns, target, strict=True)
    ]
    return pa.RecordBatch.from_arrays(arrays, names=target.names)


def collect_arrow(frame: DataFrame) -> pa.Table:
    """The whole of a DataFrame on the driver."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()

    def packed(batches: Batches) -> Batches:
        for batch in batches:
            for start in range(0, len(batch), 1024):
                yield pa.record_batch([pa.array([to_ipc(batch.slice(start, 1024))])], names=["rows"])

    tables = [from_ipc(row.rows) for row in frame.mapInArrow(packed, "rows binary").collect()]
    return pa.concat_tables(tables) if tables else to_arrow_schema(frame.schema).empty_table()


def together(*actions: Callable[[], Any]) -> list[Any]:
    """Run small Spark actions at once, so that their waits for the scheduler overlap."""
    with ThreadPoolExecutor(len(actions)) as pool:
        return [future.result() for future in [pool.submit(action) for action in actions]]


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise an `InputError` from inside a task as itself, not as Spark's wrapping of it."""
    try:
        yield
    except Exception as error:
        found = _RAISED_IN_A_TASK.search(str(error))
        if found is None:
            raise
        raise InputError(found.group(1)) from None


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """Keep a DataFrame for the length of a block where Spark allows it; serverless does not."""
    with suppress(Exception):
        frame.persist()
    try:
        yield frame
    finally:
        with suppress(Exception):
            frame.unpersist()
