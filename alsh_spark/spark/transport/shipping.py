"""Sending one object from the driver to every task, by the best means that the session has.

Classic Spark broadcasts it, and a large one becomes a file that each host maps. Spark Connect has no broadcast
variables, so a small object travels in the closure and a large one as DataFrame rows.
"""

import os
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from alsh_spark.errors import SettingsError
from alsh_spark.spark.arrow import Batches, to_ipc
from alsh_spark.spark.capabilities import can_read_setting, can_share_files, is_local, parallelism, spark_context
from alsh_spark.spark.transport import blobs, host_files, shuffle
from alsh_spark.spark.transport.streaming import map_batches

# A closure travels in Spark Connect's plan, whose limit is 128 MiB.
CLOSURE_BYTES = 48 * 2**20
# Below this, a copy for each worker costs less than a file.
SHARED_BYTES = 16 * 2**20

# The driver's files of each broadcast made here, and a weak reference to the broadcast in the JVM.
_files: dict[str, Any] = {}


@dataclass(frozen=True)
class Parcel:
    """An object for the tasks of any number of stages. Classic Spark is sent it only once."""

    spark: SparkSession
    value: Any

    def map(
        self, frame: DataFrame, work: Callable[[Any, Batches], Batches], schema: StructType | str, tasks: int = 0
    ) -> DataFrame:
        """Do `frame.mapInArrow`, with the object as the first argument of `work`, which must not change it.

        An object that travels as rows is joined to the frame in this many `tasks`, or else in one for each core.
        """
        if spark_context(self.spark) is not None:
            load = self._loader
            return map_batches(frame, lambda batches: work(load(), batches), schema)
        blob = blobs.Blob(self.value)
        if blob.size <= CLOSURE_BYTES:
            (whole,) = blob.chunks(blob.size)
            return map_batches(frame, lambda batches: work(blobs.from_bytes(whole), batches), schema)

        def task(_: int, parts: shuffle.Parts, batches: Batches) -> Batches:
            return work(parts.pop(shuffle.BLOB)[0].value(), batches)

        rows = [(0, shuffle.BLOB, to_ipc(table)) for table in blob.tables(shuffle.PAYLOAD_BYTES)]
        slices = tasks or parallelism(self.spark)
        parts = self.spark.createDataFrame(rows, shuffle.PARTS)
        return shuffle.cogroup(parts, [slices], shuffle.to_every_node(frame, 1, slices), task, schema)

    @cached_property
    def _loader(self) -> Callable[[], Any]:
        return _broadcast_loader(self.spark, self.value)


def map_with_value(
    value: Any, frame: DataFrame, work: Callable[[Any, Batches], Batches], schema: StructType | str
) -> DataFrame:
    """Do `Parcel.map` with an object that only this stage needs."""
    return Parcel(frame.sparkSession, value).map(frame, work, schema)


def to_dataframe_in_task(
    spark: SparkSession, value: Any, work: Callable[[Any], Batches], schema: StructType
) -> DataFrame:
    """Return the rows that `work` makes of `value`, in a single task."""

    def once(shipped: Any, batches: Batches) -> Batches:
        # A large value also reaches tasks that have no row.
        if sum(map(len, batches)):
            yield from work(shipped)

    return map_with_value(value, spark.range(0, 1, 1, 1), once, schema)


def loader(spark: SparkSession, value: Any) -> Callable[[], Any]:
    """Return a function that gives any UDF an object, with no Spark job. Over Connect, a large one is an artifact."""
    if spark_context(spark) is not None:
        return _broadcast_loader(spark, value)
    blob = blobs.Blob(value)
    if blob.size <= CLOSURE_BYTES:
        (whole,) = blob.chunks(blob.size)
        return lambda: blobs.from_bytes(whole)
    if not can_read_setting(spark, "spark.driver.memory"):
        raise SettingsError(
            f"serverless lets a function carry at most {CLOSURE_BYTES // 2**20} MB, and this index has "
            f"{blob.size // 2**20:,}. Use index.recommend, in foreachBatch for a stream."
        )
    name = f"alsh-{uuid.uuid4().hex}.blob"
    with tempfile.TemporaryDirectory() as folder:
        host_files.write(Path(folder, name), blob.views)
        spark.addArtifact(str(Path(folder, name)), file=True)

    def load() -> Any:
        from pyspark import SparkFiles

        return blobs.from_bytes(host_files.mapped(Path(SparkFiles.get(name))))

    return load


def _broadcast_loader(spark: SparkSession, value: Any) -> Callable[[], Any]:
    """Broadcast an object, and return the function that a task calls to get it."""
    context = spark_context(spark)
    _remove_unused_files()
    blob = blobs.Blob(value)
    if blob.size < SHARED_BYTES or not can_share_files(spark):
        whole = _broadcast(context, next(blob.chunks(blob.size)))
        return lambda: blobs.from_bytes(whole.value)
    if is_local(spark):
        path = Path(context._temp_dir, f"{uuid.uuid4().hex}.blob")
        host_files.write(path, blob.views)
        where = _broadcast(context, path, str(path))
        return lambda: blobs.from_bytes(host_files.mapped(where.value))
    file = host_files.HostFile([_broadcast(context, chunk) for chunk in blob.chunks(host_files.CHUNK_BYTES)])
    return lambda: blobs.from_bytes(host_files.map_file(file))


def _broadcast(context: Any, value: Any, *own_files: str) -> Any:
    shared = context.broadcast(value)
    with suppress(AttributeError):
        reference = context._jvm.java.lang.ref.WeakReference(shared._jbroadcast)
        _files.update(dict.fromkeys((shared._path, *own_files), reference))
    return shared


def _remove_unused_files() -> None:
    """Delete the driver's files of broadcasts that the JVM has collected.

    A lazy DataFrame may need a broadcast at any later time, so none is destroyed here. Spark frees the blocks of a
    collected one, but would keep its files until the session ends.
    """
    for path, reference in list(_files.items()):
        with suppress(Exception):
            if reference.get() is None:
                del _files[path]
                os.unlink(path)
