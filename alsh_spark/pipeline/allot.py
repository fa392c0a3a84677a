"""Making one list for each user out of its *bids*, which are lists that searches have found for it.

A user has several bids if it has several vectors, or if it has been searched again. An item's score is its best in any
of them. Pairs are then taken by falling score, while the list, the item's categories and the item itself have room.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql.types import ArrayType, IntegerType, LongType, StructType

from alsh_spark.core.data.arrays import Array, Ragged, offsets_of, run_offsets
from alsh_spark.core.data.lookup import list_lengths, places_in
from alsh_spark.core.data.topk import items_of, pack
from alsh_spark.core.shaping.greedy import take_greedily
from alsh_spark.pipeline.lists import Listed, ListSpec, numbered
from alsh_spark.spark.arrow import Batches

OUTCOME = StructType().add("lost", IntegerType()).add("full_categories", ArrayType(LongType()))
"""The columns that follow a list: how many more places it would have filled if nothing had been turned away, and the
categories of which it may hold no more."""


def allot(bids: pa.Table, spec: ListSpec, shares: pa.Table | None) -> pa.RecordBatch:
    """Return each user's list, not yet shaped, with the columns of `OUTCOME`.

    Args:
        bids: lists of `spec`, with all that each of these users has.
        spec: has the limits.
        shares: under a cap, the `id` of each item, and the `room` that it has among these users.
    """
    assert spec.shape is not None
    owner_ids, owners = numbered(bids[0].combine_chunks())
    pairs = pc.list_flatten(bids["recommendations"]).combine_chunks()
    listed, items = Listed.of_pairs(pairs)
    users, items, scores = _best_first(np.repeat(owners, list_lengths(bids["recommendations"])), items, pairs.field(1))

    rooms = [np.full(len(owner_ids), spec.shape.pool)]
    parts = [Ragged(np.arange(len(users) + 1), users)]
    if shares is not None:
        places = places_in(pa.chunked_array([listed.ids]), shares["id"].combine_chunks())
        rooms.append(shares["room"].take(places).fill_null(0).to_numpy())
        parts.append(Ragged(parts[0].offsets, items + len(owner_ids)))
    first_of_quota = sum(map(len, rooms))
    counters, owner_of_counter, category_of_counter = _quota_counters(listed, users, items)
    rooms.append(np.full(len(owner_of_counter), spec.shape.list_quota or spec.quota or 0))
    parts.append(Ragged(counters.offsets, counters.values + first_of_quota))
    room = np.concatenate(rooms)
    taken = take_greedily(Ragged.joined(parts, [np.arange(len(users))] * len(parts), len(users)), room)

    lists = Ragged.of_pairs(users[taken], taken, len(owner_ids))
    rows = spec.rows_of(owner_ids, listed, Ragged(lists.offsets, items[lists.values]), scores[lists.values])
    lost = np.minimum(np.bincount(users, minlength=len(owner_ids)), spec.shape.pool) - np.diff(lists.offsets)
    is_full = room[first_of_quota:] == 0
    full = Ragged.of_pairs(owner_of_counter[is_full], category_of_counter[is_full], len(owner_ids))
    outcome = [pa.array(lost, pa.int32()), pa.ListArray.from_arrays(full.offsets.astype(np.int32), full.values)]
    return pa.record_batch([*rows.columns, *outcome], names=[*rows.schema.names, *OUTCOME.names])


def shaped(batches: Batches, spec: ListSpec) -> Batches:
    """Turn lists that `allot` has made into those of `spec`."""
    for batch in filter(len, batches):
        pairs = batch["recommendations"].flatten()
        listed, items = Listed.of_pairs(pairs)
        lists = Ragged(offsets_of(list_lengths(batch["recommendations"])), items)
        yield spec.rows_of(batch[0], listed, lists, pairs.field(1).to_numpy())


def _best_first(users: Array, items: Array, scores: pa.Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs with their best scores, by falling score, and then by user and by item."""
    keys = (users << 32) | items
    order = np.argsort(keys)
    starts = run_offsets(keys[order])[:-1]
    best = np.maximum.reduceat(scores.to_numpy()[order], starts)
    ranked = items_of(np.sort(pack(best, np.arange(len(best)))))
    keys = keys[order[starts[ranked]]]
    return keys >> 32, keys & (2**32 - 1), best[ranked]


def _quota_counters(listed: Listed, users: Array, items: Array) -> tuple[Ragged, Array, Array]:
    """Return the counters of each pair, of which there is one for each user and category, and those two of each."""
    if listed.categories is None:
        none = np.zeros(0, np.int64)
        return Ragged(np.zeros(len(users) + 1, np.int64), none), none, none
    are_lists = pa.types.is_list(listed.categories.type)
    lengths = list_lengths(listed.categories) if are_lists else np.ones(len(listed.ids), np.int64)
    values = listed.categories.flatten() if are_lists else listed.categories
    categories, numbers = np.unique(values.to_numpy(), return_inverse=True)
    of_pairs = Ragged(offsets_of(lengths), numbers).take(items)
    both, counters = np.unique((users[of_pairs.row_numbers()] << 32) | of_pairs.values, return_inverse=True)
    return Ragged(of_pairs.offsets, counters), both >> 32, categories[both & (2**32 - 1)]
