"""A catalogue on the nodes of some plan: before its items are exploded into buckets, and after."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import DataType, LongType, StructField, StructType

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.plans.base import Plan, Tuning
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.choice import PlanChoice
from alsh_spark.spark.arrow import Batches, record_batch
from alsh_spark.spark.transport.shipping import to_dataframe_in_task


@dataclass(frozen=True)
class PlacedItems:
    """The items of one catalogue, on their nodes."""

    nodes: Plan
    space: VectorSpace
    count: int
    ids: DataFrame
    """The `id` column of the input that the items came from."""
    id_type: DataType
    """The Spark type of the ids. It is kept here, since a declarative pipeline cannot ask `ids` for it."""
    reason: str
    """Why this plan was chosen, for the report."""
    has_barred: bool = False
    """Whether the nodes still hold items that one query has ruled out. `count` leaves those out."""
    given: DataFrame | None = None
    """The checked rows that the nodes were made of, in the run that made them. Later the input may have changed."""
    awaited: PlanChoice | None = None
    """The plan that these nodes have yet to become, if they are so far only split by their ids."""
    rows: DataFrame | None = None
    """With `awaited`, the rows that routed nodes are to be built from. Their column `valid` has yet to be read."""

    def held_ids(self, with_categories: bool = False) -> DataFrame:
        """Return the `id` of each item on the nodes, even if the input has changed or gone since."""
        schema = StructType([*self.ids.schema, *[StructField("category", LongType())] * with_categories])

        def rows(node: Node) -> Batches:
            quota = node.catalogue.quota
            yield record_batch(
                [node.ids, *([quota.categories] if quota is not None and with_categories else [])], schema
            )

        if isinstance(self.nodes, Broadcast):
            # The vectors need not travel.
            return to_dataframe_in_task(self.nodes.spark, list(rows(self.nodes.node)), iter, schema)
        return self.nodes.to_dataframe(rows, schema)

    def unrouted(self) -> "PlacedItems":
        """Return the same items under a plan in which every user visits every node."""
        awaited = self.awaited if self.awaited and self.awaited.is_built_in_a_task else None
        return replace(self, nodes=self.nodes.unrouted(), awaited=awaited)

    def restricted(self, allow: DataFrame | None, deny: DataFrame | None) -> "PlacedItems":
        """Return the items with those barred that an allow list and a deny list of `id` rule out. Tables are kept."""
        if allow is None and deny is None:
            return self
        nodes = self.nodes
        if allow is not None:
            nodes = nodes.map_with_table(allow, partial(_with_barred, bar_listed=False))
        if deny is not None:
            nodes = nodes.map_with_table(deny, partial(_with_barred, bar_listed=True))
        return replace(
            self, nodes=nodes, count=nodes.fold(lambda node: len(node.catalogue.unbarred()), add), has_barred=True
        )

    def compacted(self) -> "PlacedItems":
        """Return the items without those that are barred, ready to be tuned again. A model's cells stay as they are."""
        if not self.has_barred or (self.nodes.router is not None and self.nodes.router.are_tables):
            return self
        return replace(self, nodes=self.nodes.map(lambda node: node.subset(np.arange(len(node.ids)))), has_barred=False)


def _with_barred(node: Node, ids: pa.Table, bar_listed: bool) -> Node:
    is_listed = np.zeros(len(node.ids), bool)
    is_listed[places_in(ids["id"], node.ids).drop_null().to_numpy()] = True
    barred = is_listed == bar_listed
    if node.catalogue.barred is not None:
        barred |= node.catalogue.barred
    return replace(node, catalogue=replace(node.catalogue, barred=barred))


@dataclass(frozen=True)
class BuiltIndex:
    """Items in their buckets, with the settings that they were built with and what they were tuned for."""

    items: PlacedItems
    tuning: Tuning
    settings: Settings
    changed_items: int = 0
    """How many items updates have added, replaced or removed since the build."""
    id_lists: Mapping[str, pa.Array] = field(default_factory=dict)
    """The build's `allow` and `deny`, if it had them. They hold for the items of every update too."""
    flaw: str | None = None
    """Why its lists may be wrong, if that is known."""

    def list_spec(
        self, names: tuple[str, str], owner_type: DataType, shape: Shape, min_score: float | None
    ) -> ListSpec:
        """Return the lists that a search of this index makes. If it was tuned for longer ones, they are cut later."""
        space = self.items.space
        return ListSpec(
            k=self.tuning.k,
            names=names,
            id_types=(owner_type, self.items.id_type),
            heavy_history=self.tuning.heavy_history,
            min_score=min_score,
            quota=space.quota,
            is_cosine=space.gives_cosines,
            shape=shape,
            dimensions=space.dimensions,
        )

    def vouches_for(self, settings: Settings, depth: int) -> bool:
        """Return whether the build's tuning covers a search to this depth, with no audit of its own.

        Updated items, and other limits of the score, may put the answers where that tuning saw none.
        """
        limits, built_with = ((own.min_score, own.max_score) for own in (settings, self.settings))
        is_as_built = not self.changed_items and limits == built_with
        return depth <= self.tuning.k and (is_as_built or settings.fixed_effort is not None)
