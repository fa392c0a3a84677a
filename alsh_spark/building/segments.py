"""The rare kinds of user that the audit seeks out, since its random users would hardly ever include them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.data.arrays import Array, row_norms, unit_rows
from alsh_spark.core.data.kmeans import nearest
from alsh_spark.core.data.lookup import to_numbers
from alsh_spark.core.search.node import Node
from alsh_spark.pipeline import transform
from alsh_spark.pipeline.plans.placed import PlacedItems
from alsh_spark.pipeline.rules import history_of

# Each extreme segment is this share of the users, and no segment is audited on more users than this.
_EXTREME_SHARE = 0.005
_MOST_AUDITED = 50
_LARGE_GROUPS = 20
_USUAL_DIRECTIONS = 256


@dataclass(frozen=True)
class Segment:
    """One kind of user."""

    name: str
    share: float
    """The share of all users who are of this kind."""
    rows: Array
    """The rows of the sample that stand for them."""


def find_segments(users: pa.Table, usual: pa.Table, items: PlacedItems) -> list[Segment]:
    """Return the extremes of length, direction and history among sampled `users`, and the users of each large group.

    A direction is unusual if it is far from those of the `usual` users.
    """
    vectors = transform.user_vectors(users, items.space)
    lengths = row_norms(vectors)
    count = min(len(users), max(1, round(_EXTREME_SHARE * len(users))))
    extremes: dict[str, Array] = {}
    if len(users) and lengths.max() > 1.01 * lengths.min():
        extremes |= {"the shortest vectors": np.where(lengths > 0, lengths, np.inf), "the longest vectors": -lengths}
    if len(usual):
        directions = unit_rows(transform.user_vectors(usual.slice(0, _USUAL_DIRECTIONS), items.space))
        cosines = nearest(vectors, directions, spherical=True)[1] / np.maximum(lengths, 1e-100)
        extremes["the most unusual directions"] = np.where(lengths > 0, cosines, np.inf)
    history = history_of(users)
    if len(users) and history.max() > history.min():
        extremes["the longest histories"] = -history
    segments = [
        Segment(name, count / max(1, len(users)), np.argsort(values, kind="stable")[:count])
        for name, values in extremes.items()
    ]
    return segments + (_group_segments(users, items) if items.space.has_groups else [])


def _group_segments(users: pa.Table, items: PlacedItems) -> list[Segment]:
    """Return the users of the groups with the most items, which are the ones that are searched by hashing."""
    sizes = pa.concat_tables(items.nodes.collect(_largest_groups)).group_by("name").aggregate([("items", "sum")])
    names = sizes.sort_by([("items_sum", "descending"), ("name", "ascending")])["name"][:_LARGE_GROUPS]
    groups = to_numbers(users["groups"], names.combine_chunks())
    segments = []
    for number, name in enumerate(names.to_pylist()):
        rows = groups.row_numbers()[groups.values == number]
        segments.append(Segment(f"group {name}", len(rows) / max(1, len(users)), rows[:_MOST_AUDITED]))
    return segments


def _largest_groups(node: Node) -> pa.Table:
    assert node.catalogue.groups is not None and node.group_names is not None
    sizes = np.diff(node.catalogue.groups.members.offsets)
    largest = np.argsort(-sizes, kind="stable")[: 4 * _LARGE_GROUPS]
    return pa.table({"name": pc.cast(node.group_names.take(largest), pa.string()), "items": sizes[largest]})
