"""Reading a folder of lists that this package wrote, as Parquet or as JSON Lines."""

import json
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from alsh_spark.spark.failures import is_outage
from alsh_spark.storage.locations import matches
from alsh_spark.storage.stores import Store, escape_glob

REPORT = "_report.json"
JSON_SCHEMA = "json_schema"
"""The report's key for the schema of lists in JSON Lines, which the files themselves do not keep."""


def read_report(store: Store, folder: str) -> dict[str, Any]:
    """Return the report of the result in a folder, or nothing if it has none that this store can read."""
    try:
        return dict(json.loads(store.read_text(f"{folder}/{REPORT}")))
    except Exception as error:
        if is_outage(error):
            raise
        return {}


def read_result(spark: SparkSession, folder: str, report: dict[str, object] | None = None) -> DataFrame:
    """Return the lists in a folder. Its `report`, if the caller has it, restores the types of JSON Lines."""
    pattern = escape_glob(folder)
    if schema := (report or {}).get(JSON_SCHEMA):
        return spark.read.schema(StructType.fromJson(json.loads(str(schema)))).json(pattern)
    return spark.read.json(pattern) if matches(spark, f"{pattern}/part-*.json") else spark.read.parquet(pattern)
