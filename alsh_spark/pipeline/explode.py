"""Step 2, explode: items go into (table, bucket) rows, and users get bucket codes.

Under the routed plan, tasks give each item its cells, and its rows go to the nodes that hold those cells. A node keeps
its entries as arrays. `item_bucket_rows` and `query_bucket_rows` show them as rows again, for `Index`.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.routing.packing import Packing
from alsh_spark.core.routing.split import Split
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.pipeline import transform
from alsh_spark.spark.arrow import Batches, take_rows

BUCKET_COLUMNS = ("bucket_0", "bucket_1")
"""The columns with an item's bucket in each table. In a node's rows, a bucket that is on another node is -1."""

_ROWS_AT_ONCE = 2**18


def with_buckets(rows: pa.Table, split: Split, space: VectorSpace) -> pa.Table:
    """Return item rows with their buckets."""
    cells = split.cells_of(transform.item_vectors(rows, space))
    for name, column in zip(BUCKET_COLUMNS, cells.T, strict=False):
        rows = rows.append_column(name, pa.array(column))
    return rows


def explode_items(rows: pa.Table, packing: Packing) -> tuple[pa.Table, Array]:
    """Return a row of each item for each node that holds one of its buckets, and the rising node of each row."""
    cells = buckets_of(rows)
    nodes = packing.nodes_of(cells, rows["id_hash"].to_numpy())
    is_new = np.ones(nodes.shape, bool)
    is_new[:, 1:] = nodes[:, 1:] != nodes[:, :1]
    items, tables = is_new.nonzero()
    by_node = np.argsort(nodes[items, tables], kind="stable")
    items, own_nodes = items[by_node], nodes[items, tables][by_node]
    exploded = take_rows(rows.drop(["id_hash", *BUCKET_COLUMNS[: cells.shape[1]]]), items)
    for name, column in zip(
        BUCKET_COLUMNS, np.where(nodes[items] == own_nodes[:, None], cells[items], -1).T, strict=False
    ):
        exploded = exploded.append_column(name, pa.array(column))
    return exploded, own_nodes


def buckets_of(rows: pa.Table) -> Matrix:
    """Return the (items, tables) buckets of item rows."""
    return np.column_stack([rows[name].to_numpy() for name in BUCKET_COLUMNS if name in rows.column_names])


def build_segment(number: int, tables: list[pa.Table], space: VectorSpace, maps: tuple[Matrix, Matrix] | None) -> Node:
    """Return the node that holds these exploded rows. With a model's Q and P, its cells become its tables.

    The list is emptied on the way, so that the vectors are held only once.
    """
    if maps is None or not sum(map(len, tables)):
        return transform.transform_items(number, tables, space)
    ids = pa.concat_arrays([chunk for rows in tables for chunk in rows["id"].chunks])
    given = np.concatenate([buckets_of(rows) for rows in tables])
    cells = given[pc.sort_indices(ids).to_numpy()]
    is_guest = cells[:, 0] < 0
    node = transform.transform_items(number, tables, space, guests=is_guest if is_guest.any() else None)
    if len(node.catalogue.duplicates.values) == len(node.ids):
        return node
    return replace(node, tables=ItemCells.explode(node.catalogue, cells, maps))


def item_bucket_rows(node: Node) -> Batches:
    """Yield (node, table, bucket, id) for every item in every bucket. Duplicates, which are in none, have table -1."""
    assert node.tables is not None
    buckets = node.tables.buckets
    for start in range(0, len(buckets.members.values), _ROWS_AT_ONCE):
        items = buckets.members.values[start : start + _ROWS_AT_ONCE]
        entries = np.searchsorted(buckets.members.offsets, start + np.arange(len(items)), side="right") - 1
        yield _bucket_rows(node, buckets.tables[entries], buckets.codes[entries], node.ids.take(items))
    if len(apart := node.catalogue.duplicates.values):
        yield _bucket_rows(node, np.full(len(apart), -1), np.zeros(len(apart)), node.ids.take(apart))


def query_bucket_rows(node: Node, batches: Batches) -> Batches:
    """Yield (node, table, bucket, id) for every user in every table."""
    assert node.tables is not None
    for batch in batches:
        for start in range(0, len(batch), 1024):
            users = batch.slice(start, 1024)
            rows, tables, codes = node.tables.query_buckets(transform.queries(pa.Table.from_batches([users]), node))
            yield _bucket_rows(node, tables, codes, users["id"].take(rows))


def _bucket_rows(node: Node, tables: np.ndarray, codes: np.ndarray, ids: pa.Array) -> pa.RecordBatch:
    columns = [np.full(len(ids), node.number, np.int32), tables.astype(np.int32), codes.astype(np.int64), ids]
    return pa.record_batch(columns, names=["node", "table", "bucket", "id"])
