"""Bringing a node's data and some of the users into one task, with DataFrame operations alone.

A node's data travels as *parts*: rows of (node, part, payload), where `part` names what the payload holds and the
payload is an Arrow IPC stream. A node's users may be shared among several tasks, called its *slices*, each of which
gets a copy of the parts.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from alsh_spark.core.data.arrays import Array, offsets_of, run_offsets
from alsh_spark.spark.arrow import Batches, from_ipc, take_rows, to_ipc
from alsh_spark.spark.capabilities import can_share_files
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.reuse import with_shuffles_run
from alsh_spark.spark.transport import blobs
from alsh_spark.spark.transport.placement import Placement
from alsh_spark.spark.transport.streaming import map_batches

PARTS = "node int, part string, payload binary"
# Spark 3.5 ends a batch at 10,000 rows whatever their size, and Arrow allows a column 2 GiB.
PAYLOAD_BYTES = 2**17

_UNMOVED = -1
_partition_keys: dict[int, Array] = {}

BLOB = "blob"
"""The name of a part whose payloads are the chunks of one object."""

Parts = dict[str, list[Any]]
"""One node's payloads as tables, by the name of their part. Those of `BLOB` are gathered in one `blobs.Assembly`."""
Piece = tuple[int, bool, pa.RecordBatch]
Task = Callable[[int, Parts, Batches], Batches]
"""Takes a node's number, its parts and the user rows of one slice, and yields the task's rows."""


def to_parts(frame: DataFrame, part: str, nodes_of: Callable[[pa.RecordBatch], Array] | None = None) -> DataFrame:
    """Pack rows into parts, for the node that `nodes_of` gives each row or else for the one in its `node` column."""

    def pack(batches: Batches) -> Batches:
        for batch in batches:
            nodes, payloads = packed(batch, batch["node"].to_numpy() if nodes_of is None else nodes_of(batch))
            yield part_rows(nodes, part, payloads)

    return map_batches(frame, pack, PARTS)


def no_parts(spark: SparkSession) -> DataFrame:
    """Return the parts of nodes that have no data."""
    return spark.createDataFrame([], PARTS)


def packed(rows: pa.RecordBatch | pa.Table, labels: Array, size: int = PAYLOAD_BYTES) -> tuple[Array, list[bytes]]:
    """Pack rows into payloads of about `size` bytes that each have one label. Return those labels and the payloads."""
    if (labels[1:] < labels[:-1]).any():
        order = np.argsort(labels, kind="stable")
        rows = take_rows(rows, order)
        labels = labels[order]
    step = max(1, size * len(rows) // max(1, rows.nbytes))
    starts = np.union1d(run_offsets(labels), np.arange(0, len(rows), step))
    return labels[starts[:-1]], [to_ipc(rows.slice(start, end - start)) for start, end in itertools.pairwise(starts)]


def part_rows(nodes: Array, part: str, payloads: list[bytes]) -> pa.RecordBatch:
    """Return payloads as rows of the schema `PARTS`."""
    columns = [nodes.astype(np.int32), pa.array([part] * len(payloads), pa.string()), pa.array(payloads, pa.binary())]
    return pa.record_batch(columns, names=["node", "part", "payload"])


def bundled(parts: DataFrame, size: int) -> DataFrame:
    """Return the parts as if each `size` nodes were one. `taken_out` tells them apart again."""
    named = F.when(F.col("part") != "", F.concat_ws(" ", F.col("node").cast("string"), "part")).otherwise("")
    return parts.select(F.expr(f"int(node div {size})").alias("node"), named.alias("part"), "payload")


def taken_out(parts: Parts, node: int) -> Parts:
    """Remove one node's parts from those of a bundle, and return them."""
    return {name.partition(" ")[2]: parts.pop(name) for name in list(parts) if name.startswith(f"{node} ")}


def to_every_node(rows: DataFrame, nodes: int, slices: int) -> DataFrame:
    """Address a copy of each row to every node, in the slice that the hash of its first column picks.

    A task's load then does not depend on the buckets that its users fall in, and a retried task gets the same rows.
    """
    slice_number = F.pmod(F.xxhash64(rows.columns[0], F.lit("slice")), F.lit(slices)).cast("int")
    return rows.select(
        "*", F.explode(F.sequence(F.lit(0), F.lit(nodes - 1))).alias("_node"), slice_number.alias("_slice")
    )


def by_node(parts: DataFrame, nodes: int, partitions: int) -> DataFrame | None:
    """Shuffle the parts of node n into partition n % `partitions`, or return None where hosts cannot keep the nodes."""
    spark = parts.sparkSession
    if not (can_share_files(spark) and _has_own_partitions(spark, partitions)):
        return None
    parts = parts.unionByName(_roll(spark, nodes), allowMissingColumns=True)
    return with_shuffles_run(parts.repartition(partitions, _own_partition(spark, F.col("node"), partitions)))


def in_place(parts: DataFrame, task: Task, schema: StructType | str) -> DataFrame:
    """Run `task` once for each node, with no user rows, on the parts that `by_node` has returned."""

    def run(batches: Batches) -> Batches:
        gathered: dict[int, Parts] = defaultdict(lambda: defaultdict(list))
        for batch in batches:
            nodes = batch["node"].to_numpy()
            for start, end in itertools.pairwise(run_offsets(nodes)):
                _unpack(batch["part"][start:end], batch["payload"][start:end], gathered[int(nodes[start])])
        batch = None
        for node in sorted(gathered):
            yield from task(node, gathered.pop(node), iter(()))

    return parts.mapInArrow(run, schema)


def cogroup(
    parts: DataFrame,
    slices: Sequence[int],
    rows: DataFrame | None,
    task: Task,
    schema: StructType | str,
    placement: Placement | None = None,
    partitions: int = 0,
) -> DataFrame:
    """Run `task` once for each slice of each node, on the node's parts and the slice's rows.

    Spark's own cogroup would hold a whole slice in memory, and has no Arrow form in 3.5. Here a sort puts the parts
    first, and the rows then stream past them.

    Args:
        parts: rows of `PARTS`.
        slices: the number of slices of each node.
        rows: user rows, addressed by the columns `_node` and `_slice`.
        task: what to run.
        schema: the schema of the task's rows.
        placement: where the nodes are kept, if they are. A task that finds its node's file gets none of its parts.
        partitions: how many of Spark's tasks share the slices, if that is not one for each.
    """
    spark = parts.sparkSession
    firsts = offsets_of(np.array(slices))
    first, end = (_looked_up(firsts, F.col("node") + step) for step in (0, 1))
    partitions = partitions or sum(slices)
    may_pair = placement is not None and partitions == sum(slices) and placement.pays_for(partitions)
    if placement is not None and not (may_pair and _has_own_partitions(spark, partitions)):
        parts, placement = parts.unionByName(placement.parts.where(F.col("node") < len(slices))), None
    part_columns = (F.lit(False).alias("_is_row"), F.col("part").alias("_part"), F.col("payload").alias("_payload"))
    moving = parts.unionByName(_roll(spark, len(slices)), allowMissingColumns=True)
    routed = moving.select(F.explode(F.when(first < end, F.sequence(first, end - 1))).alias("_task"), *part_columns)
    names = [] if rows is None else [name for name in rows.columns if name not in ("_node", "_slice")]
    if rows is not None:
        address = (_looked_up(firsts, F.col("_node")) + F.col("_slice")).alias("_task")
        routed = routed.unionByName(
            rows.select(*names, address, F.lit(True).alias("_is_row")), allowMissingColumns=True
        )

    files = None if placement is None else placement.files

    def node_of(number: int) -> int:
        return int(np.searchsorted(firsts, number, side="right")) - 1

    def lacks_file(number: int) -> bool:
        return files is not None and node_of(number) < len(files.paths) and files.find(node_of(number)) is None

    def run(batches: Batches) -> Batches:
        unmoved: Parts = defaultdict(list)
        moved = _after_unmoved_parts(_pieces(batches), unmoved, lacks_file)
        for number, pieces in itertools.groupby(moved, key=lambda piece: piece[0]):
            gathered: Parts = unmoved if files else defaultdict(list)
            first = []
            for _, is_row, batch in pieces:
                if is_row:
                    first.append(batch)
                    break
                _unpack(batch["_part"], batch["_payload"], gathered)
            batch = None
            remaining = itertools.chain(first, (piece[2] for piece in pieces))  # noqa: B031
            yield from task(node_of(number), gathered, (piece.select(names) for piece in remaining))

    spread = routed.repartition(partitions, _own_partition(spark, F.col("_task"), partitions))
    # One long sorts fastest. Its low bits fix the rows' order, so that a retried task repeats its
    # multiplies, and with them their rounding, whatever order the shuffle delivers.
    place = F.when(F.col("_is_row"), F.pmod(F.xxhash64(*names[:1] or ["_task"]), F.lit(2**39)) + 1).otherwise(0)
    spread = spread.sortWithinPartitions(F.col("_task").cast("long") * 2**40 + place)
    if placement is not None:
        kept = placement.parts.select(F.lit(_UNMOVED).alias("_task"), *part_columns).unionByName(spread.limit(0), True)
        spread = placement.paired(
            kept.select(spread.columns), np.repeat(np.arange(len(slices)), slices).tolist(), spread
        )
    return map_batches(spread, run, schema)


def _roll(spark: SparkSession, nodes: int) -> DataFrame:
    """Return an empty part for every node, so that one with no items still has its tasks."""
    return spark.range(0, nodes, 1, 1).select(F.col("id").cast("int").alias("node"), F.lit("").alias("part"))


def _after_unmoved_parts(pieces: Iterator[Piece], parts: Parts, lacks_file: Callable[[int], bool]) -> Iterator[Piece]:
    """Gather the parts that come from a `Placement`, and then yield the other pieces.

    Spark puts those parts first, unless it has lost the node's host. The other pieces must then wait in memory.
    """
    waiting = []
    for piece in pieces:
        if piece[0] == _UNMOVED:
            _unpack(piece[2]["_part"], piece[2]["_payload"], parts)
            continue
        waiting.append(piece)
        if len(waiting) == 1 and (parts or not lacks_file(piece[0])):
            break
    yield from itertools.chain(waiting, (piece for piece in pieces if piece[0] != _UNMOVED))


def _pieces(batches: Batches) -> Iterator[Piece]:
    """Cut batches wherever the task or the kind of row changes, and yield (task, whether it is user rows, piece)."""
    for batch in batches:
        labels = batch["_task"].to_numpy() * 2 + batch["_is_row"].to_numpy(zero_copy_only=False)
        for start, end in itertools.pairwise(run_offsets(labels)):
            yield int(labels[start]) // 2, bool(labels[start] % 2), batch.slice(start, end - start)


def _unpack(parts: pa.Array, payloads: pa.Array, gathered: Parts) -> None:
    for part, payload in zip(parts.to_pylist(), payloads, strict=True):
        if part.endswith(BLOB):
            gathered[part] = gathered[part] or [blobs.Assembly()]
            gathered[part][0].add(from_ipc(payload.as_buffer()))
        elif part:
            # A copy: a payload may start at any byte of the batch, and NumPy wants it aligned.
            gathered[part].append(from_ipc(payload.as_py()))


def _own_partition(spark: SparkSession, task: Column, count: int) -> Column:
    """Return a key that `repartition(count, key)` hashes to the partition with the number `task % count`.

    The task numbers themselves would collide, and leave some cores two nodes and others none. Only the balance rests on
    this, since a partition with several tasks runs them in turn.
    """
    return _looked_up(_keys_of_partitions(spark, count), task % count)


def _has_own_partitions(spark: SparkSession, count: int) -> bool:
    return bool((_keys_of_partitions(spark, count) >= 0).all())


def _keys_of_partitions(spark: SparkSession, count: int) -> Array:
    """Return a number that Spark hashes to each partition, or -1 where none was found."""
    if count not in _partition_keys:
        partitions = F.pmod(F.hash(F.col("id").cast("int")), F.lit(count)).alias("partition")
        hashed = collect_arrow(spark.range(0, count * 24, 1, 1).select(partitions))["partition"].to_numpy()
        keys = np.full(count, -1)
        keys[hashed] = np.arange(len(hashed))
        _partition_keys[count] = keys
    return _partition_keys[count]


def _looked_up(values: Array, place: Column) -> Column:
    """Return `values[place]` as a column. One text literal is far quicker to plan than a literal for each value."""
    return F.element_at(F.split(F.lit(",".join(map(str, values))), ",").cast("array<int>"), place + 1)
