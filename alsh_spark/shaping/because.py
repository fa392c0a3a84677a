"""The rule `because`: each recommended item gets the user's seen items that are most like it.

Where all items fit a host, their vectors go to each task. Otherwise Spark joins them to the users' items.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, FloatType, StructType

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, run_offsets
from alsh_spark.core.data.bits import Bits, Rows, stored
from alsh_spark.core.data.lookup import to_numbers
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.core.shaping.likeness import most_alike
from alsh_spark.pipeline.lists import numbered
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.pipeline.transform import transform_items
from alsh_spark.spark.arrow import Batches, list_column, vector_column
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.transport.shipping import map_with_value
from alsh_spark.spark.transport.streaming import map_batches

_VECTORS_AT_ONCE = 4096


@dataclass(frozen=True)
class Because:
    """Finds this `count` of seen items for each listed one."""

    count: int
    similarity: str

    def added(self, lists: DataFrame, histories: DataFrame, items: PlacedItems, names: tuple[str, str]) -> DataFrame:
        """Return the lists with the field `because`. `histories` has each user's `id` and its `seen` items."""
        owner, item = names
        rows = lists.select(F.col(owner).alias("id"), F.col(f"recommendations.{item}").alias("listed"))
        seen = F.array_sort(F.array_distinct(F.array_compact("seen"))).alias("seen")
        rows = rows.join(histories.select("id", seen), "id")
        schema = StructType([rows.schema["id"]]).add("because", ArrayType(ArrayType(items.id_type)))
        if isinstance(items.nodes, Broadcast):
            found = map_with_value(_node_of_all(items, items.nodes), rows, self._on_a_node, schema)
        else:
            found = map_batches(_with_vectors(rows, items), self._from_vectors, schema)
        joined = lists.join(found.withColumnRenamed("id", owner), owner, "left")
        pairs = F.zip_with("recommendations", "because", lambda pair, because: pair.withField("because", because))
        return joined.withColumn("recommendations", F.coalesce(pairs, F.array())).select(lists.columns)

    def _on_a_node(self, node: Node, batches: Batches) -> Batches:
        for batch in filter(len, batches):
            listed, seen = (to_numbers(pa.chunked_array([batch[name]]), node.ids) for name in ("listed", "seen"))
            yield self._rows(batch["id"], listed, seen, node.ids, node.moved_vectors)

    def _from_vectors(self, batches: Batches) -> Batches:
        for rows in _whole_users(batches):
            (owner_ids, users), (ids, items) = (numbered(rows[name].combine_chunks()) for name in ("id", "item"))
            is_listed = rows["is_listed"].to_numpy()
            listed, seen = (Ragged.of_pairs(users[own], items[own], len(owner_ids)) for own in (is_listed, ~is_listed))
            vectors = rows["features"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1)
            vectors = vectors[np.unique(items, return_index=True)[1]]
            distinct: Rows = Bits(vectors.astype(np.uint8)) if self.similarity == "hamming" else vectors
            yield self._rows(owner_ids, listed, seen, ids, distinct.__getitem__)

    def _rows(
        self, owner_ids: pa.Array, listed: Ragged, seen: Ragged, ids: pa.Array, vectors_of: Callable[[Array], Matrix]
    ) -> pa.RecordBatch:
        found = most_alike(listed, seen, vectors_of, self.count, self.similarity)
        because = list_column(listed.offsets, list_column(found.offsets, ids.take(found.values)))
        return pa.record_batch([owner_ids, because], names=["id", "because"])


def _node_of_all(items: PlacedItems, plan: Broadcast) -> Node:
    """Return a node with the plain vectors of all items. One that is sold out may still be a reason."""
    if items.given is None or not {"blocked", "weight"} & set(items.given.columns):
        return plan.node
    space = VectorSpace(items.space.dimensions, has_bits=items.space.has_bits)
    return transform_items(0, [collect_arrow(_vectors(items), items.count * 4 * space.row_length)], space)


def _vectors(items: PlacedItems) -> DataFrame:
    if items.given is not None:
        return items.given.select("id", F.col("features").cast("array<float>").alias("features"))

    def rows(node: Node) -> Batches:
        for start in range(0, len(node.ids), _VECTORS_AT_ONCE):
            own = np.arange(start, min(len(node.ids), start + _VECTORS_AT_ONCE))
            values = stored(node.catalogue.vectors)[own] if node.space.has_bits else node.moved_vectors(own)
            vectors = vector_column(np.ascontiguousarray(values, np.float32))
            yield pa.record_batch([node.ids.take(own), vectors], names=["id", "features"])

    return items.nodes.to_dataframe(rows, StructType().add("id", items.id_type).add("features", ArrayType(FloatType())))


def _with_vectors(rows: DataFrame, items: PlacedItems) -> DataFrame:
    """Return a row with the `features` of each listed or seen item. A user's rows are together, and in order."""
    entries = rows.select(
        "id", F.size("listed").alias("length"), F.posexplode(F.concat("listed", F.coalesce("seen", F.array())))
    )
    vectors = _vectors(items).withColumnRenamed("id", "item")
    joined = entries.join(vectors, F.col("col") == F.col("item")).repartition("id").sortWithinPartitions("id", "pos")
    return joined.select("id", "item", "features", (F.col("pos") < F.col("length")).alias("is_listed"))


def _whole_users(batches: Batches) -> Iterator[pa.Table]:
    """Cut a stream in which each user's rows are together only between two users."""
    rest: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        last = run_offsets(numbered(batch["id"])[1])[-2]
        if last:
            yield pa.Table.from_batches([*rest, batch[:last]])
            rest = []
        rest.append(batch[last:])
    if rest:
        yield pa.Table.from_batches(rest)
