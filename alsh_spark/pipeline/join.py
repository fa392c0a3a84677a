"""Step 3, join: each bucket's users are scored against its items, and a node keeps each user's top k.

The join happens inside the task, so a (user, item) pair never becomes a row. What leaves a node is one row per user,
with at most k items: the node's *maxima*.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from alsh_spark.core.data.lookup import count_below
from alsh_spark.core.search.above import pairs_above
from alsh_spark.core.search.find import Found, final_lists
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline.lists import ListSpec, score_exponents
from alsh_spark.pipeline.transform import UserBatch, transform_users
from alsh_spark.spark.arrow import Batches

_PAIRS_PER_BATCH = 2**16

Send = Callable[[Node, UserBatch, Found], Batches]
"""Turns the result of searching one node for a batch of users into the rows that leave the task."""


def join_buckets(batches: Iterator[UserBatch], node: Node, spec: ListSpec, send: Send) -> Batches:
    """Find each user's best k items on this node, and yield the rows that `send` makes of them."""
    for users in batches:
        yield from send(node, users, node.top_k(users.queries, spec.k, spec.heavy_history))
        # The lists of seen items can be large, and must be freed before the next batch is read.
        del users


def join_above(node: Node, batches: Batches, spec: ListSpec, has_only_later_ids: bool = False) -> Batches:
    """Yield every pair of these user rows and this node's items that reaches `spec.min_score`, as a row of its own."""
    for users in transform_users(batches, node, spec.k):
        ids = users.rows["id"].combine_chunks()
        first_items = count_below(ids, node.ids, or_equal=True) if has_only_later_ids else np.zeros(len(ids), int)
        exponents = score_exponents(users, node.space)
        for rows, keys in pairs_above(node, users.queries, first_items):
            offsets = None if users.offsets is None else users.offsets[rows]
            is_kept, items, scores = final_lists(
                keys[:, None], exponents[rows], offsets, spec.min_score, spec.is_cosine
            )
            pairs = pa.table([ids.take(rows[is_kept > 0]), node.ids.take(items), scores], spec.pair_schema.names)
            yield from pairs.to_batches(_PAIRS_PER_BATCH)
