"""From tables that PyArrow, pandas or NumPy made to Spark DataFrames."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.reading.columns.doubts import ROW_NUMBER, is_named_like_an_id
from alsh_spark.reading.columns.names import format_names, matching, naming_hint
from alsh_spark.reading.columns.roles import Side
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.reuse import computed
from alsh_spark.spark.transport.shipping import to_dataframe_in_task

ROWS_ARE_NUMBERED = b"alsh.rows_are_numbered"
"""Marks the schema of a format in which a row's number is the usual id, whatever other columns there are."""

_BYTES_AT_ONCE = 2**23
_MOST_DIGITS = 38
_OTHER_TEXT = ("large_string", "string_view")
_WIDER = {
    pa.float16(): pa.float32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.large_string(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.date64(): pa.date32(),
    pa.null(): pa.int64(),
}


def portable_type(kind: pa.DataType) -> pa.DataType:
    """Return the nearest type that Spark has. Where none is near, that is text, so that no column is ever lost."""
    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_dictionary(kind):
        return portable_type(kind.value_type)
    if pa.types.is_map(kind):
        return pa.map_(portable_type(kind.key_type), portable_type(kind.item_type))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(portable_type(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, portable_type(field.type)) for field in kind])
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")
    if pa.types.is_duration(kind):
        return pa.int64()
    if pa.types.is_decimal(kind):
        fits = 0 <= kind.scale <= kind.precision <= _MOST_DIGITS
        return pa.decimal128(kind.precision, kind.scale) if fits else pa.string()
    if pa.types.is_fixed_size_binary(kind) or str(kind) == "binary_view":
        return pa.binary()
    kind = _WIDER.get(kind, kind)
    is_plain = pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind in (pa.bool_(), pa.date32(), pa.binary())
    return kind if is_plain else pa.string()


def portable(table: pa.Table) -> pa.Table:
    """Return a table in Spark's types."""
    columns = [
        pa.chunked_array([_cast(chunk, kind) for chunk in column.chunks], kind)
        for column, kind in zip(table.columns, map(portable_type, table.schema.types), strict=True)
    ]
    return pa.table(columns, names=table.column_names)


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast an array step by step, since older PyArrow casts neither float16 nor all kinds of list."""
    values = getattr(values, "storage", values)
    if values.type == kind:
        return values
    if pa.types.is_dictionary(values.type):
        return _cast(values.dictionary_decode(), kind)
    if pa.types.is_map(kind):
        sides = [_cast(values.keys, kind.key_type), _cast(values.items, kind.item_type)]
        entries = pa.StructArray.from_arrays(sides, fields=[kind.key_field, kind.item_field])
        return pa.Array.from_buffers(kind, len(values), values.buffers()[:2], offset=values.offset, children=[entries])
    if pa.types.is_list(kind):
        lengths = pc.list_value_length(values).fill_null(0).to_numpy()
        offsets = pa.array(np.append(0, lengths.cumsum()), pa.int32())
        return pa.ListArray.from_arrays(offsets, _cast(values.flatten(), kind.value_type), mask=values.is_null())
    if pa.types.is_struct(kind):
        fields = [_cast(values.field(place), field.type) for place, field in enumerate(kind)]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=values.is_null())
    if values.type == pa.float16():
        return pa.array(values.to_numpy(zero_copy_only=False).astype(np.float32))
    if kind == pa.string() and not (pa.types.is_time(values.type) or str(values.type) in _OTHER_TEXT):
        return pa.array([None if value is None else str(value) for value in values.to_pylist()], kind)
    return values.cast(kind, safe=not pa.types.is_temporal(kind))


def to_frame(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Return a table on the driver as a DataFrame of one partition."""

    def batches(whole: pa.Table) -> Batches:
        yield from whole.to_batches(max(1, _BYTES_AT_ONCE * len(whole) // max(1, whole.nbytes)))

    table = portable(table)
    plain = table.rename_columns([f"_c{place}" for place in range(table.num_columns)])
    return to_dataframe_in_task(spark, plain, batches, from_arrow_schema(plain.schema)).toDF(*table.column_names)


def pinned(frame: DataFrame) -> DataFrame:
    """Return the same rows, computed now. Where the session can keep nothing, the client holds them."""
    return computed(frame) or to_frame(frame.sparkSession, collect_arrow(frame))


def table_of(values: np.ndarray, name: str, side: Side | None) -> pa.Table:
    """Return an array as a table.

    With a `side` it is a matrix of vectors, and otherwise one of pairs or a list of ids.
    """
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if side is not None and values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    if side is not None and values.ndim == 2 and values.dtype.kind in "fiu" and values.size < 2**31:
        offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
        return pa.table({side.features_col: pa.ListArray.from_arrays(offsets, pa.array(values.ravel()))})
    if side is None and values.dtype.kind in "fiuUSO":
        if values.ndim == 1 or values.shape[1:] == (1,):
            return pa.table({"item_id": _ids(values.ravel())})
        if values.shape[1:] in ((2,), (3,)):
            return pa.table(list(map(_ids, values.T)), names=["user_id", "item_id", "rating"][: values.shape[1]])
    wanted = "a matrix of numbers" if side else "a list of ids or a matrix of pairs"
    raise InputError(f"{name}: the array holds {values.dtype} in the shape {values.shape}, and {wanted} is needed.")


def sparse_ratings(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> pa.Table:
    """Return the cells of a sparse matrix of users by items. As in SciPy, repeats add up, and a zero is no rating."""
    cells = pa.table({"user_id": rows, "item_id": columns, "value": values.astype(np.float64)})
    summed = cells.group_by(["user_id", "item_id"]).aggregate([("value", "sum")])
    ratings = summed.select(["user_id", "item_id", "value_sum"]).rename_columns(["user_id", "item_id", "rating"])
    return ratings.filter(pc.not_equal(ratings["rating"], 0))


def _ids(values: np.ndarray) -> pa.Array:
    return pa.array(values.tolist() if values.dtype.kind in "US" else values)


def stand_in_id(
    journal: Journal, schema: pa.Schema, name: str, side: Side, index_column: str | None = None
) -> str | range | None:
    """Return what serves as the id of vectors with no id column: a pandas index's column, or a range of numbers."""
    names = [path for field in schema for path in _paths(field.name, field.type)]
    if side.find_id(names) or not side.find_features(names):
        return None
    index: Any = (schema.pandas_metadata or {}).get("index_columns", [] if index_column is None else [index_column])
    index = index[0] if len(index) == 1 else {"start": 0, "step": 1, "name": None}
    if side.id_col != "id" and (isinstance(index, str) or not matching(side.id_col, [str(index["name"])])):
        return None
    hint = naming_hint(f"{side.side}_id_col")
    if isinstance(index, str) or index["name"] or (index["start"], index["step"]) != (0, 1):
        notice(f"{name}: there is no id column, so the pandas index is the id.")
        journal.record_reading(name, id="the pandas index")
        others = [other for other in side.unexplained(names) if is_named_like_an_id(other, side)]
        if others and side.id_col == "id":
            journal.stop("ambiguous-id", f"{name}: the id is the pandas index, but {others[0]!r} could be meant.{hint}")
        return index if isinstance(index, str) else range(index["start"], index["stop"], index["step"])
    kinds = {field.name: portable_type(field.type) for field in schema}
    rivals = [column for column in side.unexplained(names) if _could_be_id(kinds.get(column, pa.int64()))]
    if rivals and ROWS_ARE_NUMBERED not in (schema.metadata or {}):
        raise InputError(f"{name}: there is no column 'id', but there is {format_names(rivals)}.{hint}")
    notice(f"{name}: there are no ids, so each row's number, from 0, is its id.")
    journal.record_reading(name, id=ROW_NUMBER)
    return range(2**62)


def with_ids(journal: Journal, table: pa.Table, name: str, side: Side | None) -> pa.Table:
    """Give vectors an id column, if something can stand in for one. A named pandas index becomes a column too."""
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] and index["name"] not in table.column_names:
            numbers = np.arange(index["start"], index["stop"], index["step"])
            table = table.append_column(str(index["name"]), pa.array(numbers)) if len(numbers) == len(table) else table
    found = None if side is None else stand_in_id(journal, table.schema, name, side)
    if isinstance(found, range):
        return table.append_column("id", pa.array(np.arange(len(table)) * found.step + found.start))
    return table if found is None else table.append_column("id", table[found])


def _paths(name: str, kind: pa.DataType) -> list[str]:
    """Return a column's name or, for a struct, those of its fields as `column.field`."""
    if not pa.types.is_struct(kind):
        return [name]
    return [path for field in kind for path in _paths(f"{name}.{field.name}", field.type)]


def _could_be_id(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_temporal(kind) or pa.types.is_boolean(kind))
