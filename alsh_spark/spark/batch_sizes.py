"""Sizing the JVM's batches of rows, in a session that a command has started for itself. A shared one is never changed.

Spark sizes its batches in rows. 4,096 vectors of 16,384 dimensions, or as many lists of 10,000 items, outgrow a small
heap. Only the session's settings can change that.
"""

from pyspark.sql import DataFrame, SparkSession

from alsh_spark.log import notice
from alsh_spark.spark.capabilities import setting, spark_context
from alsh_spark.spark.reuse import rebound
from alsh_spark.spark.session import ends_with_the_command

_ARROW_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_USUAL_ROWS = {
    "spark.sql.parquet.columnarReaderBatchSize": 4096,
    "spark.sql.orc.columnarReaderBatchSize": 4096,
    "spark.sql.inMemoryColumnarStorage.batchSize": 10_000,
    _ARROW_ROWS: 10_000,
}
_VALUES_PER_BATCH = 2**22
_FEWEST_ROWS = 16
# A shared session is told of batches that are this many times too large.
_WORTH_A_NOTICE = 8
_ARROW_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
# The memory of a small batch is reused, which makes bulk moves quicker.
_SMALL_BYTES, _NO_LIMIT = 2**22, 2**31 - 1


def fit_batches(spark: SparkSession, values_per_row: int, is_known: bool = True) -> None:
    """Lower each size, from what the session started with, as far as rows of this width need.

    A width that is not yet known is only a precaution, of which a shared session is not told.
    """
    rows = max(_FEWEST_ROWS, _VALUES_PER_BATCH // values_per_row)
    if ends_with_the_command(spark):
        started_with = spark.sparkContext.getConf()
        for key, usual in _USUAL_ROWS.items():
            spark.conf.set(key, min(rows, max(0, int(started_with.get(key, str(usual)))) or rows))
        spark.conf.set(_ARROW_BYTES, started_with.get(_ARROW_BYTES, str(_SMALL_BYTES)))
    elif is_known:
        large = [
            key for key, usual in _USUAL_ROWS.items() if int(setting(spark, key) or usual) > _WORTH_A_NOTICE * rows
        ]
        if large:
            notice(f"these rows are wide. If the JVM runs out of memory, set {' and '.join(large)} to {rows}.")


def with_unweighed_batches(frame: DataFrame, rows: int) -> DataFrame:
    """Return the same rows, for one query whose Arrow batches are limited only by this number of `rows`.

    Spark 4 otherwise weighs a batch after each row, which can take longer than all its other work. The query gets a
    copy of the session, which takes classic Spark.
    """
    spark = frame.sparkSession
    if spark_context(spark) is None:
        return frame
    copy = spark._jsparkSession.cloneSession()
    copy.conf().set(_ARROW_BYTES, str(_NO_LIMIT))
    copy.conf().set(_ARROW_ROWS, str(rows))
    return rebound(frame, copy)
