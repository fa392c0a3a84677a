"""From the rules' columns in users' rows to the thresholds and filters that a node searches with.

These columns are all optional:

- `seen` and `candidates` list item ids. Inside a task, `excluded` may list more by their numbers on the node.
- `groups`, and a column for each operator of each term (see `core.data.terms`).
- `blocked` is true for a user who is to get an empty list.
- `min_score` and `max_score` are in the units of the final scores.
- `claim_offset` and `claim_length` turn a score into a claim, where a cap has given items floors. Without them, each
  row's own offset and length do.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.config.settings import MAX_VALUE
from alsh_spark.core.data.arrays import Array, Ragged
from alsh_spark.core.data.filters import AnyOf, Filter
from alsh_spark.core.data.lookup import as_ragged, list_lengths, to_numbers
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.score_limits import AboveFloors, AtMost, rounded_down
from alsh_spark.core.data.terms import user_column
from alsh_spark.core.search.distances import FarEnough, least_products
from alsh_spark.core.search.find import COSINE_ROUNDING
from alsh_spark.core.search.node import Node, VectorSpace

HISTORY_LISTS = ("seen", "excluded")

_LARGE_SCORE = 3e38


def history_of(rows: pa.Table) -> Array:
    """Return how many items each user has seen."""
    lengths = [list_lengths(rows[name]) for name in HISTORY_LISTS if name in rows.column_names]
    return sum(lengths, np.zeros(len(rows), np.int64))


def claim_lengths(users: Queries, space: VectorSpace) -> Array:
    """Return the length of each user's vector, or 1 where scores do not grow with it."""
    lengths = np.ldexp(users.lengths.astype(np.float64), users.exponents)
    return np.where((lengths > 0) & (not space.distance_unit), lengths, 1)


def with_thresholds(users: Queries, rows: pa.Table, space: VectorSpace, offsets: Array | None) -> Queries:
    """Add the rules that are the same on every node. `offsets` are what is added to all of a user's scores."""
    if "blocked" in rows.column_names:
        users = users.only(~rows["blocked"].to_numpy())
    if "min_score" not in rows.column_names:
        return users
    least = rows["min_score"].to_numpy()
    if space.distance_unit:
        return replace(users, min_scores=least_products(users, np.clip(-least / space.distance_unit, 0, MAX_VALUE)))
    # Lowered by what rounding may add to a final score. `final_lists` makes the exact cut.
    thresholds = least - 2 * COSINE_ROUNDING * np.abs(least) - 1e-44
    thresholds -= 0 if offsets is None else offsets + 1e-6 * np.abs(offsets)
    return replace(users, min_scores=np.ldexp(thresholds, -users.exponents))


def with_filters(users: Queries, rows: pa.Table, node: Node, offsets: Array | None) -> Queries:
    """Add the rules that are put in one node's numbers."""
    clauses: dict[str | int, list[Filter]] = defaultdict(list)
    for number, own in enumerate(node.terms):
        asked = [rows[user_column(number, place)] for place in range(len(own.term.operators))]
        clauses[own.term.clause or number].append(own.filter_for(asked))
    hashed = len(node.catalogue.by_norm)
    filters = [AnyOf(name, tuple(own), hashed) if isinstance(name, str) else own[0] for name, own in clauses.items()]
    if "max_score" in rows.column_names:
        filters.append(_ceilings(users, rows["max_score"].to_numpy(), node, offsets))
    if node.catalogue.floors is not None:
        filters.append(_floors(users, rows, node.catalogue.floors, node.space, offsets))
    return replace(
        users,
        seen=_seen_numbers(rows, node),
        groups=None if node.group_names is None else to_numbers(rows["groups"], node.group_names),
        candidates=to_numbers(rows["candidates"], node.ids) if "candidates" in rows.column_names else None,
        filters=tuple(filters),
    )


def _ceilings(users: Queries, highest: Array, node: Node, offsets: Array | None) -> Filter:
    """Return the filter that keeps just the scores that `final_lists` will round to at most `highest`."""
    highest = np.clip(highest, -_LARGE_SCORE, _LARGE_SCORE).astype(np.float32)
    if users.points is not None:
        return FarEnough("max_score", node.catalogue, users.points, -highest / node.space.distance_unit)
    limits = (highest.astype(np.float64) + np.nextafter(highest, np.float32(np.inf))) / 2
    limits -= 0 if offsets is None else offsets
    if node.space.gives_cosines:
        limits = np.where(limits > 1, np.inf, np.minimum(limits, 1 - COSINE_ROUNDING))
    return AtMost("max_score", rounded_down(np.ldexp(limits, -users.exponents)))


def _floors(users: Queries, rows: pa.Table, floors: Array, space: VectorSpace, offsets: Array | None) -> Filter:
    """Return the filter for floors that are claims. Minus a distance is compared as minus half its square."""
    claim_offsets, lengths = 0 if offsets is None else offsets, claim_lengths(users, space)
    if "claim_offset" in rows.column_names:
        claim_offsets, lengths = rows["claim_offset"].to_numpy(), rows["claim_length"].to_numpy()
    if users.points is not None:
        offsets = -np.einsum("ij,ij->i", users.points, users.points) / 2
        floors = floors / np.float32(space.distance_unit) * np.abs(floors / np.float32(2 * space.distance_unit))
    shifts = np.zeros(len(users)) + (0 if offsets is None else offsets) - claim_offsets
    units = np.column_stack([np.ldexp(1.0, users.exponents), shifts]) / lengths[:, None]
    return AboveFloors("max_users_per_item", floors, units)


def _seen_numbers(rows: pa.Table, node: Node) -> Ragged | None:
    """Return the numbers of the node's items that each user must not get, or None if there is no such rule."""
    parts = [to_numbers(rows["seen"], node.ids)] if "seen" in rows.column_names else []
    if "excluded" in rows.column_names:
        parts.append(as_ragged(list_lengths(rows["excluded"]), pc.list_flatten(rows["excluded"])))
    if len(parts) < 2:
        return next(iter(parts), None)
    return Ragged.joined(parts, [np.arange(len(rows))] * 2, len(rows))
