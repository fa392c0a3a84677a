"""Bringing an index of an earlier format to today's, as it is opened. No other code knows an earlier format.

    format  lacks                                        and gets
    1, 2    a guard for rare users                       an exact search, until a query tunes again
    1, 2    one spelling for groups such as 5.0 and 5    that spelling
    2, 3    a model of the cells that all nodes share    a router that cannot miss
    1 to 4  the items' values for a term on the clock    a finding at each query
    1 to 5  a tuning of the cells' signs                 an exact search, until a query tunes again
    4, 5    each item on just one node                   that: its second copy, the *guest*, is dropped
    3 to 6  the guard's signal for unusual offsets       for user lists, an exact search until a query tunes again

A value that is only missing takes its attribute's default, as `fields.py` says.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array, Ragged
from alsh_spark.core.data.groups import Groups
from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.norm_order import NormOrder
from alsh_spark.core.methods.user_lists import UserLists
from alsh_spark.core.routing.router import BY_DIRECTION, Router, balls_of
from alsh_spark.core.search.find import EVERYONE
from alsh_spark.core.search.guard import UNUSUAL_OFFSET
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline.plans.changes import routed_again
from alsh_spark.pipeline.plans.routed import Routed
from alsh_spark.pipeline.plans.sharded import Sharded
from alsh_spark.reading.where.syntax import ITEM, Comparison, parse, trees

_IS_GUEST = "is_guest"
_UNVOUCHED = {"heavy_history": EVERYONE, "users": 0}
_OF_THE_OLD_SCAN = ("radii", "kept", "margin", "widening")
_FROZEN_CLOCK = "index: its where compares the items with the time of its build, and not of this query. Build it again."


def migrated_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest of a node as today's code would have written it."""
    if manifest["format_version"] >= 7 or "settings" not in manifest:
        return manifest
    settings = dict(manifest["settings"])
    has_fixed_effort = settings.get("z") is not None or settings.get("tables") is not None
    if manifest["layout"] == UserLists.name and not has_fixed_effort:
        manifest = manifest | {"tuned": manifest["tuned"] | _UNVOUCHED}
    if manifest["format_version"] == 6:
        return manifest
    if manifest["layout"] == ItemCells.name or manifest.get("model", {}).get("by") == BY_DIRECTION:
        manifest = manifest | {"tuned": manifest["tuned"] | _UNVOUCHED}
    if manifest["format_version"] == 5:
        return manifest
    tuned = dict(manifest["tuned"])
    if not tuned.pop("is_guarded", False) and not has_fixed_effort:
        tuned |= _UNVOUCHED
    terms = _terms_with_no_frozen_clock(settings.get("where"))
    if terms is None:
        return manifest | {"tuned": tuned}
    settings["where"] = " AND ".join(f"({term})" for term in terms or ["true"])
    return manifest | {"tuned": tuned, "settings": settings, "flaw": _FROZEN_CLOCK}


def columns_of(items: DataFrame) -> list[str]:
    """Return those columns of the stored items that only an earlier format has."""
    return [_IS_GUEST] if _IS_GUEST in items.columns else []


def without_guests(items: DataFrame) -> DataFrame:
    """Return one stored row for each item."""
    return items.where(~F.col(_IS_GUEST).eqNullSafe(True)) if columns_of(items) else items


def guests_among(tables: list[pa.Table]) -> Array | None:
    """Return which of a node's items are guests, in the order of their ids, or None if none is."""
    if _IS_GUEST not in tables[0].column_names:
        return None
    rows = pa.concat_tables([own.select(["id", _IS_GUEST]) for own in tables]).sort_by("id")
    guests = rows[_IS_GUEST].fill_null(False).to_numpy()
    return guests if guests.any() else None


def migrated_parameters(parameters: dict[str, Any], manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays of a node's tables with today's signals, and without those of a scan that left columns out."""
    if manifest["format_version"] >= 7:
        return parameters
    has_old_scan = manifest["format_version"] < 6 and manifest["layout"] == ItemCells.name
    kept = {name: value for name, value in parameters.items() if not (has_old_scan and name in _OF_THE_OLD_SCAN)}
    limits = kept.get("signal_limits", np.zeros(0))
    return kept | {"signal_limits": np.append(limits[:UNUSUAL_OFFSET], np.inf) if len(limits) else limits}


def migrated_node(node: Node, manifest: dict[str, Any], guests: Array | None) -> Node:
    """Return a node as today's code would hold it."""
    if manifest["format_version"] >= 6:
        return node
    node, tables = _respelt(node), node.tables
    if not isinstance(tables, ItemCells):
        return node
    own = node if guests is None else node.subset(np.flatnonzero(~guests))
    if not len(own.catalogue.by_norm):
        return replace(own, tables=NormOrder.build(own.catalogue, 1.0))
    exact = replace(tables.exact(), signal_limits=np.zeros(0), rescued=np.zeros(0, np.int32))
    return replace(own, tables=exact.exploded_again(own.catalogue, own.numbers_of(node.ids), 1))


def with_todays_cells(nodes: Sharded, manifest: dict[str, Any]) -> Sharded:
    """Return the nodes with a router that knows their cells as `migrated_node` has left them."""
    router = nodes.router
    if manifest["format_version"] >= 6 or router is None or not router.are_tables:
        return nodes
    return routed_again(nodes, replace(router, rule=None))


def _respelt(node: Node) -> Node:
    """Return a node with its groups spelt as users' groups now are."""
    names, groups = node.group_names, node.catalogue.groups
    if names is None or groups is None:
        return node
    whole = pc.replace_substring_regex(names, r"^(-?\d+)\.0+$", r"\1")
    plain = pc.if_else(pc.match_substring_regex(names, "^(?i:true|false)$"), pc.utf8_lower(names), whole)
    if plain.equals(names):
        return node
    names = plain.unique().sort()
    numbers = places_in(pa.chunked_array([plain]), names).to_numpy()[groups.memberships.values]
    rows, numbers = np.unique([groups.memberships.row_numbers(), numbers], axis=1)
    respelt = Groups.of(Ragged.of_pairs(rows, numbers.astype(np.int32), len(node.ids)), node.catalogue.by_norm)
    return replace(node, catalogue=replace(node.catalogue, groups=respelt), group_names=names)


def with_a_router(nodes: Routed, manifest: dict[str, Any]) -> Routed:
    """Route nodes that were stored with no model, by the bound that cannot miss."""
    split_by = manifest["router"]["by"]
    nodes, balls = nodes.stored_with(lambda node: balls_of(node, split_by, has_model=False))
    return nodes.with_router(Router.of(split_by, balls))


def _terms_with_no_frozen_clock(where: str | None) -> list[str] | None:
    """Return the terms that did not read the clock on the items' side, or None if none did."""
    parts, kept = parse(where).parts, []
    for part in parts:
        operand = part.starting_with(ITEM).left if isinstance(part, Comparison) else part
        if operand.table != ITEM or not trees().reads_the_clock(trees().tree_of(operand.sql)):
            kept.append(part.term if isinstance(part, Comparison) else part.sql)
    return kept if len(kept) < len(parts) else None
