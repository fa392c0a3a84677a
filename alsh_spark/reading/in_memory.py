"""Turning the Python objects that a caller passes into Spark DataFrames.

Other libraries' types are known by their methods, so that none of those libraries has to be installed.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading.arrow_tables import sparse_ratings, table_of, to_frame, with_ids
from alsh_spark.reading.columns.roles import ALIASES, Side, usual_columns
from alsh_spark.spark.session import active_session


def session_of(*values: Any) -> SparkSession:
    """Return the session of the first Spark DataFrame among the values, or else the active session."""
    sessions = (value.sparkSession for value in values if _is_spark_frame(value))
    return next(sessions, None) or active_session()


def vectors_frame(journal: Journal, spark: SparkSession, value: Any, side: Side) -> DataFrame:
    """Return the users or the items as a Spark DataFrame."""

    def from_mapping(vectors: Any) -> pa.Table | None:
        if not _is_mapping_of_collections(vectors):
            return None
        if side.find_features(list(map(str, vectors))) and side.find_id(list(map(str, vectors))):
            return pa.table({name: _array(values) for name, values in vectors.items()})
        return pa.table({side.id_col: _array(vectors), side.features_col: _array(vectors.values())})

    return _as_frame(journal, spark, value, side.name, side, from_mapping, "a matrix, or a dict from ids to vectors")


def pairs_frame(journal: Journal, spark: SparkSession, value: Any, name: str) -> DataFrame:
    """Return pairs or ratings as a Spark DataFrame."""
    also_taken = "a SciPy sparse matrix, a list of pairs, or a dict from users to lists of items"
    return _as_frame(journal, spark, value, name, None, _pair_collection, also_taken)


def ids_frame(journal: Journal, spark: SparkSession, value: Any, name: str) -> DataFrame:
    """Return a list of ids, or any other table with no vectors, as a Spark DataFrame."""
    return _as_frame(journal, spark, value, name, None, _id_collection, "a list, a set or an array of ids")


def has_column_names(value: Any) -> bool:
    """Return whether the caller has named an input's columns. Those of a list or an array get default names."""
    return hasattr(type(value), "columns") or hasattr(type(value), "schema")


def _as_frame(
    journal: Journal,
    spark: SparkSession,
    value: Any,
    name: str,
    side: Side | None,
    from_collection: Callable[[Any], pa.Table | None],
    also_taken: str,
) -> DataFrame:
    """Return a Spark DataFrame as it is, and convert a frame or an array. `from_collection` tries anything else."""
    if _is_spark_frame(value):
        if value.isStreaming:
            raise InputError(f"{name}: it is a stream. Pass each of its batches, from foreachBatch.")
        return value
    journal.record_reading(name, format=f"{_library_of(value)} {type(value).__name__}".removeprefix("builtins "))
    if hasattr(type(value), "to_spark"):
        return _from_pandas_on_spark(value, side)
    try:
        table = _as_table(value, name, side)
        if table is None:
            table = from_collection(value)
    except InputError:
        raise
    except (pa.ArrowException, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name}: its values do not make a table: {error}") from None
    if table is None:
        raise InputError(
            f"{name}: expected a Spark DataFrame, not {type(value).__name__}. "
            f"Also taken: a frame of pandas, Polars or PyArrow, {also_taken}."
        )
    return to_frame(spark, with_ids(journal, table, name, side))


def _as_table(value: Any, name: str, side: Side | None) -> pa.Table | None:
    """Return a frame of another library, or an array, as an Arrow table. Return None for anything else."""
    library = _library_of(value)
    if library == "polars" and type(value).__name__ == "LazyFrame":
        value = value.collect()
    if library == "polars" and has_column_names(value):
        return value.to_arrow()
    if library == "pandas" and has_column_names(value):
        return pa.Table.from_pandas(value.rename(columns=str))
    if isinstance(value, pa.Table | pa.RecordBatch):
        return value if isinstance(value, pa.Table) else pa.Table.from_batches([value])
    return table_of(np.asarray(value), name, side) if isinstance(value, np.ndarray) else None


def _from_pandas_on_spark(frame: Any, side: Side | None) -> DataFrame:
    """Return a pandas-on-Spark frame's own Spark DataFrame. Its index is a column if it has a name, or is the id."""
    frame = frame.rename(columns=str)
    if all(frame.index.names):
        frame = frame.reset_index()
    elif side is not None and not side.find_id(list(frame.columns)):
        return frame.to_spark(index_col=side.id_col)  # type: ignore[no-any-return]
    return frame.to_spark(index_col="__index_level_0__").drop("__index_level_0__")  # type: ignore[no-any-return]


def _pair_collection(value: Any) -> pa.Table | None:
    if hasattr(value, "tocoo"):
        cells = value.tocoo()
        return sparse_ratings(cells.row, cells.col, cells.data)
    if _is_mapping_of_collections(value):
        if all(usual_columns(ALIASES[role], list(map(str, value))) for role in ("user_id", "item_id")):
            return pa.table({name: _array(values) for name, values in value.items()})
        is_rated = bool(value) and all(isinstance(items, Mapping) for items in value.values())
        value = [(user, item, *([items[item]] if is_rated else [])) for user, items in value.items() for item in items]
    if not isinstance(value, list | tuple | set) or not all(isinstance(row, tuple | list) for row in value):
        return None
    columns = list(zip(*value, strict=True)) or [(), ()]
    return pa.table(list(map(_array, columns)), names=list(ALIASES)[: len(columns)]) if len(columns) in (2, 3) else None


def _id_collection(value: Any) -> pa.Table | None:
    if isinstance(value, pa.Array | pa.ChunkedArray) or _library_of(value) == "pandas":
        return pa.table({"item_id": value})
    return pa.table({"item_id": _array(value)}) if _is_collection(value) and not isinstance(value, Mapping) else None


def _array(values: Any) -> pa.Array:
    return pa.array([value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values])


def _is_collection(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes) and _library_of(value) != "pyspark"


def _is_mapping_of_collections(value: Any) -> bool:
    return isinstance(value, Mapping) and all(map(_is_collection, value.values()))


def _is_spark_frame(value: Any) -> bool:
    return hasattr(type(value), "mapInArrow")


def _library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]
