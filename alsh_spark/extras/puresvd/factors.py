"""The result of a factorisation, and turning its matrices into rows."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql.types import ArrayType, FloatType, StructType

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.lookup import list_lengths, places_in
from alsh_spark.core.search.node import checksum
from alsh_spark.reading.stamps import stamp_metadata
from alsh_spark.spark.arrow import Batches

_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Factors:
    """The users' and the items' vectors as rows of `id` and `features`, with counts of what they were made from."""

    users: DataFrame
    items: DataFrame
    singular_values: Array
    counts: dict[str, int]


def vector_schema(ratings: DataFrame, column: str, item_vectors: Matrix) -> StructType:
    """Return the schema of the vectors whose ids are in this column of the ratings.

    The stamp is a checksum of the items' vectors, so the same ratings and seed give the same one.
    """
    stamp = stamp_metadata(f"{checksum([item_vectors]):08x}", column.replace("_id", "s"))
    return StructType().add("id", ratings.schema[column].dataType).add("features", ArrayType(FloatType()), True, stamp)


def with_signs_of(earlier: pa.Table | None, ids: pa.Array, vectors: Matrix) -> Matrix:
    """Flip the columns of the items' vectors in place, so that each agrees with that of the `earlier` items.

    A singular vector has no sign of its own, and any rule that sees only tonight's flips now and then.
    """
    if earlier is not None:
        common_type = ids.type if earlier["id"].type == ids.type else pa.string()
        places = places_in(earlier["id"].cast(common_type), ids).fill_null(-1).to_numpy()
        is_usable = (places >= 0) & (list_lengths(earlier["features"]) == vectors.shape[1])
        before = pc.list_flatten(earlier["features"].filter(is_usable)).to_numpy().reshape(-1, vectors.shape[1])
        vectors[:, np.einsum("ij,ij->j", before, vectors[places[is_usable]]) < 0] *= -1
    return vectors


def vector_rows(ids: pa.Array, vectors: Matrix) -> Batches:
    """Yield ids and their (n, rank) vectors as rows of `id` and `features`."""
    for start in range(0, len(ids), _ROWS_AT_ONCE):
        part = vectors[start : start + _ROWS_AT_ONCE]
        features = pa.ListArray.from_arrays(np.arange(len(part) + 1, dtype=np.int32) * part.shape[1], part.ravel())
        yield pa.record_batch([ids[start : start + _ROWS_AT_ONCE], features], names=["id", "features"])
