"""What a session can do, with a fallback for each thing that Spark 3.5, Spark Connect or serverless lacks."""

import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def spark_context(spark: SparkSession) -> Any:
    """Return the SparkContext, or None where there is none (Spark Connect) or it is barred (shared clusters)."""
    try:
        return spark.sparkContext
    except Exception:
        return None


def is_local(spark: SparkSession) -> bool:
    """Return whether the whole of Spark runs in one JVM on this process's machine."""
    context = spark_context(spark)
    return context is not None and bool(re.fullmatch(r"local(\[.*\])?", context.master))


def can_share_files(spark: SparkSession) -> bool:
    """Return whether a host's workers may map one file.

    That file is not encrypted, so they may not where Spark's own files are.
    """
    is_encrypted = setting(spark, "spark.io.encryption.enabled").lower() == "true"
    return spark_context(spark) is not None and os.name == "posix" and not is_encrypted


def parallelism(spark: SparkSession) -> int:
    """Return how many tasks the cluster runs at once now."""
    context = spark_context(spark)
    if context is not None:
        return int(context.defaultParallelism)
    # A range is split into as many partitions as the server has cores, and its last row is in the last.
    last = spark.range(2**16).select(F.spark_partition_id()).tail(1)
    return int(last[0][0]) + 1


def driver_heap(spark: SparkSession) -> int:
    """Return the bytes of the driver's heap. Databricks sets it without the setting, so the JVM is then asked."""
    if heap := size_setting(spark, "spark.driver.memory", "0", unit="m"):
        return heap
    jvm = getattr(spark_context(spark), "_jvm", None)
    return int(jvm.java.lang.Runtime.getRuntime().maxMemory()) if jvm else 2**30


def setting(spark: SparkSession, key: str, default: str = "") -> str:
    """Return a Spark setting, or `default` if it is unset or, as on serverless, may not be read."""
    try:
        return spark.conf.get(key, None) or default
    except Exception:
        return default


def can_read_setting(spark: SparkSession, key: str) -> bool:
    """Return whether the session tells a setting, or at least that it is unset."""
    try:
        spark.conf.get(key, None)
    except Exception:
        return False
    return True


def size_setting(spark: SparkSession, key: str, default: str, unit: str) -> int:
    """Return a setting such as `2g` in bytes. `unit` is the unit of a bare number."""
    size = re.fullmatch(r"(\d+)\s*([bkmgtp]?)i?b?", setting(spark, key, default).strip().lower())
    return int(size[1]) * 1024 ** "bkmgtp".index(size[2] or unit) if size else 0


def run_concurrently(spark: SparkSession, *actions: Callable[[], Any]) -> list[Any]:
    """Run small Spark actions in threads, so that their waits for the scheduler overlap, and return their results.

    Each runs under the caller's job group, tags and scheduler pool, which Spark keeps per thread.
    """
    context = spark_context(spark)
    properties = None if context is None else context._jsc.sc().getLocalProperties()
    tags: list[str] = []
    # Classic Spark 3.5 has no tags on the session.
    with suppress(Exception):
        tags = list(spark.getTags())

    def inheriting(action: Callable[[], Any]) -> Any:
        if properties is not None:
            context._jsc.sc().setLocalProperties(properties.clone())
        for tag in tags:
            spark.addTag(tag)
        return action()

    with ThreadPoolExecutor(len(actions)) as pool:
        return [future.result() for future in [pool.submit(inheriting, action) for action in actions]]


def hadoop_settings(spark: SparkSession) -> Any:
    """Return the JVM's Hadoop configuration, with what `spark.conf.set` has added. Spark Connect has none."""
    return None if spark_context(spark) is None else spark._jsparkSession.sessionState().newHadoopConf()


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """Cache a DataFrame for the length of a block, if Spark allows it. Serverless does not."""
    with suppress(Exception):
        frame.persist()
    try:
        yield frame
    finally:
        with suppress(Exception):
            frame.unpersist()


def norm_expression(frame: DataFrame, column: str) -> str | None:
    """Return SQL for the 1-norm of a column of float arrays, or None before Spark 4.2, which first has it."""
    version = tuple(map(int, re.findall(r"\d+", frame.sparkSession.version)[:2]))
    if version < (4, 2) or frame.schema[column].dataType.simpleString() != "array<float>":
        return None
    norm = f"vector_norm({column}, 1.0F)"
    try:
        return norm if frame.selectExpr(norm).columns else None
    except AnalysisException:
        return None


def stage_progress(spark: SparkSession) -> tuple[int, int] | None:
    """Return the finished tasks and all tasks of the running stage, or None if the session does not tell."""
    # A stage that ends while it is being asked about must not stop the run.
    with suppress(Exception):
        tracker = spark_context(spark).statusTracker()
        stage = tracker.getStageInfo(max(tracker.getActiveStageIds()))
        return stage.numCompletedTasks, stage.numTasks
    return None


def refresh_table(spark: SparkSession, name: str) -> None:
    """Make the session forget what it has cached of a table. Serverless refuses this, and has no such cache."""
    try:
        spark.catalog.refreshTable(name)
    except Exception as error:
        if "NOT_SUPPORTED" not in str(error):
            raise
