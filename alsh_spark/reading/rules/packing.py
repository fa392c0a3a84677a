"""Reading the exclusions once, as `PackedPairs` that go to each host beside the index.

Each task packs the pairs that it reads, so nothing is shuffled, and the driver merges the packed blocks. Pairs that do
not fit are left to Spark, which groups them by user (see `reading.checks.users`).
"""

import pickle
from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import BinaryType, IntegralType, StringType

from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.spark.arrow import Batches, in_tables
from alsh_spark.spark.batch_sizes import with_unweighed_batches
from alsh_spark.spark.collecting import collect_arrow, result_limit

# Merging this much takes the driver a few seconds. Beyond it, a cluster's shuffle is quicker.
MOST_BYTES = 2**29
_BYTES_PER_PAIR = 4
_PAIRS_PER_BATCH, _PAIRS_PER_BLOCK = 2**17, 2**21
# A block travels as one row, and a message of Spark Connect holds 128 MiB.
_MOST_BLOCK_BYTES = 2**26
# A task may exceed its share of the room by this much, which matters if it has only a few pairs.
_TASK_ALLOWANCE = 2**12


def pack_pairs(pairs: DataFrame, spare_bytes: int) -> PackedPairs | None:
    """Return all pairs packed, or None if they do not fit or their ids are fractional numbers.

    Args:
        pairs: rows of `user` and `item`.
        spare_bytes: the room that the driver and each host have for them. Merging needs two copies more.
    """
    room = min(MOST_BYTES, spare_bytes // 3, result_limit(pairs.sparkSession) // 2)
    if room <= 0 or not all(isinstance(f.dataType, IntegralType | StringType | BinaryType) for f in pairs.schema):
        return None
    count = pairs.count()
    if count * _BYTES_PER_PAIR > room:
        return None

    def pack(batches: Batches) -> Batches:
        for block in _blocks(batches, room / max(1, count)):
            payload = None if block is None else pickle.dumps(block)
            yield pa.record_batch([pa.array([payload], pa.binary())], names=["block"])

    payloads = collect_arrow(with_unweighed_batches(pairs, _PAIRS_PER_BATCH).mapInArrow(pack, "block binary"))["block"]
    if payloads.null_count:
        return None
    blocks = [pickle.loads(payload.as_buffer()) for payload in payloads]
    return PackedPairs.merged(blocks or [PackedPairs.of(to_arrow_schema(pairs.schema).empty_table())])


def _blocks(batches: Iterable[pa.RecordBatch], bytes_per_pair: float) -> Iterator[PackedPairs | None]:
    """Pack pairs a block at a time. End with None if their ids take more than these pairs' share of the room."""
    room = float(_TASK_ALLOWANCE)
    for pairs in in_tables(batches, len, _PAIRS_PER_BLOCK):
        block = PackedPairs.of(pairs)
        room += bytes_per_pair * len(pairs) - block.size
        if room < 0 or block.size > _MOST_BLOCK_BYTES:
            yield None
            return
        yield block
