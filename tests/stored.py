"""The inputs that the saved indexes in `fixtures/release-*` were built from, and the right scores for each."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from tests.reference import factors, true_scores, under_quota, vector_table

K = 5
TARGET = 0.95
USERS, ITEMS = 300, 400


@dataclass(frozen=True)
class Kind:
    """What one index was built with, beside `K` and `TARGET`, and what its report said of its plan."""

    settings: dict = field(default_factory=dict)
    plan: dict = field(default_factory=dict)
    unit_items: bool = False


def _routed(split, layout=None, **settings):
    plan = {"name": "routed", "nodes": 2, "split": split} | ({"layout": layout} if layout else {})
    return Kind({"nodes": 2, **settings}, plan, unit_items=split == "direction")


def _sharded(layout, **settings):
    return Kind({"plan": "sharded", "nodes": 2, **settings}, {"name": "sharded", "nodes": 2, "layout": layout})


def _broadcast(layout=None, **settings):
    return Kind(settings, {"name": "broadcast"} | ({"layout": layout} if layout else {}), layout == "item cells")


SINCE_0_2 = {
    "user-lists": _broadcast("user lists"),
    "norm-order": _broadcast("norm order"),
    "item-cells": _broadcast("item cells"),
    "l2": _broadcast("l2", method="l2", hashes=2),
    "sign": _sharded("sign", method="sign", hashes=2),
    "router-by-length": _routed("length"),
    "router-by-direction": _routed("direction"),
    "groups": _broadcast(group_col="land"),
    "quota": _broadcast(quota_col="genre", quota=2),
}
SINCE_0_3 = {
    "exact": _broadcast("item cells", method="exact"),
    "fixed-z": _broadcast(z=0.9),
    "sharded-user-lists": _sharded("user lists"),
    "routed-item-cells": _routed("direction", "item cells"),
    "routed-l2": _routed("length", "l2", method="l2", hashes=2),
    "euclidean": _broadcast(similarity="euclidean"),
    "euclidean-routed": Kind({"similarity": "euclidean", "nodes": 2}, {"name": "routed", "nodes": 2}),
    "cosine-and-biases": _broadcast(similarity="cosine", user_bias_col="bias", item_bias_col="bias", global_mean=3.5),
    "text-ids-and-copies": _broadcast(),
}
SINCE_0_4 = {
    "sharded": _sharded("norm order"),
    "where": _broadcast(where="item.genre <= user.genre AND item.land <> 'land 0'"),
    "updated": _broadcast(),
}
KINDS = SINCE_0_2 | SINCE_0_3 | SINCE_0_4
REMOVED = range(20)
"""The index `updated` was built from all but the last 20 items. A second dated run added those, and removed these."""


def vectors_of(kind):
    users, items = factors(USERS, ITEMS, dimensions=6, unit_items=KINDS[kind].unit_items)
    if kind == "text-ids-and-copies":
        items[100:] = items[np.linalg.norm(items, axis=1).argsort()[-20]]
    if kind.startswith("euclidean"):
        users, items = users + 40, items + 40
    return users, items


def item_ids(kind):
    return [f"item {item:03}" for item in range(ITEMS)] if kind == "text-ids-and-copies" else list(range(ITEMS))


def tables_of(kind):
    """The users and the items, with every column that some kind needs."""

    def table(vectors, ids):
        rows = np.arange(len(vectors))
        lands = [f"land {row % 3}" for row in rows]
        return vector_table(vectors, pa.array(ids), land=lands, genre=rows % 5, bias=rows % 7 / 16)

    users, items = vectors_of(kind)
    return table(users, range(USERS)), table(items, item_ids(kind))


def scores_of(kind):
    """The (users, items) true scores, with -inf where a rule bars the pair."""
    users, items = (side.astype(np.float64) for side in vectors_of(kind))
    if kind.startswith("euclidean"):
        return -np.linalg.norm(users[:, None] - items, axis=2)
    if kind == "cosine-and-biases":
        users, items = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (users, items))
        return users @ items.T + np.arange(USERS)[:, None] % 7 / 16 + np.arange(ITEMS) % 7 / 16 + 3.5
    allowed = np.arange(USERS)[:, None] % 3 == np.arange(ITEMS) % 3 if kind == "groups" else None
    if kind == "where":
        allowed = (np.arange(ITEMS) % 5 <= np.arange(USERS)[:, None] % 5) & (np.arange(ITEMS) % 3 != 0)
    if kind == "updated":
        allowed = ~np.isin(np.arange(ITEMS), REMOVED)
    scores = true_scores(users, items, allowed)
    return under_quota(scores, np.arange(ITEMS) % 5, 2) if kind == "quota" else scores
