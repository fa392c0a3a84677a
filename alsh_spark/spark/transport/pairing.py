"""Joining two DataFrames partition by partition, so that large rows that Spark keeps in place need not be shuffled.

DataFrames have no such operation, so it is put together from classic Spark's RDDs in the JVM. Making an RDD runs the
stages before it at once, which is why this serves only a run that keeps nothing lazy.
"""

from typing import Any

from pyspark.sql import DataFrame, SparkSession

from alsh_spark.spark.capabilities import spark_context
from alsh_spark.spark.reuse import runs_to_the_end

# Every task is sent the RDDs of all tasks.
_MOST_PAIRS = 2048


def can_pair_partitions(spark: SparkSession, count: int) -> bool:
    """Return whether `paired_partitions` may be used now, for this many partitions."""
    return spark_context(spark) is not None and runs_to_the_end() and count <= _MOST_PAIRS


def paired_partitions(kept: DataFrame, owners: list[int], others: DataFrame) -> DataFrame:
    """Return a DataFrame whose partition n has partition `owners[n]` of `kept`, if any, and partition n of `others`.

    Both must have the same columns.
    """
    spark = others.sparkSession
    jvm = spark_context(spark)._jvm
    kept_rows, other_rows = kept._jdf.rdd(), others._jdf.rdd()
    assert other_rows.getNumPartitions() == len(owners)

    def partition(rows: Any, number: int) -> Any:
        # A Scala set is a function that says whether it holds a value.
        return jvm.org.apache.spark.rdd.PartitionPruningRDD.create(rows, jvm.PythonUtils.toSeq([number]).toSet())

    pairs = [
        partition(kept_rows, owner).union(partition(other_rows, number)).toJavaRDD().coalesce(1).rdd()
        for number, owner in enumerate(owners)
    ]
    whole = other_rows.context().union(jvm.PythonUtils.toSeq(pairs), other_rows.elementClassTag())
    return DataFrame(spark._jsparkSession.createDataFrame(whole, others._jdf.schema().asNullable()), spark)
