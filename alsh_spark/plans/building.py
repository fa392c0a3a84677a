"""Building the nodes of the routed plan in tasks. No item passes through the driver.

One task fits the split to a sample. All tasks then give the items their cells, and count them. The counts pack the
cells into even nodes, and one shuffle by node turns the exploded rows into each node's segment.
"""

import itertools
from dataclasses import replace
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.methods.cells.fitting import sample_sizes
from alsh_spark.core.methods.cells.probes import Balls
from alsh_spark.core.methods.learned import takes_cells
from alsh_spark.core.routing.packing import Packing
from alsh_spark.core.routing.router import Router, balls_of
from alsh_spark.core.routing.split import Job, Split
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.pipeline.explode import buckets_of, build_segment, explode_items, with_buckets
from alsh_spark.pipeline.transform import item_vectors
from alsh_spark.plans.routed import Routed
from alsh_spark.plans.sample import HASH_RANGE
from alsh_spark.spark.arrow import Batches, from_ipc
from alsh_spark.spark.capabilities import collect_arrow
from alsh_spark.spark.failures import input_changed
from alsh_spark.spark.reuse import release, reusable
from alsh_spark.spark.transport import shuffle
from alsh_spark.spark.transport.folding import RESULTS, folded, result_rows
from alsh_spark.spark.transport.streaming import map_batches

_ASSIGNED = "payload binary, counts array<long>"
_BYTES_AT_ONCE_PER_NODE = 2**18
_MOST_BYTES_AT_ONCE = 2**25


def usable_rows(items: DataFrame) -> DataFrame:
    """Return the item rows that no list blocks."""
    return items.where(_is_usable(items)).drop("blocked", "valid")


def _is_usable(items: DataFrame) -> Column:
    return ~F.col("blocked") if "blocked" in items.columns else F.lit(True)


def build_routed(flagged: DataFrame, space: VectorSpace, fitting: Matrix, job: Job) -> Routed | None:
    """Return item rows as routed nodes, or None unless all are `valid`. `fitting` has the vectors of some users."""
    split = _fitted_split(flagged, space, fitting, job)
    if split is None:
        return None
    items = usable_rows(flagged)
    assigned = _assigned(items, space, split)
    packing = Packing.of(_counts(assigned, split), split.nodes)

    at_once = min(_MOST_BYTES_AT_ONCE, _BYTES_AT_ONCE_PER_NODE * split.nodes) // shuffle.PAYLOAD_BYTES

    def exploded(batches: Batches) -> Batches:
        payloads = (payload.as_py() for batch in batches for payload in batch["payload"])
        while tables := list(map(from_ipc, itertools.islice(payloads, at_once))):
            rows, nodes = explode_items(pa.concat_tables(tables), packing)
            nodes, packed = shuffle.packed(rows, nodes)
            yield shuffle.part_rows(nodes, "items", packed)

    maps = None if split.model is None else (split.model.user_map, split.model.item_map)
    empty = to_arrow_schema(items.schema).empty_table()
    parts = map_batches(assigned.where(F.col("payload").isNotNull()).select("payload"), exploded, shuffle.PARTS)
    nodes = Routed(
        split.nodes,
        parts,
        lambda number, own: build_segment(number, own.pop("items", [empty]), space, maps),
        space=space,
    )
    nodes, found = nodes.stored_with(partial(_summary, split.by, maps is not None), lambda: release(assigned))
    balls, counts = zip(*found, strict=True)
    if sum(counts) != job.items:
        raise input_changed(space.items_name, "it now has another number of rows")
    router = Router.of(split.by, list(balls))
    if maps is not None:
        router = replace(router, user_map=maps[0], item_map=maps[1], are_tables=takes_cells(job.settings))
    return nodes.with_router(router)


def _fitted_split(items: DataFrame, space: VectorSpace, fitting: Matrix, job: Job) -> Split | None:
    """Fit the split in one task, to the items whose ids hash lowest. It reads them in the order of that hash.

    Invalid items come to that task too, and before all others.
    """
    first_size, more_size = sample_sizes(job.items, space.width, job.cells)

    def fit(batches: Batches) -> Batches:
        head = list(itertools.islice(filter(len, batches), 1))
        if head and not head[0]["valid"][0].as_py():
            yield from result_rows(0, None)
            return
        parts = (item_vectors(pa.Table.from_batches([batch]), space) for batch in itertools.chain(head, batches))
        held = [np.zeros((0, space.width), np.float32)]
        while sum(map(len, held)) < first_size and (part := next(parts, None)) is not None:
            held.append(part)
        first, rest = np.split(np.concatenate(held), [first_size])
        del held
        if not len(first):
            raise input_changed(space.items_name, "it now has no rows")
        yield from result_rows(0, Split.fit(first, itertools.chain([rest], parts), fitting, job))

    id_hash = F.pmod(F.xxhash64("id", F.lit(job.settings.seed)), F.lit(HASH_RANGE))
    limit = HASH_RANGE * (first_size + more_size * bool(len(fitting))) // job.items
    drawn = items.where((_is_usable(items) & (id_hash < limit)) | ~F.col("valid"))
    drawn = drawn.withColumn("features", F.when(F.col("valid"), F.col("features")))
    return folded(drawn.repartition(1).sortWithinPartitions("valid", id_hash, "id").mapInArrow(fit, RESULTS), 1, add)


def _assigned(items: DataFrame, space: VectorSpace, split: Split) -> DataFrame:
    """Return the items with their cells, packed as payloads, and each task's count of the items in each cell.

    Spark keeps them where it can, so that the items are read and assigned only once.
    """

    def assign(batches: Batches) -> Batches:
        counts = np.zeros(split.cell_count, np.int64)
        for batch in batches:
            rows = with_buckets(pa.Table.from_batches([batch]), split, space)
            counts += np.bincount(buckets_of(rows).ravel(), minlength=len(counts))
            payloads = shuffle.packed(rows, np.zeros(len(rows), np.int32))[1]
            yield _assigned_rows(payloads, [None] * len(payloads))
        yield _assigned_rows([None], [counts])

    rows = map_batches(items.withColumn("id_hash", F.xxhash64("id")), assign, _ASSIGNED)
    return reusable(rows) or rows


def _assigned_rows(payloads: list[Any], counts: list[Any]) -> pa.RecordBatch:
    columns = [pa.array(payloads, pa.binary()), pa.array(counts, pa.list_(pa.int64()))]
    return pa.record_batch(columns, names=["payload", "counts"])


def _counts(assigned: DataFrame, split: Split) -> Array:
    """Return the exact number of items in each cell."""
    totals = collect_arrow(assigned.select(F.posexplode("counts")).groupBy("pos").agg(F.sum("col").alias("items")))
    return np.bincount(totals["pos"].to_numpy(), totals["items"].to_numpy(), split.cell_count)


def _summary(split_by: str, has_model: bool, node: Node) -> tuple[Balls, int]:
    return balls_of(node, split_by, has_model), len(node.catalogue.residents())
