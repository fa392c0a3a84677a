"""Allotting bids in tasks. A task takes the bids of one *market*, which is a random share of the users.

Under a cap, each market has its share of each item's room.
"""

import math
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from alsh_spark.core.shaping.shape import Shape
from alsh_spark.pipeline.allot import OUTCOME, allot
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.reading.arrow_tables import pinned
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.tasks import most_cores, task_count
from alsh_spark.spark.transport import shuffle

_PAIRS_PER_MARKET = 2**23


@dataclass(frozen=True)
class Markets:
    """Makes one list for each user of all that it has bid for."""

    spec: ListSpec
    shape: Shape
    users: int
    capacities: DataFrame | None = None
    """The `id` and the `cap` of the items that have one of their own."""

    def allotted(self, bids: DataFrame, number: int = 0) -> DataFrame:
        """Return the lists in the round with this number. A bid that is not `is_new` is a list of an earlier round."""
        spec, spark, has_cap = self.spec, bids.sparkSession, self.shape.cap is not None
        schema = StructType([*bids.drop("is_new").schema, *OUTCOME])
        markets = math.ceil(self.users * (spec.k + self.shape.pool) * spec.pair_weight / _PAIRS_PER_MARKET)
        # Under a cap the markets decide the result, which must not depend on the cluster.
        markets = max(markets, 1 if has_cap else task_count(self.users, 0, most_cores(spark)))
        is_shared = has_cap and markets > 1
        bids = pinned(bids) if is_shared else bids
        bids = bids.withColumn("_node", F.pmod(F.xxhash64(spec.names[0], F.lit("market")), F.lit(markets)).cast("int"))
        whole = None if self.capacities is None else self.capacities.selectExpr("id", "0 as node", "cap as room")
        rooms = self._shares(bids, number) if is_shared else whole
        parts = shuffle.no_parts(spark) if rooms is None else shuffle.to_parts(rooms, "shares")

        def market(_: int, own: shuffle.Parts, batches: Batches) -> Batches:
            if held := list(batches):
                shares = pa.concat_tables(own["shares"]) if own["shares"] else None
                yield allot(pa.Table.from_batches(held), spec, shares)

        return shuffle.cogroup(parts, [1] * markets, bids.withColumn("_slice", F.lit(0)), market, schema)

    def after(self, lists: DataFrame, users: int) -> "Markets":
        """Return the markets of this many other `users`, who get only the room that some final lists have left."""
        if self.shape.cap is None:
            return replace(self, users=users)
        held = lists.select(F.explode(f"recommendations.{self.spec.names[1]}").alias("id")).groupBy("id").count()
        left = self.with_caps(held, "full").selectExpr("id", "cap - coalesce(count, 0) as cap")
        return replace(self, users=users, capacities=pinned(left))

    def with_caps(self, rows: DataFrame, how: str) -> DataFrame:
        """Add each item's `cap` to rows that have its `id`."""
        if self.capacities is None:
            return rows.withColumn("cap", F.lit(self.shape.cap))
        return rows.join(self.capacities, "id", how).withColumn("cap", F.coalesce("cap", F.lit(self.shape.cap)))

    def _shares(self, bids: DataFrame, number: int) -> DataFrame:
        """Return each item's room in each market: what the market holds, and a share of the rest by its new bids."""
        pairs = bids.select(F.explode(f"recommendations.{self.spec.names[1]}").alias("id"), "is_new", "_node")
        counts = pairs.groupBy("id", F.col("_node").alias("node")).agg(
            F.count_if(~F.col("is_new")).alias("held"), F.count_if("is_new").alias("asked")
        )
        of_the_item = Window.partitionBy("id")
        in_turn = of_the_item.orderBy(F.xxhash64("id", "node", F.lit(number)), "node")
        counts = self.with_caps(counts, "left").select(
            "*",
            (F.col("cap") - F.sum("held").over(of_the_item)).alias("free"),
            F.greatest(F.sum("asked").over(of_the_item), F.lit(1)).alias("all_asked"),
            F.sum("asked").over(in_turn).alias("so_far"),
        )
        room = "held + (free * so_far) div all_asked - (free * (so_far - asked)) div all_asked"
        return counts.selectExpr("id", "node", f"{room} as room")
