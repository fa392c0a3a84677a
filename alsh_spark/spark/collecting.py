"""Bringing a DataFrame's rows to the driver as one Arrow table."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import IntegralType, StringType

from alsh_spark.spark.arrow import Batches, from_ipc, to_ipc
from alsh_spark.spark.capabilities import driver_heap, size_setting, spark_context
from alsh_spark.spark.reuse import rebound

_RESULT_LIMIT = "spark.driver.maxResultSize"
_MOST_PIECES = 256
# With fewer, one large partition could make its piece too large.
_PARTITIONS_PER_PIECE = 4


def collect_arrow(frame: DataFrame, expected_bytes: int = 0) -> pa.Table:
    """Bring a whole DataFrame to the driver.

    It comes in as many jobs as the driver's heap and `spark.driver.maxResultSize` call for, going by `expected_bytes`.
    """
    limit = result_limit(frame.sparkSession) if expected_bytes else 0
    pieces = 2 * expected_bytes // limit + 1 if limit else 1
    while True:
        try:
            return pa.concat_tables(map(_collect, _in_pieces(frame, pieces)))
        except Exception as error:
            if _RESULT_LIMIT not in str(error) or pieces > _MOST_PIECES:
                raise
            pieces *= 4


def _in_pieces(frame: DataFrame, count: int) -> list[DataFrame]:
    """Split the rows into about equal pieces. Unless those can be whole partitions, each reads all the input."""
    if count == 1:
        return [frame]
    partitions = frame._jdf.queryExecution().toRdd().getNumPartitions() if spark_context(frame.sparkSession) else 0
    if partitions >= _PARTITIONS_PER_PIECE * count:
        numbers = np.array_split(np.arange(partitions), count)
        return [rebound(frame, frame._jdf.sparkSession(), own.tolist()) for own in numbers]
    # By keys alone: a column of computed floats may round another way in each job.
    keys = [f.name for f in frame.schema if isinstance(f.dataType, IntegralType | StringType) or f.name[-2:] == "id"]
    piece = F.pmod(F.xxhash64(F.lit("piece"), *keys), F.lit(count))
    return [frame.where(piece == number) for number in range(count)]


def _collect(frame: DataFrame) -> pa.Table:
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()

    def packed(batches: Batches) -> Batches:
        for batch in batches:
            for start in range(0, len(batch), 1024):
                yield pa.record_batch([pa.array([to_ipc(batch.slice(start, 1024))])], names=["rows"])

    tables = [from_ipc(row.rows) for row in frame.mapInArrow(packed, "rows binary").collect()]
    return pa.concat_tables(tables) if tables else to_arrow_schema(frame.schema).empty_table()


def result_limit(spark: SparkSession) -> int:
    """Return the most bytes that one job may bring to the driver."""
    heap = driver_heap(spark) // 2
    return min(size_setting(spark, _RESULT_LIMIT, "1g", unit="b") or heap, heap)
