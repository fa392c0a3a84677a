"""Every name that a saved index stores, in one place.

An index outlives the code that wrote it, so no stored name is taken from a class. Each mapping below leads from a
stored name, which must never change, to the attribute that holds the value in today's code. To rename an attribute,
change the right-hand side alone. To add a value, add an entry, and give the attribute a default that means what
earlier releases did.
"""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from alsh_spark.core.data.arrays import Array
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.lsh.l2 import L2Tables
from alsh_spark.core.methods.lsh.sign import SignTables
from alsh_spark.core.methods.norm_order import NormOrder
from alsh_spark.core.methods.user_lists import UserLists
from alsh_spark.core.routing.router import Router
from alsh_spark.core.search.node import Node, checksum
from alsh_spark.core.search.tables import Tables

FORMAT_VERSION = 7

COLUMNS = {
    "items": ["item_id", "features", "groups", "category", "remainders"],
    "buckets": ["table", "bucket", "item_ids"],
    "parameters": ["name", "values"],
    "model": ["name", "bucket", "values"],
    "allow": ["item_id"],
    "deny": ["item_id"],
    "manifest": ["text"],
}
"""The columns of each part, beside `node`. In the model, `bucket` numbers the pieces of a long array."""

OPTIONAL_COLUMNS = ("category", "remainders")
"""Only an index with a quota, or with Euclidean distance has these."""

SPACE = {
    "dimensions": "dimensions",
    "cosine": "cosine",
    "has_item_bias": "has_item_bias",
    "has_groups": "has_groups",
    "global_mean": "global_mean",
    "users_name": "users_name",
    "items_name": "items_name",
    "quota": "quota",
    "collation": "collation",
    "centre": "centre",
    "distance_unit": "distance_unit",
    "has_weights": "has_weights",
    "has_bits": "has_bits",
    "training_run": "training_run",
    "dimension_names": "dimension_names",
    "column_types": "column_types",
}
TERM = {
    "name": "name",
    "operators": "operators",
    "user_sql": "user_sql",
    "value_type": "value_type",
    "item_sql": "item_sql",
    "clause": "clause",
}
"""The manifest's `terms` has one of these for each of the items' columns `term_0`, `term_1` and so on."""
TUNING = {
    "k": "k",
    "with_exclusions": "with_exclusions",
    "heavy_history": "heavy_history",
    "seconds_per_user": "seconds_per_user",
    "users": "users",
    "scored_share": "scored_share",
}
RULE = {"z": "z", "rank_weight": "rank_weight", "deepest_rank": "deepest_rank"}
BALLS = {"means": "means", "radii": "radii", "spans": "spans", "sizes": "sizes"}
MAPS = {"user_map": "user_map", "item_map": "item_map"}
"""Where all nodes' cells come from one model, these are stored once, with the router's arrays."""
ROUTER_ARRAYS = {"starts": "starts", "first_shares": "first_shares", "later_shares": "later_shares", **MAPS}

GUARD = {"signal_limits": "signal_limits", "rescued": "rescued"}
"""The arrays that tables of every kind have. The order of the signals in `core.search.guard` is part of the format."""

_RANDOM_HASH = {
    "projections": "projections",
    "shifts": "shifts",
    "width": "width",
    "max_norm": "max_norm",
    "edges": "edges",
}
TABLES: dict[str, tuple[type[Tables], dict[str, str]]] = {
    "user lists": (
        UserLists,
        {
            "centres": "centres",
            "edges": "edges",
            "rest_edges": "rest_edges",
            "bounds": "bounds",
            "z": "z",
            "weights": "weights",
            "head": "head",
            "whitening": "whitening",
        },
    ),
    "item cells": (
        ItemCells,
        {
            "means": "means",
            "z": "z",
            "user_map": "user_map",
            "item_map": "item_map",
            "sign_margin": "margin",
            "is_exact": "is_exact",
            "rank_weight": "rank_weight",
            "deepest_rank": "deepest_rank",
        },
    ),
    "norm order": (NormOrder, {"z": "z"}),
    "l2": (L2Tables, _RANDOM_HASH),
    "sign": (SignTables, _RANDOM_HASH),
}
"""For each value of the manifest's `layout`: the class of the tables, and the arrays of their hash functions."""


def to_stored(value: object, names: Mapping[str, str]) -> dict[str, Any]:
    """Return an object's attributes under their stored names."""
    return {stored: getattr(value, attribute) for stored, attribute in names.items()}


def from_stored(values: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Return stored values as keyword arguments of the class that holds them."""
    return {names[stored]: value for stored, value in values.items()}


def stored_kind(tables: Tables) -> str:
    """Return the key in `TABLES` under which these tables are stored."""
    return next(kind for kind, (table_class, _) in TABLES.items() if type(tables) is table_class)


def hash_parameters(tables: Tables) -> dict[str, Array]:
    """Return the arrays of a node's hash functions, under their stored names."""
    _, names = TABLES[stored_kind(tables)]
    return {name: np.asarray(value) for name, value in to_stored(tables, names | GUARD).items()}


def model_arrays(router: Router) -> dict[str, Array]:
    """Return the arrays of a router, under their stored names."""
    stored = to_stored(router.balls, BALLS) | to_stored(router, ROUTER_ARRAYS)
    return {name: np.asarray(value) for name, value in stored.items()}


def node_checksum(node: Node, buckets: Buckets, parameters: Iterable[Array], marks: Array | None = None) -> int:
    """Return the CRC-32 of a node's items, its buckets, and its hash parameters in the order given."""
    bucket_arrays = (buckets.tables, buckets.codes, buckets.members.offsets, buckets.members.values)
    return checksum([*(array.astype(np.int64) for array in bucket_arrays), *parameters], node.fingerprint(marks))


def manifest_checksum(manifest: dict[str, Any]) -> int:
    """Return the CRC-32 of a manifest, which must not hold its own checksum."""
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def manifest_text(manifest: dict[str, Any]) -> str:
    """Return a manifest as it is stored, with its checksum."""
    return json.dumps(manifest | {"manifest_checksum": manifest_checksum(manifest)})
