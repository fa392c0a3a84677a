"""The last part of tuning: making the recall hold for each kind of user, and not only on average.

The chosen tables are searched for real with the sample, and the misses are put to two uses. They set the guard's limit
for each signal (see `search.guard`). And the items that were missed are *rescued*: every user is scored against them.
That protects crowds of nearly equal users, who would all miss the same item though no signal sets them apart.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix, unit_rows
from alsh_spark.core.search.guard import FAR_FROM_BUCKETS, SIGNAL_COUNT, UNUSUAL_OFFSET
from alsh_spark.core.search.node import Node
from alsh_spark.core.tuning.answers import Answers, heavy_history
from alsh_spark.core.tuning.audit import TIE
from alsh_spark.core.tuning.choice import allowed_misses
from alsh_spark.core.tuning.nodes import Nodes, Users
from alsh_spark.core.tuning.rehearsal import Search, rehearse

SomeNodes = TypeVar("SomeNodes", bound=Nodes)

SEGMENT_ALLOWANCE = 0.05
"""The promise: no kind of user has a mean recall that is more than this below the target."""

# This share of the users with the highest values of a signal is doubted even if it missed nothing. A kind of user
# that is too rare to be in the sample lies among them.
_ALWAYS_DOUBTED = 0.003
# Items of a user's own are found or missed all together. A kind in which one user in twenty misses them shows that
# only if the sample has about forty of it.
_ALWAYS_DOUBTED_FOR_THEIR_OFFSET = 0.02
_FEWEST_HASHED_USERS = 20

# Users are a crowd if this many of the fitted ones fall on the same side of this many random planes.
_CROWD_USERS = 2
_CROWD_PLANES = 24
_MOST_CROWDS = 300
# Rescued items may add this share to the pairs that a user scores, within these bounds.
_RESCUED_SHARE = 0.1
_RESCUED_ITEMS = (64, 512)


def guarded(
    nodes: SomeNodes, users: Users, crowd_sizes: Array, answers: Answers, settings: Settings, is_near: Matrix | None
) -> SomeNodes:
    """Return the nodes with the guard's limits and the rescued items, and their router with the visits of the sample.

    The last of the `users` are the leaders of crowds of these sizes. They serve only to find items to rescue.
    `is_near` tells which (users, k) answers the router's one wider step reaches, if it has such a step.
    """
    count = len(users) - len(crowd_sizes)
    search = Search(settings.k, settings.quota, heavy_history(users.bare.history))
    tried = rehearse(nodes.map(partial(_with_guard, np.full(SIGNAL_COUNT, np.inf), None)), users, search, answers)
    if nodes.router is not None and tried.later_visits is not None and len(users):
        first_visits = np.bincount(nodes.router.first(users.bare.vectors), minlength=nodes.count)
        first, later = (tuple((visits / len(users)).tolist()) for visits in (first_visits, tried.later_visits))
        nodes = nodes.with_router(replace(nodes.router, first_shares=first, later_shares=later))
    rows = np.flatnonzero(np.isfinite(tried.signals[:count]).any(axis=1))
    if len(rows) < _FEWEST_HASHED_USERS:
        return serving_nobody(nodes)

    best, found = answers.best, tried.found.padded(settings.k)
    ties = found.scores[:, -1:] >= best.scores - 2 * TIE * best.sizes
    missed = np.isfinite(best.scores) & ~best.is_in(found) & ~ties & tried.could_miss[:, None]
    allowed = allowed_misses(settings.recall) * np.isfinite(best.scores).sum(axis=1)

    def limits_for(missed: Matrix) -> Array:
        return signal_limits(tried.signals[rows], (missed.sum(axis=1) - allowed)[rows])

    limits = limits_for(missed)
    if is_near is not None:
        # Across nodes this signal sends a user to the exact search. So it judges only what the wider step leaves.
        limits[FAR_FROM_BUCKETS] = np.inf
        is_mended = is_near & (tried.signals > limits).any(axis=1, keepdims=True)
        limits[FAR_FROM_BUCKETS] = limits_for(missed & ~is_mended)[FAR_FROM_BUCKETS]

    # The doubted users are searched again, so their misses need no rescue.
    missed[(tried.signals > limits).any(axis=1)] = False
    items = best.ids.filter(pa.array(missed.ravel())).dictionary_encode()
    weights = np.bincount(items.indices.to_numpy(), np.append(np.ones(count), crowd_sizes)[missed.nonzero()[0]])
    most = int(np.clip(_RESCUED_SHARE * tried.pairs_scored / len(users), *_RESCUED_ITEMS))
    rescued = items.dictionary.take(np.argsort(-weights, kind="stable")[:most])
    return nodes.map(partial(_with_guard, limits, rescued))


def serving_nobody(nodes: SomeNodes) -> SomeNodes:
    """Return the nodes with limits under which every user is searched exactly."""
    return nodes.map(partial(_with_guard, np.full(SIGNAL_COUNT, -np.inf), None))


def _with_guard(limits: Array, rescued_ids: pa.Array | None, node: Node) -> Node:
    if node.tables is None or node.tables.cannot_miss:
        return node
    rescued = np.zeros(0, np.int32) if rescued_ids is None else node.numbers_of(rescued_ids)
    rescued = np.setdiff1d(rescued[rescued >= 0], node.catalogue.duplicates.values).astype(np.int32)
    by_norm = rescued[np.argsort(-node.catalogue.norms[rescued], kind="stable")]
    return replace(node, tables=replace(node.tables, signal_limits=limits, rescued=by_norm))


def signal_limits(signals: Matrix, excess: Array) -> Array:
    """Return, for each signal, the value above which users are doubted.

    Users are sorted from the highest value down, and taken for as long as they miss more than is allowed on the whole.
    That point is where the running sum of their `excess` peaks. The limit lies a few users beyond it.

    Args:
        signals: (users, signals).
        excess: (users,) each user's missed answers, less the misses that it is allowed.
    """
    limits = np.empty(signals.shape[1])
    for column, values in enumerate(signals.T):
        order = np.argsort(-values, kind="stable")
        falling = values[order]
        # A limit cannot part users whose values are equal.
        ends = np.flatnonzero(np.append(falling[1:] < falling[:-1], True)) + 1
        sums = np.append(0, excess[order].cumsum()[ends - 1])
        share = _ALWAYS_DOUBTED_FOR_THEIR_OFFSET if column == UNUSUAL_OFFSET else _ALWAYS_DOUBTED
        doubted = np.append(0, ends)[sums.argmax()] + round(share * len(values))
        limits[column] = falling[doubted] if doubted < len(values) else -np.inf
    return limits


def crowds(vectors: Matrix) -> tuple[Array, Array]:
    """Return one user of each of the largest crowds of nearly equal directions, and the size of each crowd."""
    directions = unit_rows(vectors)
    if not len(directions):
        return np.zeros(0, int), np.zeros(0, int)
    planes = np.random.default_rng(0).standard_normal((directions.shape[1], _CROWD_PLANES), np.float32)
    directions -= directions.mean(axis=0)
    codes = (directions @ planes > 0) @ 2 ** np.arange(_CROWD_PLANES)
    _, leaders, sizes = np.unique(codes, return_index=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[: min(_MOST_CROWDS, int((sizes >= _CROWD_USERS).sum()))]
    return leaders[largest], sizes[largest]
