"""Step 1, transform: from Arrow rows to the vectors that are hashed and scored.

Cosines, weights and biases become plain inner products here: an item is [weight x; bias] and a user is [q; 1]. Each
method then applies its own P and Q to those vectors (see `core.methods`).

Rows of either side have the columns `id` and `features`, and may have `weight`, `bias` and `groups`. Items may have a
`category` for a quota, and a column for each term of `where`. Users may have the columns that `rules.py` lists. On its
way to a second node a user also has `reached`, which is its k-th score so far, `is_exact`, and perhaps `cells` to scan.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.config.settings import MAX_VALUE
from alsh_spark.core.data.arrays import Array, Matrix, Ragged, is_bounded, reorder_rows, unit_rows
from alsh_spark.core.data.bits import USER_ENTRY, Bits, unpacked
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.lookup import as_ragged, list_lengths, places_in, to_numbers
from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.quotas import Quota
from alsh_spark.core.data.terms import item_column
from alsh_spark.core.search.costs import batch_users
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.errors import InputError
from alsh_spark.pipeline.rules import HISTORY_LISTS, history_of, with_filters, with_thresholds
from alsh_spark.pipeline.validity import faults_of
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.failures import input_changed

_ITEM_LISTS = (*HISTORY_LISTS, "candidates")
_SEEN_PER_BATCH = 3_000_000
# A value that has passed the checks may have been rounded up since.
_LARGEST_VALUE = 1.01 * MAX_VALUE


@dataclass(frozen=True)
class UserBatch:
    """A batch of users, as a node searches for them."""

    rows: pa.Table
    queries: Queries
    offsets: Array | None
    """(users,) the part of each user's scores that does not depend on the item."""


def transform_items(number: int, tables: list[pa.Table], space: VectorSpace, duplicated: Array | None = None) -> Node:
    """Return a node that holds these item rows, which may come in any order. It has no tables yet.

    The list is emptied on the way, so that the vectors are held only once. `duplicated` is as for
    `Catalogue.of`, in the order of the ids.
    """
    rows = pa.concat_tables([without_features(table) for table in tables])
    order = pc.sort_indices(rows["id"]).to_numpy().astype(np.int64)
    ids = rows["id"].take(order).combine_chunks()
    if ids.null_count or pc.any(pc.equal(ids[1:], ids[:-1])).as_py():
        raise input_changed(space.items_name, "an id is now null or repeated")
    columns, kind = (space.row_length, np.uint8) if space.has_bits else (space.width, np.float32)
    vectors: Matrix = np.empty((len(rows), columns), kind)
    remainders = np.empty((len(rows), space.dimensions), np.float32) if space.distance_unit else None
    end = len(rows)
    while tables:
        table = tables.pop()
        own = slice(end - len(table), end)
        vectors[own] = _points(table, space, space.items_name) if space.has_bits else item_vectors(table, space)
        if remainders is not None:
            remainders[own] = _points(table, space, space.items_name) - vectors[own, :-1]
        end = own.start
    for matrix in (vectors, remainders):
        if matrix is not None:
            reorder_rows(matrix, order)
    names: pa.Array | None = None
    memberships: Ragged | None = None
    if space.has_groups:
        groups = rows["groups"].take(order)
        names = pc.unique(pc.list_flatten(groups)).drop_null().sort()
        memberships = to_numbers(groups, names)
    quota = Quota(space.quota, rows["category"].to_numpy()[order]) if space.quota else None
    catalogue = Catalogue.of(Bits(vectors) if space.has_bits else vectors, memberships, quota, duplicated)
    node = Node(number, space, ids, replace(catalogue, remainders=remainders), names)
    return node.with_terms([rows[item_column(term)].take(order).combine_chunks() for term in range(len(space.terms))])


def transform_users(batches: Batches, node: Node, k: int) -> Iterator[UserBatch]:
    """Regroup Spark's batches of user rows into the sizes that suit the join.

    Each batch overwrites the vectors of the one before.
    """
    for rows, vectors in _rebatched(batches, node.space, batch_users(node.space.width, k)):
        if rows["id"].null_count:
            raise input_changed(node.space.users_name, "an id is now null")
        batch = [UserBatch(rows, queries(rows, node, vectors), _user_offsets(rows, node.space))]
        del rows
        # Popped, so that this frame does not keep the seen lists while the next batch is read.
        yield batch.pop()


def with_exclusions(batches: Batches, pairs: PackedPairs, numbers: pa.Array) -> Batches:
    """Add the column `excluded` to user rows. `numbers` has the node's number for each of `pairs.items`, or null."""
    for batch in batches:
        lists = pairs.lists_of(batch["id"])
        excluded = pa.ListArray.from_arrays(lists.offsets.astype(np.int32), numbers.take(lists.values))
        yield pa.record_batch([*batch.columns, excluded], names=[*batch.schema.names, "excluded"])


def item_vectors(rows: pa.Table, space: VectorSpace) -> Matrix:
    """Return the items' (n, width) vectors."""
    vectors, common = np.empty((len(rows), space.width), np.float32), space.common_part
    for part, given in _blocks(rows, space, space.items_name):
        block = unpacked(given) if space.has_bits else given
        vectors[part, : space.dimensions] = block if common is None else block - common[: space.dimensions]
    if space.has_item_bias:
        vectors[:, -1] = rows["bias"].to_numpy() - (0 if common is None else common[-1])
    elif space.distance_unit:
        halves = np.einsum("ij,ij->i", vectors[:, :-1], vectors[:, :-1], dtype=np.float64) / 2
        if halves.max(initial=0) > MAX_VALUE:
            raise InputError(f"{space.items_name}: a vector is too far from the others for distances in float32.")
        vectors[:, -1] = -halves
    return vectors


def user_vectors(rows: pa.Table, space: VectorSpace, out: Matrix | None = None) -> Matrix:
    """Return the users' (n, width) vectors, which are written to `out` if that is given."""
    vectors = np.empty((len(rows), space.width), np.float32) if out is None else out
    for part, block in _blocks(rows, space, space.users_name):
        vectors[part, : space.dimensions] = USER_ENTRY * unpacked(block) if space.has_bits else block
    vectors[:, space.dimensions :] = 1
    return vectors


def _user_offsets(rows: pa.Table, space: VectorSpace) -> Array | None:
    """Return what all of a user's scores share: its bias, the global mean, and the items' common part."""
    parts = [np.full(len(rows), space.global_mean)] if space.global_mean else []
    if "bias" in rows.column_names:
        parts.append(rows["bias"].to_numpy())
    if (common := space.common_part) is not None:
        users = _points(rows, space, space.users_name)
        parts.append(users @ common[: space.dimensions] + common[space.dimensions :].sum())
    return np.sum(parts, axis=0) if parts else None


def queries(rows: pa.Table, node: Node, vectors: Matrix | None = None) -> Queries:
    """Return user rows as queries of one node, with their seen items and groups in that node's numbers.

    `vectors` are the rows' `user_vectors`, if the caller has them already. They may be overwritten.
    """
    found = bare_queries(rows, node.space, vectors)
    if node.space.is_self_join:
        _require_same_vectors(rows["id"], found, node)
    if "cells" in rows.column_names:
        found = replace(found, cells=as_ragged(list_lengths(rows["cells"]), pc.list_flatten(rows["cells"])))
    if "is_exact" in rows.column_names:
        found = replace(found, is_exact=rows["is_exact"].to_numpy())
    return with_filters(found, rows, node, _user_offsets(rows, node.space))


def bare_queries(rows: pa.Table, space: VectorSpace, vectors: Matrix | None = None) -> Queries:
    """Return user rows as queries with only what is the same on every node: vectors and thresholds."""
    vectors = user_vectors(rows, space) if vectors is None else vectors
    found = Queries.of(vectors, history=history_of(rows), overwrite=True)
    if space.distance_unit:
        found = replace(found, points=_points(rows, space, space.users_name))
    found = with_thresholds(found, rows, space, _user_offsets(rows, space))
    return found.above(rows["reached"].to_numpy()) if "reached" in rows.column_names else found


def _rebatched(batches: Batches, space: VectorSpace, users: int) -> Iterator[tuple[pa.Table, Matrix]]:
    """Join or cut Spark's batches to at most `users` rows and a bounded number of seen items.

    The rows are yielded with their `user_vectors`, in one matrix that the next batch overwrites.
    """
    vectors = np.empty((users, space.width), np.float32)
    held: list[pa.Table] = []
    count = seen = 0

    def release() -> tuple[pa.Table, Matrix]:
        table = pa.concat_tables(held)
        held.clear()
        return table, vectors[: len(table)]

    for batch in batches:
        while len(batch):
            rows = pa.Table.from_batches([batch[: users - count]])
            batch = batch[users - count :]
            user_vectors(rows, space, out=vectors[count : count + len(rows)])
            held.append(rows)
            count += len(rows)
            seen += sum(int(list_lengths(rows[name]).sum()) for name in _ITEM_LISTS if name in rows.column_names)
            if count == users or seen >= _SEEN_PER_BATCH:
                count = seen = 0
                yield release()
    if held:
        yield release()


def without_features(rows: pa.Table) -> pa.Table:
    """Copy the other columns, because any one of Spark's columns keeps the memory of its whole batch in use."""
    return rows.drop(["features"]).take(np.arange(len(rows)))


def _blocks(rows: pa.Table, space: VectorSpace, name: str) -> Iterator[tuple[slice, Matrix]]:
    """Yield each chunk of the features as its rows and an (n, d) matrix, after checking that they are still valid."""
    start = 0
    for batch in rows.to_batches():
        for fault in faults_of(batch, space.row_length, _LARGEST_VALUE):
            raise input_changed(name, f"a row now {fault}")
        block = batch["features"].flatten().to_numpy().reshape(len(batch), space.row_length)
        block = unit_rows(block, np.float64 if space.centre else np.float32) if space.cosine else block
        block = _weighted(block, batch["weight"].to_numpy(), name) if "weight" in rows.column_names else block
        yield slice(start, start + len(batch)), block
        start += len(batch)


def _weighted(vectors: Matrix, weights: Array, name: str) -> Matrix:
    weighted = vectors * weights[:, None]
    if not is_bounded(weighted, _LARGEST_VALUE):
        raise InputError(f"{name}: a vector times its weight is too large for float32 scores (above {MAX_VALUE:g}).")
    return weighted


def _points(rows: pa.Table, space: VectorSpace, name: str) -> Matrix:
    """Return the (n, d) features in float64."""
    return np.concatenate([np.zeros((0, space.row_length)), *(block for _, block in _blocks(rows, space, name))])


def _require_same_vectors(ids: pa.ChunkedArray, users: Queries, node: Node) -> None:
    """Refuse a self-join whose input gave an item one vector as a user, and another as an item."""
    rows = places_in(ids, node.ids)
    held = np.flatnonzero(rows.is_valid().to_numpy())
    places = rows.drop_null().to_numpy()
    own = np.ldexp(users.vectors[held], users.exponents[held, None])[:, : node.space.dimensions]
    if node.differ(own, places, 1e-4).any():
        raise input_changed(node.space.items_name, "an item now has another vector")
