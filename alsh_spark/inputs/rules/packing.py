"""Reading the exclusions once, as `PackedPairs` that go to each host beside the index.

Each task packs the pairs that it reads, so nothing is shuffled, and the driver merges the packed blocks. Pairs that do
not fit are left to Spark, which groups them by user (see `inputs.checks.users`).
"""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import suppress

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import BinaryType, IntegralType, StringType

from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.inputs.files.local_parquet import LocalColumns
from alsh_spark.spark.arrow import Batches, in_tables
from alsh_spark.spark.batch_sizes import long_arrow_batches
from alsh_spark.spark.capabilities import collect_arrow, parallelism, result_limit

# Merging this much takes the driver a few seconds. Beyond it, a cluster's shuffle is quicker.
MOST_BYTES = 2**29
_BYTES_PER_PAIR = 4
_PAIRS_PER_BLOCK = 2**21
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
    room = min(MOST_BYTES, spare_bytes // 3)
    if room <= 0 or not all(isinstance(f.dataType, IntegralType | StringType | BinaryType) for f in pairs.schema):
        return None
    if files := LocalColumns.behind(pairs):
        # Spark reads what PyArrow cannot, or names the file that is damaged.
        with suppress(OSError, pa.ArrowException):
            return _merged(_pack_files(files, room, parallelism(pairs.sparkSession)), pairs)
    return _merged(_pack_in_tasks(pairs, min(room, result_limit(pairs.sparkSession) // 2)), pairs)


def _merged(blocks: list[PackedPairs] | None, pairs: DataFrame) -> PackedPairs | None:
    if blocks is None:
        return None
    return PackedPairs.merged(blocks or [PackedPairs.of(to_arrow_schema(pairs.schema).empty_table())])


def _pack_in_tasks(pairs: DataFrame, room: int) -> list[PackedPairs] | None:
    count = pairs.count()
    if count * _BYTES_PER_PAIR > room:
        return None
    bytes_per_pair = room / max(1, count)

    def pack(batches: Batches) -> Batches:
        for block in _blocks(batches, bytes_per_pair):
            payload = None if block is None else pickle.dumps(block)
            yield pa.record_batch([pa.array([payload], pa.binary())], names=["block"])

    with long_arrow_batches(pairs.sparkSession):
        payloads = collect_arrow(pairs.mapInArrow(pack, "block binary"))["block"]
    return None if payloads.null_count else [pickle.loads(payload.as_buffer()) for payload in payloads]


def _pack_files(files: LocalColumns, room: int, cores: int) -> list[PackedPairs] | None:
    count = files.count()
    if count * _BYTES_PER_PAIR > room:
        return None
    blocks = files.read_in_threads(cores, lambda batches: list(_blocks(batches, room / max(1, count))))
    packed = [block for block in blocks if block is not None]
    return packed if len(packed) == len(blocks) else None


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
