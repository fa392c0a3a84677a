"""Computing a DataFrame once for several queries, such as the nodes that tuning, the audit and the search all read."""

from contextlib import ExitStack, suppress
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from alsh_spark.spark.capabilities import setting, spark_context

_CACHED = "_alsh_spark_cached"

Ending = ExitStack | None
"""Releases what a run has kept, once the run ends. It is None where a lazy result may outlive the run."""


def rebound(frame: DataFrame, jvm_session: Any, partitions: list[int] | None = None) -> DataFrame:
    """Return the rows of all or some partitions without their plan, for queries of this session in the JVM.

    This needs classic Spark.
    """
    # Spark's own binary rows. Making objects of nested ones takes far longer than a shuffle does.
    rows = frame._jdf.queryExecution().toRdd()
    rows = rows if partitions is None else pruned(spark_context(frame.sparkSession)._jvm, rows, partitions)
    return DataFrame(jvm_session.internalCreateDataFrame(rows, frame._jdf.schema(), False), frame.sparkSession)


def pruned(jvm: Any, rdd: Any, partitions: list[int]) -> Any:
    """Return an RDD of the JVM with only some of its partitions."""
    # A Scala set is a function that says whether it holds a value.
    return jvm.org.apache.spark.rdd.PartitionPruningRDD.create(rdd, jvm.PythonUtils.toSeq(partitions).toSet())


def with_shuffles_run(frame: DataFrame) -> DataFrame:
    """Return the same rows as a DataFrame whose queries all read one run of its shuffles. This needs classic Spark."""
    frame = rebound(frame, frame.sparkSession._jsparkSession)
    frame.isEmpty()
    return frame


def reusable(frame: DataFrame, ending: Ending) -> DataFrame | None:
    """Return the same rows in the same partitions as a DataFrame that later queries need not compute again, or None.

    Classic Spark keeps them on the disks of the executors that made them. It makes a lost partition again, and frees
    them all once nothing refers to them. Spark Connect's cache must be released, and serverless has none.
    """
    spark = frame.sparkSession
    cached: Any = frame
    if (context := spark_context(spark)) is not None:
        cached = frame._jdf.rdd().persist(context._getJavaStorageLevel(StorageLevel.DISK_ONLY))
        frame = DataFrame(spark._jsparkSession.createDataFrame(cached, frame._jdf.schema()), spark)
    elif ending is None:
        return None
    else:
        try:
            frame.persist()
        except Exception:
            return None
    vars(frame)[_CACHED] = cached
    if ending is not None:
        ending.callback(release, frame)
    return frame


def computed(frame: DataFrame) -> DataFrame | None:
    """Compute the rows now, and return them with a short plan, in a form that outlasts any executor. Or return None.

    Classic Spark keeps them as a shuffle by the first column, and makes a lost part again. Spark Connect needs a
    checkpoint folder for this.
    """
    if spark_context(frame.sparkSession) is None:
        return frame.checkpoint() if setting(frame.sparkSession, "spark.checkpoint.dir") else None
    return with_shuffles_run(frame.repartition(frame[0]))


def release(frame: DataFrame) -> None:
    """Free what `reusable` has kept of a DataFrame, if anything."""
    # A server that has gone must not hide the run's own outcome.
    with suppress(Exception):
        vars(frame).pop(_CACHED).unpersist(False)
