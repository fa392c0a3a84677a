"""Computing a DataFrame once for several queries, such as the nodes that tuning, the audit and the search all read."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from alsh_spark.spark.capabilities import spark_context

_UNSUPPORTED = re.compile("NOT_SUPPORTED|NotImplemented|UNIMPLEMENTED|UNSUPPORTED")
_CACHED = "_alsh_spark_cached"
_releases: ContextVar[ExitStack | None] = ContextVar("releases", default=None)


@contextmanager
def running_to_the_end() -> Iterator[None]:
    """Promise that no lazy result outlives the block. What `reusable` keeps in it is released when it ends."""
    with ExitStack() as releases:
        token = _releases.set(releases)
        try:
            yield
        finally:
            _releases.reset(token)


def runs_to_the_end() -> bool:
    """Return whether every DataFrame that is made now will be computed before the caller gets anything back."""
    return _releases.get() is not None


def at_the_end(clean_up: Callable[[], None]) -> None:
    """Call a function when the run ends, if no lazy result outlives it."""
    if (releases := _releases.get()) is not None:
        releases.callback(clean_up)


def with_shuffles_run(frame: DataFrame) -> DataFrame:
    """Return the same rows as a DataFrame whose queries all read one run of its shuffles. This needs classic Spark."""
    spark = frame.sparkSession
    frame = DataFrame(spark._jsparkSession.createDataFrame(frame._jdf.rdd(), frame._jdf.schema()), spark)
    frame.isEmpty()
    return frame


def reusable(frame: DataFrame) -> DataFrame | None:
    """Return the same rows in the same partitions as a DataFrame that later queries need not compute again, or None.

    Classic Spark keeps them on the disks of the executors that made them. It makes a lost partition again, and frees
    them all once nothing refers to them. Spark Connect's cache must be released, and serverless has none.
    """
    spark = frame.sparkSession
    cached: Any = frame
    if (context := spark_context(spark)) is not None:
        cached = frame._jdf.rdd().persist(context._getJavaStorageLevel(StorageLevel.DISK_ONLY))
        frame = DataFrame(spark._jsparkSession.createDataFrame(cached, frame._jdf.schema()), spark)
    elif not runs_to_the_end():
        return None
    else:
        try:
            frame.persist()
        except Exception:
            return None
    vars(frame)[_CACHED] = cached
    at_the_end(lambda: release(frame))
    return frame


def checkpointed(frame: DataFrame) -> DataFrame | None:
    """Compute the rows now, and return them with no history, for a loop in which that would grow too long.

    Spark cannot make them again, so a later job fails if their executor is lost. Serverless refuses, and gets None.
    """
    try:
        return frame.localCheckpoint()
    except Exception as error:
        if not _UNSUPPORTED.search(f"{type(error).__name__}: {error}"):
            raise
        return None


def release(frame: DataFrame) -> None:
    """Free what `reusable` has kept of a DataFrame, if anything."""
    # A server that has gone must not hide the run's own outcome.
    with suppress(Exception):
        vars(frame).pop(_CACHED).unpersist(False)
