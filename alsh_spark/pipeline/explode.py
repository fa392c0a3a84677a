"""Step 2, explode: items into the (table, bucket) rows of their node, and users into bucket codes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.arrays import Lists
from alsh_spark.core.catalogue import Catalogue
from alsh_spark.core.methods.base import Tables
from alsh_spark.pipeline import transform
from alsh_spark.pipeline.actions import Batches
from alsh_spark.pipeline.node import Node, Space

_ROWS_AT_ONCE = 2**18


def gather_node(number: int, rows: pa.Table, space: Space) -> Node:
    """A node of these item rows, which may come in any order."""
    if rows["id"].null_count or pc.count_distinct(rows["id"]).as_py() < len(rows):
        raise transform.changed(space.items_name, "an id is now null or repeated")
    order = pc.sort_indices(rows["id"]).to_numpy().astype(np.int64)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    vectors = transform.item_vectors(rows, space, places)
    names: pa.Array | None = None
    memberships: Lists | None = None
    if space.has_groups:
        groups = rows["groups"].take(order)
        names = pc.unique(pc.list_flatten(groups)).drop_null().sort()
        memberships = transform.numbered(groups, names)
    return Node(number, space, rows["id"].take(order).combine_chunks(), Catalogue.of(vectors, memberships), names)


def explode_items(node: Node, build: Callable[[Catalogue, float], Tables], effort: float) -> Node:
    """The node with its items in their buckets."""
    return replace(node, tables=build(node.catalogue, effort))


def item_bucket_rows(node: Node) -> Batches:
    """(node, table, bucket, id) for every item in every bucket."""
    assert node.tables is not None
    buckets = node.tables.buckets
    for start in range(0, len(buckets.members.values), _ROWS_AT_ONCE):
        items = buckets.members.values[start : start + _ROWS_AT_ONCE]
        entries = np.searchsorted(buckets.members.offsets, start + np.arange(len(items)), side="right") - 1
        yield _bucket_rows(node, buckets.tables[entries], buckets.codes[entries], node.ids.take(items))


def query_bucket_rows(node: Node, batches: Batches) -> Batches:
    """(node, table, bucket, id) for every user in every table."""
    assert node.tables is not None
    for batch in batches:
        for start in range(0, len(batch), 1024):
            users = batch.slice(start, 1024)
            rows, tables, codes = node.tables.query_buckets(transform.queries(pa.Table.from_batches([users]), node))
            yield _bucket_rows(node, tables, codes, users["id"].take(rows))


def _bucket_rows(node: Node, tables: np.ndarray, codes: np.ndarray, ids: pa.Array) -> pa.RecordBatch:
    columns = [np.full(len(ids), node.number, np.int32), tables.astype(np.int32), codes.astype(np.int64), ids]
    return pa.record_batch(columns, names=["node", "table", "bucket", "id"])
