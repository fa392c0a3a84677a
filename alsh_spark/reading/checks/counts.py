"""Counting rows. A small input takes one Spark job with no shuffle, which matters in a short run."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array
from alsh_spark.spark.collecting import collect_arrow

# Partition p may send this many values divided by p + 1, so that the total stays small however many there are.
_QUOTA = 2**19
# `monotonically_increasing_id` has the partition above these bits, and the row's number in them.
_ROW_BITS = 33


@dataclass(frozen=True)
class PartitionCounts:
    """How an input's rows are spread over its partitions."""

    partition_sizes: tuple[int, ...]
    """The number of rows in each partition that has any."""
    ids_are_distinct: bool
    """True if counting has shown that no id repeats, and false if that has yet to be checked."""
    id_sum: int
    """The `id_sum` of all rows, with which the result is later compared."""

    @property
    def rows(self) -> int:
        """The number of rows in all partitions."""
        return sum(self.partition_sizes)

    @classmethod
    def of(cls, frame: DataFrame) -> "PartitionCounts":
        """Count the rows of a DataFrame that has an `id`."""
        few = _few_values(frame, F.xxhash64("id"))
        if few is None:
            numbered = frame.select("id", F.spark_partition_id().alias("partition"))
            totals = numbered.groupBy("partition").agg(F.count("*"), id_sum()).collect()
            return cls(tuple(row[1] for row in totals), False, sum(int(row[2]) for row in totals))
        partitions, hashes = few
        sizes = np.bincount(partitions)
        return cls(tuple(sizes[sizes > 0].tolist()), bool(np.diff(np.sort(hashes)).all()), sum(hashes.tolist()))


def id_sum() -> Column:
    """Return the sum of the hashes of a column `id`, which is the same for the same set of ids in any order."""
    return F.sum(F.xxhash64("id").cast("decimal(38, 0)"))


def value_counts(frame: DataFrame, value: Column) -> Counter[int]:
    """Return how many rows have each value of a whole-number column that is never null."""
    few = _few_values(frame, value)
    if few is None:
        return _counted(frame, value)
    values, counts = np.unique(few[1], return_counts=True)
    return Counter(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def _counted(frame: DataFrame, value: Column) -> Counter[int]:
    counts = frame.select(value.alias("value")).groupBy("value").count()
    return Counter({row["value"]: row["count"] for row in counts.collect()})


def _few_values(frame: DataFrame, value: Column) -> tuple[Array, Array] | None:
    """Collect every row's partition and value. Return None if a partition has too many rows to send."""
    numbered = frame.select(F.monotonically_increasing_id().alias("place"), value.alias("value"))
    within = F.expr(f"place % {2**_ROW_BITS} <= {_QUOTA} div (shiftright(place, {_ROW_BITS}) + 1)")
    rows = collect_arrow(numbered.where(within))
    partitions, numbers = np.divmod(rows["place"].to_numpy(), 2**_ROW_BITS)
    return None if (numbers == _QUOTA // (partitions + 1)).any() else (partitions, rows["value"].to_numpy())
