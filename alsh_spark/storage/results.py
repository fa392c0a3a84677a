"""Reading a folder of lists that this package wrote, as Parquet or as JSON Lines."""

import json
from typing import cast

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from alsh_spark.report_keys import Report
from alsh_spark.spark.failures import is_outage
from alsh_spark.storage.locations import matches, store_for_reading
from alsh_spark.storage.stores import LocalStore, Store, escape_glob

REPORT = "_report.json"


def read_report(store: Store, folder: str) -> Report:
    """Return the report of the result in a folder, or nothing if it has none that this store can read."""
    try:
        return cast(Report, dict(json.loads(store.read_text(f"{folder}/{REPORT}"))))
    except Exception as error:
        if is_outage(error):
            raise
        return {}


def report_at(spark: SparkSession, folder: str) -> Report:
    """Return the report of an input. A Connect server skips a file of that name, so the client then reads its disk."""
    return read_report(store_for_reading(spark, folder), folder) or read_report(LocalStore(), folder)


def read_result(spark: SparkSession, folder: str) -> DataFrame:
    """Return the lists in a folder."""
    pattern = escape_glob(folder)
    if matches(spark, f"{pattern}/part-*.json"):
        return read_json_result(spark, folder, [pattern])
    return spark.read.parquet(pattern)


def read_json_result(spark: SparkSession, folder: str, patterns: list[str]) -> DataFrame:
    """Return lists in JSON Lines, with the types and the order of columns that the report in `folder` has kept.

    Without a report, Spark guesses the types and sorts the columns by name.
    """
    schema = report_at(spark, folder).get("json_schema")
    return spark.read.json(patterns, StructType.fromJson(json.loads(schema)) if schema else None)
