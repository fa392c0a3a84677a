"""Bringing the results of many tasks to the driver as one, so that it collects no more for more tasks."""

import itertools
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.collecting import collect_arrow, result_limit
from alsh_spark.spark.reuse import release, reusable
from alsh_spark.spark.transport import blobs
from alsh_spark.spark.transport.shuffle import PAYLOAD_BYTES

RESULTS = "number int, start long, size long, bytes binary"
"""The rows in which a numbered result travels, a chunk at a time."""

_CHUNKS_PER_BATCH = 64
# Up to this many results are merged on the driver, which spares a shuffle.
_FEW_RESULTS = 4
_BYTES_PER_TASK = 2**24


def result_rows(number: int, result: Any) -> Batches:
    """Yield a result as rows of `RESULTS`."""
    chunks = blobs.Blob(result).tables(PAYLOAD_BYTES)
    while tables := list(itertools.islice(chunks, _CHUNKS_PER_BATCH)):
        rows = pa.concat_tables(tables).add_column(0, "number", pa.array(np.full(len(tables), number, np.int32)))
        yield from rows.combine_chunks().to_batches()


def folded(rows: DataFrame, count: int, merge: Callable[[Any, Any], Any]) -> Any:
    """Return the merge, in the order of their numbers, of the `count` results that some rows of `RESULTS` hold."""
    if count > _FEW_RESULTS:
        in_order = rows.repartition(1).sortWithinPartitions("number")
        rows = in_order.mapInArrow(lambda batches: result_rows(0, reduce(merge, _results(batches))), RESULTS)
    return reduce(merge, _results(iter(collect_arrow(rows).sort_by("number").to_batches())))


def fetched(rows: DataFrame, expected_bytes: int) -> Any:
    """Return one large result of a single task.

    It comes in several jobs of many tasks each, since the driver's heap holds a job's rows several times over.
    """
    jobs = 4 * expected_bytes // result_limit(rows.sparkSession) + 1
    if expected_bytes > _BYTES_PER_TASK:
        rows = rows.repartition(expected_bytes // _BYTES_PER_TASK + 1, "start")
        rows = reusable(rows, ending=None) or rows
    whole = blobs.Assembly()
    for number in range(jobs):
        whole.add(collect_arrow(rows.where(f"start div {PAYLOAD_BYTES} % {jobs} = {number}")))
    release(rows)
    return whole.value()


def _results(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    rows = (batch.slice(row, 1) for batch in batches for row in range(len(batch)))
    for _, own in itertools.groupby(rows, key=lambda row: row["number"][0].as_py()):
        whole = blobs.Assembly()
        for row in own:
            whole.add(row)
        yield whole.value()
