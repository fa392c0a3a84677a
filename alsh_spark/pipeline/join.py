"""Step 3, join: each bucket's users meet its items inside the task, and a node keeps their top k.

Candidate pairs are never rows. What leaves a node is one row per user, with at most k pairs.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from alsh_spark.core.arrays import Matrix, offsets_of
from alsh_spark.core.costs import batch_users
from alsh_spark.core.search import final_lists, search
from alsh_spark.pipeline import transform
from alsh_spark.pipeline.actions import Batches
from alsh_spark.pipeline.node import Node, Space

_SEEN_PER_BATCH = 3_000_000


def node_maxima(node: Node, batches: Batches, k: int, heavy_history: float, names: tuple[str, str]) -> Batches:
    """Each user's best k items of this node. `names` are the user's and the item's id column."""
    for rows, vectors in _rebatched(batches, node.space, batch_users(node.space.width, k)):
        if rows["id"].null_count:
            raise transform.changed(node.space.users_name, "an id is now null")
        ids, offsets = rows["id"].combine_chunks(), transform.user_offsets(rows, node.space)
        blocked = rows["blocked"].to_numpy() if "blocked" in rows.column_names else None
        queries = transform.queries(rows, node, vectors)
        del rows
        lengths, items, scores = final_lists(search(node.catalogue, queries, k, node.tables, heavy_history), offsets)
        del queries
        if blocked is not None:
            kept = ~np.repeat(blocked, lengths)
            lengths, items, scores = lengths * ~blocked, items[kept], scores[kept]
        pairs = pa.StructArray.from_arrays([node.ids.take(items), pa.array(scores)], [names[1], "score"])
        lists = pa.ListArray.from_arrays(offsets_of(lengths).astype(np.int32), pairs)
        yield pa.record_batch([ids, lists], names=[names[0], "recommendations"])


def _rebatched(batches: Batches, space: Space, users: int) -> Iterator[tuple[pa.Table, Matrix]]:
    """Spark's batches, joined or cut to `users` rows and a bounded number of seen pairs.

    The vectors come apart from the other columns, in one matrix that the next batch overwrites.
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
            rows, batch = pa.Table.from_batches([batch[: users - count]]), batch[users - count :]
            transform.user_vectors(rows, space, out=vectors[count : count + len(rows)])
            # A copy, because any one of Spark's columns keeps the memory of its whole batch in use.
            held.append(rows.drop(["features"]).take(np.arange(len(rows))))
            count += len(rows)
            if "seen" in rows.column_names:
                seen += int(transform.list_lengths(rows["seen"]).sum())
            if count == users or seen >= _SEEN_PER_BATCH:
                count = seen = 0
                yield release()
    if held:
        yield release()
