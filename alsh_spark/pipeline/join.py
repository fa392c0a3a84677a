"""Step 3, join: each bucket's users are scored against its items, and a node keeps each user's top k.

The join happens inside the task, so a (user, item) pair never becomes a row. What leaves a node is one row per user,
with at most k items: the node's *maxima*.
"""

from collections.abc import Callable, Iterator

from alsh_spark.core.search.find import Found
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.transform import UserBatch
from alsh_spark.spark.arrow import Batches

Send = Callable[[Node, UserBatch, Found], Batches]
"""Turns the result of searching one node for a batch of users into the rows that leave the task."""


def join_buckets(batches: Iterator[UserBatch], node: Node, spec: ListSpec, send: Send) -> Batches:
    """Find each user's best k items on this node, and yield the rows that `send` makes of them."""
    for users in batches:
        yield from send(node, users, node.top_k(users.queries, spec.k, spec.heavy_history))
        # The lists of seen items can be large, and must be freed before the next batch is read.
        del users
