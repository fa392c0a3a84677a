"""Under a cap, a full item's *floor* is the claim that a new bid for it must beat.

Where most users want the same items, floors rise for many rounds. A sample plays those rounds first, under its share
of the cap, so that the first bids of all users are mostly for items that they can win.
"""

import math
from dataclasses import replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.data.lookup import list_lengths, places_in
from alsh_spark.core.data.terms import ItemTerm, Term
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline.allot import OUTCOME, allot
from alsh_spark.pipeline.join import join_buckets
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.plans.base import Plan
from alsh_spark.pipeline.transform import transform_users
from alsh_spark.reading.checks.users import CheckedUsers

# A sample says little of an item that may have fewer of its users than this. A larger share would save no time.
_FEWEST_PLACES, _LARGEST_SHARE = 10, 1 / 4
_MOST_ROUNDS, _PAIRS_PER_ROUND, _DEEPEST = 8, 2**18, 2000
_FEW_SHORT = 0.05
_ROUNDING = 1e-4


def likely_floors(nodes: Plan, users: CheckedUsers, spec: ListSpec) -> pa.Table | None:
    """Return the `id` and the `floor` of the items that the users' sample fills, or None if that says little.

    The sample gets one standard deviation more than its share of the cap, so few floors end up too high.
    """
    assert spec.shape is not None and spec.shape.cap is not None
    places = users.drawn_share * spec.shape.cap
    if not (_FEWEST_PLACES <= places < len(users.sample) and users.drawn_share <= _LARGEST_SHARE):
        return None
    sample = users.sample.first(len(users.sample))
    shape = replace(spec.shape, cap=math.ceil(places + places**0.5))
    spec, asking = replace(spec, shape=shape), sample
    held: list[pa.RecordBatch] = []
    floors = None
    for _ in range(_MOST_ROUNDS):
        deep = replace(spec, k=max(spec.k, min(_DEEPEST, _PAIRS_PER_ROUND // len(asking))))
        bids = nodes.fold(partial(_bids_on, asking, floors, deep), add)
        lists = allot(pa.Table.from_batches([*held, *bids]), spec, None)
        held, floors = [lists.select(lists.schema.names[: -len(OUTCOME)])], _floors_of(lists, shape.cap)
        short = lists[0].filter(pa.array(list_lengths(lists["recommendations"]) < shape.length))
        if len(short) <= _FEW_SHORT * len(sample):
            break
        asking = sample.filter(pc.is_in(sample["id"], short))
    if floors is None or not len(floors):
        return None
    # Users who tie with a floor must still bid, or a crowd of equal users would leave its best items empty.
    values = floors["floor"].to_numpy()
    return pa.table({"id": floors["id"], "floor": values - _ROUNDING * np.abs(values)})


def _bids_on(users: pa.Table, floors: pa.Table | None, spec: ListSpec, node: Node) -> list[pa.RecordBatch]:
    node = node if floors is None else with_floors(1, node, floors)
    return list(join_buckets(transform_users(iter(users.to_batches()), node, spec.k), node, spec, spec.send))


def _floors_of(lists: pa.RecordBatch, cap: int | None) -> pa.Table:
    pairs, owners = lists["recommendations"].flatten(), pc.list_parent_indices(lists["recommendations"])
    claims = pc.divide(pc.subtract(pairs.field(1), lists["offset"].take(owners)), lists["length"].take(owners))
    held = (
        pa.table({"id": pairs.field(0), "claim": claims}).group_by("id").aggregate([("claim", "min"), ("id", "count")])
    )
    full = held.filter(pc.greater_equal(held["id_count"], cap))
    return pa.table({"id": full["id"], "floor": full["claim_min"]})


def with_floors(lanes: int, node: Node, full: pa.Table) -> Node:
    """Return the node with the floors of its full items, and with one more term, which keeps a user to its lane."""
    places = places_in(full["id"], node.ids)
    floors = np.full(len(node.ids), -np.inf, np.float32)
    floors[places.drop_null().to_numpy()] = full["floor"].filter(places.is_valid()).to_numpy()
    node = replace(node, catalogue=replace(node.catalogue, floors=floors))
    if lanes == 1:
        return node
    lane_of = pa.array(node.catalogue.norm_ranks().astype(np.int64) % lanes)
    term = ItemTerm.of(Term("lanes", ("=",), ("lane",), "bigint"), lane_of, node.catalogue.by_norm)
    return replace(node, terms=(*node.terms, term))
