"""What a Delta table needs whether it is named by a path or in a catalog: one commit that replaces all its rows."""

import math
import re
from typing import Any

from pyspark.sql import SparkSession

from alsh_spark.history.nights import Night, packed, unpacked
from alsh_spark.spark.capabilities import setting

_COMMITS_SEARCHED = 100


def commit_options(spark: SparkSession, catalogue: int, nights: list[Night], replaces: bool = True) -> dict[str, str]:
    """Return the writer's options for a commit whose message records the number of items and the history."""
    callers_own = setting(spark, "spark.databricks.delta.commitInfo.userMetadata")
    options = {"userMetadata": f"{callers_own} alsh-spark catalogue={catalogue} history={packed(nights)}".strip()}
    # A plain overwrite would erase liquid clustering, and under the dynamic mode it would keep some partitions.
    return options | {"replaceWhere": "true", "partitionOverwriteMode": "static"} if replaces else options


def recorded(spark: SparkSession, table: str) -> tuple[int | None, list[Night]]:
    """Return what our commit of the present rows recorded. `table` is a name as SQL takes it."""
    restored_version = math.inf
    for row in spark.sql(f"DESCRIBE HISTORY {table} LIMIT {_COMMITS_SEARCHED}").collect():
        if row.version > restored_version:
            continue
        if row.operation == "RESTORE" and (row.operationParameters.get("version") or "").isdigit():
            restored_version = int(row.operationParameters["version"])
        elif found := re.search(r"alsh-spark catalogue=(\d+)(?: history=(\w+))?", row.userMetadata or ""):
            return int(found[1]), unpacked(found[2] or "")
    return None, []


def restore_point(spark: SparkSession, table: str, in_sql: str) -> dict[str, Any]:
    """Return the table's version, and the statement that restores it under the name `in_sql`."""
    version = spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").collect()[0].version
    return {"version": version, "sql": f"RESTORE TABLE {in_sql} TO VERSION AS OF {version}"}
