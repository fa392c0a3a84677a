"""Judging rows that have reached Python, in the driver or in a task. `Vectors.flagged` judges those in Spark alike."""

import numpy as np
import pyarrow as pa

from alsh_spark.config.settings import MAX_VALUE
from alsh_spark.core.data.arrays import Array, is_bounded
from alsh_spark.core.data.lookup import list_lengths

NO_VECTOR = "has a null or empty vector"


def faults_of(rows: pa.RecordBatch, length: int, largest: float = MAX_VALUE) -> dict[str, Array]:
    """Return the faults that some of these rows have, each with a mask of the rows that have it.

    The rows have lists of floats in `features`, which should be of this `length`, and perhaps a `bias` and a `weight`.
    """
    lengths, values = list_lengths(rows["features"]), _numbers(rows["features"].flatten())
    # Lengths first: a row of 7 and a row of 9 would reshape cleanly into two wrong rows of 8.
    faults = {
        NO_VECTOR: lengths == 0,
        f"has a vector of other than {length} values": (lengths != length) & (lengths > 0),
    }
    if not is_bounded(values, largest):
        owners = np.repeat(np.arange(len(rows)), lengths)[~(abs(values) <= largest)]
        faults["holds a value that is null, NaN, infinite or too large"] = np.bincount(owners, minlength=len(rows)) > 0
    if "bias" in rows.schema.names:
        faults["has a bias that is null, NaN, infinite or too large"] = ~(abs(_numbers(rows["bias"])) <= largest)
    if "weight" in rows.schema.names:
        weights = _numbers(rows["weight"])
        faults["has a weight that is null, NaN, not above 0 or too large"] = ~((weights > 0) & (weights <= largest))
    return {fault: is_faulty for fault, is_faulty in faults.items() if is_faulty.any()}


def _numbers(column: pa.Array) -> Array:
    """Return a column with NaN for its nulls."""
    return column.to_numpy(zero_copy_only=False)
