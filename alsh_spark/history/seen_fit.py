"""How well users' vectors score the items that those users have seen.

A model is mostly trained on the very pairs that are excluded. So this figure falls when the users, the items and the
pairs do not belong together, even where each input looks sound by itself.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.lookup import list_lengths
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.pipeline.transform import user_vectors
from alsh_spark.reading.checks.users import CheckedUsers

_MOST_USERS = 2000
_FEWEST_USERS = 30
_SEEN_PER_USER = 10
_OTHER_ITEMS = 1000


def seen_fit(users: CheckedUsers, items: PlacedItems) -> float | None:
    """Return the chance that a seen item outscores a random one (the AUC), or None if too few users have seen any."""
    if "seen" not in users.sample.audit.column_names or items.space.is_self_join:
        return None
    sample = users.sample.first(len(users.sample))
    sample = sample.take(np.flatnonzero(list_lengths(sample["seen"]))[:_MOST_USERS])
    if len(sample) < _FEWEST_USERS:
        return None
    vectors = user_vectors(sample, items.space)
    rows, seen_ids = _some_pairs(sample["seen"].combine_chunks())
    step = max(1, items.count // _OTHER_ITEMS)

    def scores_on(node: Node) -> tuple[Array, Matrix]:
        own = node.catalogue.unbarred()
        numbers = node.numbers_of(seen_ids)
        here = np.flatnonzero(np.isin(numbers, own))
        scores = np.full(len(rows), np.nan)
        scores[here] = np.einsum("ij,ij->i", vectors[rows[here]], node.catalogue.vectors[numbers[here]])
        # Even steps through the lengths stand for the catalogue better than a random draw does.
        others = own[np.argsort(node.catalogue.norms[own], kind="stable")[step // 2 :: step]]
        return scores, vectors @ node.catalogue.vectors[others].T

    seen, others = items.nodes.fold(scores_on, lambda a, b: (np.fmax(a[0], b[0]), np.hstack([a[1], b[1]])))
    rows, seen = rows[~np.isnan(seen)], seen[~np.isnan(seen)]
    pairs = np.bincount(rows)
    if np.count_nonzero(pairs) < _FEWEST_USERS or not others.size:
        return None
    wins = [(1 + np.sign(score - others[row]).mean()) / 2 for row, score in zip(rows, seen, strict=True)]
    return float((np.bincount(rows, wins)[pairs > 0] / pairs[pairs > 0]).mean())


def _some_pairs(seen: pa.ListArray) -> tuple[Array, pa.Array]:
    """Return the user's row and the item's id for a few random pairs of each user."""
    rows = pc.list_parent_indices(seen).to_numpy()
    chances = _SEEN_PER_USER / np.bincount(rows)[rows]
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(rows)) < chances)
    return rows[chosen], seen.flatten().take(chosen)
