"""Invalid rows: counting them by their problem, and naming examples."""

from decimal import Decimal
from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from alsh_spark.journal import Fault

_EXAMPLES = 3


def json_id(value: Any) -> Any:
    """Return an id as a value that JSON can hold."""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else str(value)
    return value.hex() if isinstance(value, bytes | bytearray) else value


def find_faults(rows: DataFrame, name: str, example_kind: str = "ids") -> list[Fault]:
    """Summarise rows of (problem, example) as one fault for each problem. A valid row has a null problem."""
    counted = rows.where(F.col("problem").isNotNull()).groupBy("problem", "example").count()
    problem = Window.partitionBy("problem")
    ranked = counted.select(
        "problem",
        "example",
        F.sum("count").over(problem).alias("rows"),
        F.row_number().over(problem.orderBy(F.col("example").asc_nulls_last())).alias("place"),
    )
    faults: dict[str, Fault] = {}
    for row in sorted(ranked.where(F.col("place") <= _EXAMPLES).collect(), key=lambda r: (r.problem, r.place)):
        fault = faults.setdefault(row.problem, Fault(name, row.problem, row.rows, [], example_kind))
        if row.example is not None:
            fault.examples.append(json_id(row.example))
    return list(faults.values())
