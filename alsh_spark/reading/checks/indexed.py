"""Items that come beside an index only lend their other columns. A run stops where their vectors were meant too."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, NumericType

from alsh_spark.core.data.bits import unpacked
from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.search.node import Node
from alsh_spark.journal import Journal
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.columns import ids
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.reading.columns.roles import Side
from alsh_spark.spark.collecting import collect_arrow

_COMPARED_ITEMS = 200
# Two vectors differ if they are further apart than this share of their length. Saving as float16 moves one less.
_ROUNDING = 2e-3
_WAY_OUT = "Only the index is searched. Build it again, or pass these rows as item_details."


def check_for_other_vectors(
    journal: Journal,
    items: DataFrame,
    side: Side,
    indexed: PlacedItems,
    allow: DataFrame | None,
    deny: DataFrame | None,
) -> None:
    """Stop the run if `items` has vectors that the index lacks. Those that this query rules out do not count."""
    given = Columns(items, side.name)
    features = side.find_features(given.names)
    if not features or not side.find_id(given.names):
        return
    path, kind = given.find(features[0])
    is_array = isinstance(kind, ArrayType) and isinstance(kind.elementType, NumericType)
    if len(features) == 1 and not is_array and features[0][-1:].isdigit():
        # One column such as tag1 is no vector.
        return
    held = indexed.held_ids()
    rows = given.frame.select(given.ids(side.id(given.names)).alias("id"), F.col(path).alias("features")).dropna()
    rows = ids.cast_ids(rows, "id", side.name, held, "the index")
    new = rows.join(held, "id", "left_anti")
    new = new if allow is None else new.join(allow, "id", "left_semi")
    new = new if deny is None else new.join(deny, "id", "left_anti")
    count, example = new.agg(F.count("*"), F.min("id")).collect()[0]
    if count:
        journal.stop(
            "stale-index",
            f"items: {count:,} have vectors that the index lacks, such as {json_id(example)!r}. {_WAY_OUT}",
        )
    elif is_array and (changed := _changed_ids(rows, indexed)):
        journal.stop(
            "stale-index",
            f"items: some have other vectors than in the index, such as {json_id(changed[0])!r}. {_WAY_OUT}",
        )


def _changed_ids(rows: DataFrame, indexed: PlacedItems) -> list[object]:
    """Return the ids, among a sample of the rows, whose vectors are not those that the nodes hold."""
    whole = rows.withColumn("features", F.col("features").cast("array<double>")).where(F.size("features") > 0)
    sample = collect_arrow(whole.orderBy(F.xxhash64("id")).limit(_COMPARED_ITEMS))

    def changed_on(node: Node) -> list[object]:
        changed = []
        for id_, place, values in zip(sample["id"], places_in(sample["id"], node.ids), sample["features"], strict=True):
            if place.is_valid and _differs(values, place.as_py(), node):
                changed.append(id_.as_py())
        return changed

    return [id_ for changed in indexed.nodes.collect(changed_on) for id_ in changed]


def _differs(values: pa.ListScalar, number: int, node: Node) -> bool:
    vector = values.values.to_numpy(zero_copy_only=False)
    if len(vector) != node.space.row_length:
        return True
    vector = unpacked(np.nan_to_num(vector) % 256) if node.space.has_bits else vector
    return bool(node.differ(node.space.moved(vector[None]), np.array([number]), _ROUNDING)[0])
