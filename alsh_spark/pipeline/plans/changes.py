"""Bringing an update's rows to the nodes of any plan. Nothing is fitted or tuned again.

*Changes* are item rows as the pipeline takes them, with one more column, `is_removed`. No id occurs twice.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array
from alsh_spark.core.methods.cells.probes import Balls
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.routing.router import BY_LENGTH, Router, balls_of
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.pipeline.held import IS_REMOVED, changed_node
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.pipeline.plans.sharded import Sharded, node_by_id
from alsh_spark.pipeline.transform import item_vectors
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.transport import shuffle


def latest(changes: Sequence[DataFrame]) -> DataFrame:
    """Merge changes, which are given with the oldest first. Each id keeps its newest row."""
    if len(changes) == 1:
        return changes[0]
    rows = reduce(
        lambda a, b: a.unionByName(b), (own.withColumn("turn", F.lit(turn)) for turn, own in enumerate(changes))
    )
    newest = rows.groupBy("id").agg(F.max("turn").alias("turn"))
    return rows.join(newest, ["id", "turn"]).drop("turn")


def held_after(held: DataFrame, changes: Sequence[DataFrame]) -> DataFrame:
    """Return what some columns of an index's items are after these changes."""
    if not changes:
        return held
    rows = latest([own.select(*held.columns, IS_REMOVED) for own in changes])
    return held.join(rows.select("id"), "id", "left_anti").unionByName(rows.where(~F.col(IS_REMOVED)).drop(IS_REMOVED))


def with_changes(index: BuiltIndex, changes: DataFrame | pa.Table, count: int, changed_items: int) -> BuiltIndex:
    """Return the index after changes that leave it `count` items. The broadcast plan may get them as a table."""
    nodes, k = index.items.nodes, index.tuning.k
    if isinstance(nodes, Broadcast):
        rows = changes if isinstance(changes, pa.Table) else collect_arrow(changes)
        nodes = replace(nodes, node=changed_node(nodes.node, rows, k))
    else:
        assert isinstance(nodes, Sharded)
        nodes = _on_several_nodes(nodes, changes, index.items.space, k)
    items = replace(index.items, nodes=nodes, count=count, given=None)
    return replace(index, items=items, changed_items=changed_items)


def _on_several_nodes(nodes: Sharded, changes: DataFrame, space: VectorSpace, k: int) -> Sharded:
    """Tell every node the ids, since any may hold the earlier item, and send each new row to one node."""
    blanks = {field.name: F.lit(None).cast(field.dataType) for field in changes.schema if field.name != "id"}
    gone = changes.withColumns(blanks | {IS_REMOVED: F.lit(True)})
    added = changes.where(~F.col(IS_REMOVED))
    router = nodes.router
    if router is None:
        gone, added = (rows.withColumn("node", node_by_id(nodes.count)) for rows in (gone, added))
        own_parts = shuffle.to_parts(added, "")
    else:
        homes_of = router.home_finder()

        def nodes_of(batch: pa.RecordBatch) -> Array:
            return homes_of(item_vectors(pa.Table.from_batches([batch]), space))

        own_parts = shuffle.to_parts(added, "", nodes_of)
    parts = nodes.for_every_node(gone).unionByName(own_parts)
    nodes = nodes.map_with_parts(parts, gone.schema, partial(changed_node, k=k))
    return nodes.stored() if router is None else routed_again(nodes, router)


def routed_again(nodes: Sharded, router: Router) -> Sharded:
    """Return the nodes with a router that knows their new items.

    Cells that are not the nodes' tables are not kept with the items. Each node is then one ball, with no tuned rule.
    """
    nodes, found = nodes.stored_with(partial(_balls, router.split_by))
    cells, wholes = zip(*found, strict=True)
    has_cells = router.are_tables and all(own is not None for own in cells)
    fresh = Router.of(router.split_by, list(cells if has_cells else wholes))
    rule = router.rule if has_cells or router.split_by == BY_LENGTH else None
    return nodes.with_router(replace(router, balls=fresh.balls, starts=fresh.starts, are_tables=has_cells, rule=rule))


def _balls(split_by: str, node: Node) -> tuple[Balls | None, Balls]:
    """Return a node's cells, if those hold all its items, and one ball around the whole node."""
    has_cells = isinstance(node.tables, ItemCells) or not len(node.catalogue.by_norm)
    return balls_of(node, split_by, has_model=True) if has_cells else None, balls_of(node, split_by, has_model=False)
