"""A search that gives each row its list, in order, inside one UDF. No earlier pass has checked or cast these rows.

Beside the users' columns of `transform.py`, a row may have `label`, which names it in an error, and `is_comparable`,
which is false if `where` would lose a part of one of its values. The terms' values come as text.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix, offsets_of
from alsh_spark.core.data.lookup import list_lengths
from alsh_spark.core.data.terms import user_column
from alsh_spark.core.search.node import Node
from alsh_spark.errors import InputError
from alsh_spark.pipeline.allot import allot, shaped
from alsh_spark.pipeline.join import join_buckets
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.transform import transform_users
from alsh_spark.pipeline.validity import NO_VECTOR, faults_of
from alsh_spark.spark.arrow import Batches, list_column, vector_column

Columns = dict[str, pa.Array]

_LARGEST_WHOLE_FLOAT = 2**53


@dataclass(frozen=True)
class RowSearch:
    """Searches one node, which holds all items."""

    spec: ListSpec
    settings: Settings

    def lists(self, node: Node, batches: Iterator[Columns]) -> Iterator[pa.Array]:
        """Yield each row's list."""
        rows = (self._user_rows(node, columns) for columns in batches if len(columns["features"]))
        if self.spec.shape is not None and self.spec.shape.list_quota is not None:
            found = shaped((self._under_the_quota(node, batch) for batch in rows), self.spec)
        else:
            found = _searched(node, rows, self.spec)
        return (batch["recommendations"] for batch in found)

    def _under_the_quota(self, node: Node, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Return lists under a quota on lists of categories. A user who is left short searches the open ones again."""
        assert self.spec.shape is not None
        spec, name = replace(self.spec, is_shaped=False), user_column(len(node.terms) - 1, 0)
        users = pa.Table.from_batches([rows])
        full = pa.array([[]] * len(rows), pa.list_(pa.int64()))
        is_short = np.ones(len(rows), bool)
        held: list[pa.RecordBatch] = []
        while is_short.any():
            asking = users.append_column(name, full).filter(pa.array(is_short))
            bids = [*held, *_searched(node, iter(asking.to_batches()), spec)]
            lists = allot(pa.Table.from_batches(bids), spec, None)
            held, full = [lists.select([0, 1])], lists["full_categories"]
            is_short = (list_lengths(lists["recommendations"]) < self.spec.shape.pool) & (lists["lost"].to_numpy() > 0)
        return held[0]

    def _user_rows(self, node: Node, given: Columns) -> pa.RecordBatch:
        """Return rows that the search can take. An invalid one raises `InputError`, or is blocked."""
        numbers = {"features": _as_floats(given["features"])}
        if "bias" in given:
            numbers["bias"] = given["bias"].cast(pa.float64())
        rows = pa.RecordBatch.from_pydict(numbers)
        count, faults = len(rows), faults_of(rows, node.space.dimensions)
        if "is_comparable" in given:
            faults["has a value for where that the index's type cannot hold"] = ~_mask(given["is_comparable"])
        self._refuse_unless_skipped(faults, given.get("label"))
        is_invalid = np.logical_or.reduce([np.zeros(count, bool), *faults.values()])
        columns: dict[str, Array | pa.Array] = {"id": np.arange(count)}
        if "bias" in given:
            columns["bias"] = pc.if_else(is_invalid, 0.0, rows["bias"])
        vectors = _matrix(rows["features"], is_invalid, node.space.dimensions)
        vectors = node.space.moved(vectors) if node.space.distance_unit else vectors
        columns["features"] = vector_column(vectors.astype(np.float64 if node.space.centre else np.float32))
        columns["blocked"] = is_invalid | _mask(given["blocked"]) if "blocked" in given else is_invalid
        if "seen" in given:
            columns["seen"] = _as_ids(given["seen"], node)
        if "groups" in given:
            columns["groups"] = given["groups"].cast(pa.list_(pa.string()))
        for number, own in enumerate(node.terms):
            for name in (user_column(number, place) for place in range(len(own.term.user_sql))):
                kind = own.values.type
                columns[name] = given[name].cast(pa.list_(kind.value_type) if own.term.is_on_lists else kind)
        for name in ("min_score", "max_score"):
            if (score := getattr(self.settings, name)) is not None:
                columns[name] = np.full(count, score, np.float64)
        return pa.RecordBatch.from_pydict(columns)

    def _refuse_unless_skipped(self, faults: dict[str, Array], labels: pa.Array | None) -> None:
        for fault, is_faulty in faults.items():
            is_allowed = self.settings.on_invalid == "skip" or (
                fault == NO_VECTOR and self.settings.cold_users == "empty"
            )
            if is_faulty.any() and not is_allowed:
                row = "a row" if labels is None else f"the row of {labels[is_faulty.argmax()].as_py()!r}"
                raise InputError(f"users: {row} {fault}. Fix it, or pass on_invalid='skip' to give it an empty list.")


def _searched(node: Node, rows: Batches, spec: ListSpec) -> Batches:
    return join_buckets(transform_users(rows, node, spec.k), node, spec, spec.send)


def _as_floats(features: pa.Array) -> pa.ListArray:
    """Return lists of any kind of number as lists of floats."""
    values, lengths = _flattened(features, "vectors must be arrays of numbers. For ML vectors, use vector_to_array")
    if not (_are_numbers(values.type) or pa.types.is_null(values.type)):
        raise InputError(f"users: vectors must be arrays of numbers, and not of {values.type}.")
    numbers = values if pa.types.is_float32(values.type) else values.cast(pa.float64(), safe=False)
    return list_column(offsets_of(lengths), numbers)


def _matrix(features: pa.ListArray, is_invalid: Array, dimensions: int) -> Matrix:
    """Return the (rows, dimensions) vectors, with zeros for the invalid ones."""
    valid = (features.filter(pa.array(~is_invalid)) if is_invalid.any() else features).flatten().to_numpy()
    vectors = np.zeros((len(features), dimensions), valid.dtype)
    vectors[~is_invalid] = valid.reshape(-1, dimensions)
    return vectors


def _as_ids(seen: pa.Array, node: Node) -> pa.Array:
    """Return lists of seen items in a type that can be compared with the node's ids."""
    kind = pa.int64() if pa.types.is_integer(node.ids.type) else node.ids.type
    rule = f"the seen items must be an array of item ids, which are {node.ids.type}"
    values, lengths = _flattened(seen, rule)
    if node.space.collation is not None:
        raise InputError(f"users: seen items cannot be matched under the ids' collation {node.space.collation}.")
    if not pa.types.is_null(values.type) and _are_numbers(values.type) != _are_numbers(kind):
        raise InputError(f"users: {rule}, and not {values.type}.")
    if pa.types.is_floating(values.type) and (pc.max(pc.abs(values)).as_py() or 0) >= _LARGEST_WHOLE_FLOAT:
        raise InputError("users: the seen items came as floats, which cannot hold such large ids. Take out any nulls.")
    try:
        return list_column(offsets_of(lengths), values.cast(kind))
    except pa.ArrowInvalid as error:
        raise InputError(f"users: {rule}: {error}") from None


def _flattened(lists: pa.Array, rule: str) -> tuple[pa.Array, Array]:
    """Return the values of a column of lists, and each list's length."""
    if pa.types.is_null(lists.type):
        return pa.nulls(0), np.zeros(len(lists), np.int64)
    if not (pa.types.is_list(lists.type) or pa.types.is_large_list(lists.type)):
        raise InputError(f"users: {rule}.")
    return lists.flatten(), list_lengths(lists)


def _are_numbers(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _mask(column: pa.Array) -> Array:
    return column.to_numpy(zero_copy_only=False)
