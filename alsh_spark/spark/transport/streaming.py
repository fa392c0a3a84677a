"""Running a task that streams much in and much out, without the two streams blocking each other for good.

The JVM and a Python worker share one TCP connection. Some Linux kernels drop all packets for a socket whose receive
buffer is overfull, acknowledgements included. A worker that is writing then waits for ever, since only its own reading
would make room. So whenever a write lasts long, a thread reads some input ahead.
"""

import gc
import threading
from collections import deque
from collections.abc import Callable
from functools import cache, partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from alsh_spark.spark.arrow import Batches

_STALLED_SECONDS = 3.0
# Linux lets a receive buffer grow to this size.
_BYTES_PER_STALL = 2**25
_MOST_BYTES_AHEAD = 2**27


def map_batches(frame: DataFrame, work: Callable[[Batches], Batches], schema: StructType | str) -> DataFrame:
    """Do `frame.mapInArrow(work, schema)`."""
    return frame.mapInArrow(partial(_in_a_worker, work), schema)


def _in_a_worker(work: Callable[[Batches], Batches], batches: Batches) -> Batches:
    _freeze_once()
    return reading_while_stalled(work, batches)


@cache
def _freeze_once() -> None:
    """Hide the imported libraries from the collection of garbage that follows every task, and outlasts a small one."""
    gc.collect()
    gc.freeze()


def reading_while_stalled(
    work: Callable[[Batches], Batches], batches: Batches, patience: float = _STALLED_SECONDS
) -> Batches:
    """Yield `work(batches)`, and read ahead whenever the caller keeps a result for more than `patience` seconds."""
    given = _Input(batches)
    for result in work(given):
        timer = threading.Timer(patience, given.read_ahead)
        timer.start()
        try:
            yield result
        finally:
            timer.cancel()
            timer.join()


class _Input:
    """Batches of which some may have been read early. An error that was met then is raised in its place."""

    def __init__(self, batches: Batches) -> None:
        self._batches = batches
        self._ahead: deque[pa.RecordBatch] = deque()
        self._error: Exception | None = None

    def __iter__(self) -> "_Input":
        return self

    def __next__(self) -> pa.RecordBatch:
        if self._ahead:
            return self._ahead.popleft()
        if self._error is not None:
            raise self._error
        return next(self._batches)

    def read_ahead(self) -> None:
        room = min(_BYTES_PER_STALL, _MOST_BYTES_AHEAD - sum(batch.nbytes for batch in self._ahead))
        try:
            while room > 0 and self._error is None:
                self._ahead.append(next(self._batches))
                room -= self._ahead[-1].nbytes
        except Exception as error:
            self._error = error
