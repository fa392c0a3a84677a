"""A column that a Python function makes of whole Arrow batches, on every Spark that is supported."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import pyarrow as pa
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

from alsh_spark.spark.transport.streaming import reading_while_stalled

Arguments = Iterator[list[pa.Array]]


def batch_udf(work: Callable[[Arguments], Iterator[pa.Array]], result: DataType) -> Any:
    """Return a UDF of any number of columns. `work` must yield a value for each row, in batches of any size.

    Before Spark 4.1 the columns pass through pandas. That is slower, and turns whole numbers beside a null into floats.
    """
    import pandas as pd

    def run(batches: Iterator[Any], convert: Callable[[Any], pa.Array]) -> Iterator[pa.Array]:
        tuples = (own if isinstance(own, tuple) else (own,) for own in batches)
        rows = (pa.record_batch(list(map(convert, own)), list(map(str, range(len(own))))) for own in tuples)
        return reading_while_stalled(lambda given: work(batch.columns for batch in given), rows)

    def on_arrow(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        return run(batches, lambda column: column)

    def on_pandas(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
        return (values.to_pandas() for values in run(batches, pa.Array.from_pandas))

    make, function = (F.arrow_udf, on_arrow) if hasattr(F, "arrow_udf") else (F.pandas_udf, on_pandas)
    return cast(Any, make)(function, result)
