"""Joining DataFrames partition by partition, so that a task runs where its node is and reads it only if it must.

DataFrames have no such operation, so it is put together from classic Spark's RDDs in the JVM.
"""

import uuid
from typing import Any

from pyspark.sql import DataFrame

from alsh_spark.spark.capabilities import spark_context
from alsh_spark.spark.reuse import pruned

_ADAPTIVE = "spark.sql.adaptive.enabled"


def paired_partitions(
    wanted: DataFrame, kept: DataFrame, owners: list[int], others: DataFrame, is_lazy: bool
) -> DataFrame:
    """Return a DataFrame whose partition n has partition n of `others`, and perhaps partition `owners[n]` of `kept`.

    Args:
        wanted: has one row in each partition whose namesake in `kept` is to be read, and none in the others. A task
            is placed where Spark would compute this partition.
        kept: has the same columns as `others`. An owner beyond its partitions stands for none.
        owners: one number for each partition of `others`.
        others: the rows that are always read.
        is_lazy: whether no shuffle may run yet.
    """
    spark = others.sparkSession
    jvm = spark_context(spark)._jvm
    wanted_rows, kept_rows, other_rows = (
        _lazy_rdd(own) if is_lazy else own._jdf.rdd() for own in (wanted, kept, others)
    )
    assert other_rows.getNumPartitions() == len(owners)

    def partition(rows: Any, number: int) -> Any:
        return pruned(jvm, rows, [number]).toJavaRDD()

    # A Cartesian product reads its right side once for each row on its left.
    if_wanted = {n: partition(wanted_rows, n).cartesian(partition(kept_rows, n)).values() for n in set(owners)}
    pairs = [if_wanted[owner].union(partition(other_rows, n)).coalesce(1).rdd() for n, owner in enumerate(owners)]
    whole = other_rows.context().union(jvm.PythonUtils.toSeq(pairs), other_rows.elementClassTag())
    return DataFrame(spark._jsparkSession.createDataFrame(whole, others._jdf.schema().asNullable()), spark)


def _lazy_rdd(frame: DataFrame) -> Any:
    """Return the rows as an RDD. An adaptive plan would run its shuffles at once, which a lazy result must not.

    So it is planned in a copy of the session, which a temporary view carries the rows to.
    """
    name = f"alsh_{uuid.uuid4().hex}"
    frame.createTempView(name)
    try:
        copy = frame.sparkSession._jsparkSession.cloneSession()
        copy.conf().set(_ADAPTIVE, "false")
        return copy.table(name).rdd()
    finally:
        frame.sparkSession.catalog.dropTempView(name)
