"""Step 3, join: each bucket's users are scored against its items, and a node keeps each user's top k.

The join happens inside the task, so a (user, item) pair never becomes a row. What leaves a node is one row per user,
with at most k items: the node's *maxima*.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql.types import ArrayType, DataType, FloatType, StructType

from alsh_spark.core.data.arrays import Array, Matrix, offsets_of
from alsh_spark.core.data.quotas import Quota
from alsh_spark.core.search.find import Found, final_lists
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline.transform import UserBatch
from alsh_spark.spark.arrow import Batches

Send = Callable[[Node, UserBatch, Found], Batches]
"""Turns the result of searching one node for a batch of users into the rows that leave the task."""


@dataclass(frozen=True)
class ListSpec:
    """The length, the columns and the cut-offs of the lists that a search is to make."""

    k: int
    names: tuple[str, str]
    """The names of the id columns: the user's, and then the item's."""
    id_types: tuple[DataType, DataType]
    heavy_history: float
    """Users who have seen more items than this are searched exactly."""
    min_score: float | None = None
    quota: int | None = None
    is_cosine: bool = False
    """Whether the inner products are cosines, and so lie from -1 to 1."""
    is_final: bool = True
    """False for a node's maxima, which the reduce step has yet to merge.

    Maxima keep the scores of the rescaled user (see `Queries`), so that no rounding makes two of them tie.
    """

    @property
    def schema(self) -> StructType:
        """The schema of the lists, which have one row per user."""
        pair = StructType().add(self.names[1], self.id_types[1]).add("score", FloatType())
        if self.quota and not self.is_final:
            pair.add("category", "long")
        row = StructType().add(self.names[0], self.id_types[0]).add("recommendations", ArrayType(pair))
        return row if self.is_final else row.add("exponent", "integer").add("offset", "double")

    def to_rows(
        self,
        user_ids: pa.Array,
        item_ids: pa.Array,
        keys: Matrix,
        exponents: Array,
        offsets: Array | None,
        quota: Quota | None,
    ) -> pa.RecordBatch:
        """Return rows of `schema`.

        Args:
            user_ids: (users,).
            item_ids: the ids that the item numbers in `keys` refer to.
            keys: (users, k) packed scores and item numbers, as `TopK` holds them.
            exponents: (users,) the power of two that restores each user's scores.
            offsets: (users,) the part of each user's scores that is the same for all items.
            quota: the categories of the same items as `item_ids`.
        """
        if self.is_final:
            lengths, items, scores = final_lists(keys, exponents, offsets, self.min_score, self.is_cosine)
        else:
            lengths, items, scores = final_lists(keys, np.zeros_like(exponents))
        pair_fields = {self.names[1]: item_ids.take(items), "score": pa.array(scores)}
        if quota is not None and not self.is_final:
            pair_fields["category"] = pa.array(quota.categories[items])
        pairs = pa.StructArray.from_arrays(list(pair_fields.values()), list(pair_fields))
        columns = [user_ids, pa.ListArray.from_arrays(offsets_of(lengths).astype(np.int32), pairs)]
        if not self.is_final:
            columns += [exponents.astype(np.int32), np.zeros(len(keys)) if offsets is None else offsets]
        return pa.record_batch(columns, names=self.schema.names)

    def send(self, node: Node, users: UserBatch, found: Found, chosen: Array | None = None) -> Batches:
        """Yield the lists that a node has found for a batch of users, or for the `chosen` rows of it."""
        ids = users.rows["id"].combine_chunks()
        if chosen is not None:
            ids = ids.take(chosen)
        rows = slice(None) if chosen is None else chosen
        offsets = None if users.offsets is None else users.offsets[rows]
        keys = found.best.keys
        exponents = users.queries.exponents
        if node.space.distance_unit:
            # The unit is a power of two.
            exponents = np.full_like(exponents, round(np.log2(node.space.distance_unit)))
        yield self.to_rows(ids, node.ids, keys[rows], exponents[rows], offsets, found.best.quota)


def join_buckets(batches: Iterator[UserBatch], node: Node, spec: ListSpec, send: Send) -> Batches:
    """Find each user's best k items on this node, and yield the rows that `send` makes of them."""
    for users in batches:
        yield from send(node, users, node.top_k(users.queries, spec.k, spec.heavy_history))
        # The lists of seen items can be large, and must be freed before the next batch is read.
        del users
