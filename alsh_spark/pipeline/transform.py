"""Step 1, transform: Arrow rows to the vectors that are hashed and scored.

Cosine and bias terms become plain inner products here. Each method's own P and Q then apply to
these vectors, inside the same Arrow UDF (see `core.methods`).

Rows have the columns `id` and `features`, and any of `bias`, `groups`, `seen` and `blocked`.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.core.arrays import Array, Lists, Matrix, offsets_of, unit_rows
from alsh_spark.core.queries import Queries
from alsh_spark.errors import InputError
from alsh_spark.pipeline.node import Node, Space
from alsh_spark.settings import MAX_VALUE


def changed(name: str, how: str) -> InputError:
    """The error for an input that passed its checks, and was different when it was read again."""
    return InputError(
        f"{name}: the input changed between two evaluations ({how}). "
        "Write it to Parquet or a table first, and pass that."
    )


def item_vectors(rows: pa.Table, space: Space, places: Array) -> Matrix:
    """Items as [x] or [x; bias], with row i of the input at `places[i]`."""
    vectors = np.empty((len(rows), space.width), np.float32)
    for part, block in _blocks(rows, space, space.items_name):
        vectors[places[part], : space.dimensions] = block
    if space.has_item_bias:
        vectors[places, -1] = _biases(rows, space.items_name)
    return vectors


def user_vectors(rows: pa.Table, space: Space, out: Matrix | None = None) -> Matrix:
    """Users as [q], or [q; 1] where items have a bias."""
    vectors = np.empty((len(rows), space.width), np.float32) if out is None else out
    for part, block in _blocks(rows, space, space.users_name):
        vectors[part, : space.dimensions] = block
    vectors[:, space.dimensions :] = 1
    return vectors


def user_offsets(rows: pa.Table, space: Space) -> Array | None:
    """The part of each user's scores that does not depend on the item."""
    if "bias" in rows.column_names:
        return _biases(rows, space.users_name) + space.global_mean
    return np.full(len(rows), space.global_mean) if space.global_mean else None


def queries(rows: pa.Table, node: Node, vectors: Matrix | None = None) -> Queries:
    """Users, with their seen items and groups in the node's own numbers.

    `vectors` are the rows' `user_vectors`, if those are at hand. They may be overwritten.
    """
    seen = groups = history = None
    if "seen" in rows.column_names:
        seen, history = numbered(rows["seen"], node.ids), list_lengths(rows["seen"])
    if node.group_names is not None:
        groups = numbered(rows["groups"], node.group_names)
    vectors = user_vectors(rows, node.space) if vectors is None else vectors
    return Queries.of(vectors, seen, groups, history, overwrite=True)


def list_lengths(lists: pa.ChunkedArray) -> Array:
    """The length of each list, with 0 for a null."""
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def numbered(lists: pa.ChunkedArray, known: pa.Array) -> Lists:
    """Each listed value's place in `known`. Values that are not there are left out."""
    places = pc.index_in(pc.list_flatten(lists), value_set=known.cast(lists.type.value_type))
    offsets = offsets_of(list_lengths(lists))
    if places.null_count:
        offsets = offsets_of(places.is_valid().to_numpy(zero_copy_only=False))[offsets]
    return Lists(offsets, places.drop_null().to_numpy())


def _blocks(rows: pa.Table, space: Space, name: str) -> Iterator[tuple[slice, Matrix]]:
    start = 0
    for chunk in rows["features"].chunks:
        values = chunk.flatten()
        # Lengths first: a row of 7 and a row of 9 would reshape cleanly into two wrong rows of 8.
        if chunk.null_count or values.null_count or (np.diff(chunk.offsets) != space.dimensions).any():
            raise changed(name, "a vector is now null or of another length")
        block = values.to_numpy().reshape(len(chunk), space.dimensions)
        _require_bounded(block, name)
        yield slice(start, start + len(chunk)), unit_rows(block) if space.cosine else block
        start += len(chunk)


def _biases(rows: pa.Table, name: str) -> Array:
    biases = rows["bias"].to_numpy()
    _require_bounded(biases, name)
    return biases


def _require_bounded(values: Array, name: str) -> None:
    if not (values.max(initial=0) <= 1.01 * MAX_VALUE and values.min(initial=0) >= -1.01 * MAX_VALUE):
        raise changed(name, "a value is now NaN, infinite or too large")
