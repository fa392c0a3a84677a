"""Updates of one node under every kind of tables, with no Spark."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from alsh_spark.config.settings import Settings
from alsh_spark.core.methods import user_lists
from alsh_spark.core.methods.cells.model import CellModel
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.lsh.l2 import L2Tables
from alsh_spark.core.methods.norm_order import NormOrder
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.pipeline import transform
from alsh_spark.pipeline.held import IS_REMOVED, changed_node
from tests.reference import assert_promises, factors, true_scores, vector_table

pytestmark = pytest.mark.usefixtures("eager_hashing")

USERS, POOL = factors(60, 3000)
K = 5


def cells(catalogue, cells_per_item):
    model = replace(CellModel.fit(POOL, iter(()), USERS, 24, 0), cells_per_item=cells_per_item)
    return ItemCells.explode(catalogue, model.assign(catalogue.vectors), (model.user_map, model.item_map)).exact()


def hashed(catalogue):
    return L2Tables.draw(catalogue, Settings(), 40, 1, np.random.default_rng(0)).explode(catalogue)


TABLES = {
    "norm order": lambda catalogue: NormOrder.build(catalogue, 1.0),
    "user lists": lambda catalogue: user_lists.explode(
        np.eye(12, dtype="f4"), np.full(12, 0.4, "f4"), 300, K, catalogue
    ),
    "one cell": lambda catalogue: cells(catalogue, 1),
    "two cells": lambda catalogue: cells(catalogue, 2),
    "l2": hashed,
}


@pytest.mark.parametrize("kind", TABLES)
def test_thirty_rounds_of_changes_leave_the_lists_of_brute_force(kind):
    rng = np.random.default_rng(1)
    held = dict(enumerate(POOL[:900]))
    node = transform.transform_items(0, [vector_table(POOL[:900])], VectorSpace(12))
    node = replace(node, tables=TABLES[kind](node.catalogue))
    for number in range(30):
        ids = rng.choice(1500, rng.choice([1, 40, 700]), replace=False)
        is_removed = rng.random(len(ids)) < rng.choice([0, 0.3, 0.9])
        # In some rounds all new items are copies, which then form a set of duplicates.
        vectors = POOL[rng.integers(3000, size=len(ids)) if number % 7 != 3 else np.full(len(ids), number)]
        node = changed_node(node, vector_table(vectors, ids, **{IS_REMOVED: pa.array(is_removed)}), K)
        held = held | dict(zip(ids.tolist(), vectors, strict=True))
        held = {id_: held[id_] for id_ in sorted(held.keys() - set(ids[is_removed].tolist()))}

        assert node.ids.to_pylist() == list(held)
        scores, items = node.top_k(transform.queries(vector_table(USERS), node), K, np.inf).best.padded(K)
        queries = transform.queries(vector_table(USERS), node)
        scores = np.ldexp(scores, queries.exponents[:, None])
        lists = [list(zip(own.tolist(), row.tolist(), strict=True)) for own, row in zip(items, scores, strict=True)]
        assert assert_promises(lists, true_scores(USERS, np.stack(list(held.values()))), K).min() == 1
    assert type(node.tables) is type(TABLES[kind](node.catalogue))
