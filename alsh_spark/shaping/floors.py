"""Under a cap, a full item's *floor* is the claim that a new bid for it must beat."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.data.terms import ItemTerm, Term
from alsh_spark.core.search.node import Node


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
