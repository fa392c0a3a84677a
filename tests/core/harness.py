"""Tune and search one node without Spark."""

from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pytest

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Ragged
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.quotas import Quota
from alsh_spark.core.methods import learned
from alsh_spark.core.search.find import final_lists, find_top_k
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.core.tuning.answers import heavy_history
from alsh_spark.core.tuning.guarding import crowds
from alsh_spark.core.tuning.nodes import HeldNodes, Users
from alsh_spark.core.tuning.tuner import Tuner


@contextmanager
def only_layout(layout):
    """Have tuning fit and take one structure, whether or not it would pay here."""
    real = learned.options

    def options(trial, _):
        found = real(trial, False)
        return {name: option for name, option in found.items() if name.startswith(layout)} or found

    with pytest.MonkeyPatch.context() as patch:
        if layout is not None:
            patch.setattr(
                learned, "_cells_could_pay", lambda items, *_: layout == "item cells" and len(items.by_norm) > 0
            )
            patch.setattr(learned, "options", options)
        yield


def as_lists(matrix):
    return None if matrix is None else Ragged.of_pairs(*np.nonzero(matrix), len(matrix))


def top_k(users, items, seen=None, groups=(None, None), layout=None, categories=None, sampled=None, **values):
    """Lists for all users, and the search. `seen` and `groups` are boolean matrices.

    Tuning sees every third of the first `sampled` users.
    """
    settings = Settings(**values)
    users, items = np.asarray(users, np.float32), np.asarray(items, np.float32)
    user_groups, item_groups = groups
    if item_groups is not None:
        used = item_groups.any(axis=0)
        user_groups, item_groups = user_groups[:, used], item_groups[:, used]
    catalogue = Catalogue.of(
        items, as_lists(item_groups), None if categories is None else Quota(settings.quota, categories)
    )
    if user_groups is not None:
        # As on a real node, a user has only the groups that some item is in.
        user_groups = user_groups[:, : len(catalogue.groups.members)]

    def queries(rows):
        return Queries.of(users[rows], *(None if m is None else as_lists(m[rows]) for m in (seen, user_groups)))

    tuning, fitting = (np.arange(len(users))[start:sampled:3] for start in (0, 1))
    leaders, sizes = crowds(users[fitting])
    sample = queries(np.append(tuning, fitting[leaders]))
    node = Node(0, VectorSpace(items.shape[1]), pa.array(np.arange(len(items))), catalogue)
    with only_layout(layout):
        tuner = Tuner.of(HeldNodes((node,)), Users.of(sample), sizes, users[fitting], 10**7, len(items), settings)
        tables = tuner.tuned()[0].held[0].tables
    assert (
        layout in (None, tables.name)
        or len(users) <= 100
        or not tuner.brief.answers.is_hashed.any()
        or not len(catalogue.by_norm)
    )
    state = find_top_k(catalogue, queries(slice(None)), settings.k, tables, heavy_history(sample.history))
    return pairs_of(state), state


def pairs_of(state):
    lengths, items, scores = final_lists(state.best.keys, state.queries.exponents)
    pairs, ends = list(zip(items.tolist(), scores.tolist(), strict=True)), np.cumsum(lengths)
    return [pairs[end - length : end] for end, length in zip(ends, lengths, strict=True)]
