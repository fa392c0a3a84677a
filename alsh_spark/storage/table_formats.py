"""Recognising the folders of Delta, Iceberg, Hudi and Paimon tables.

Such a folder still holds the files of rows that were removed, so it must never be read as plain Parquet.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from alsh_spark.errors import InputError
from alsh_spark.spark.failures import error_summary, is_outage
from alsh_spark.storage.locations import matches
from alsh_spark.storage.stores import escape_glob, local_path

# The file or folder that marks the root of a table, as a glob and as a regular expression.
_MARKS = {
    "delta": ("_delta_log", "_delta_log"),
    "iceberg": ("metadata/[v0-9][0-9]*.metadata.json", r"metadata/[v\d][^/]*\.metadata\.json$"),
    "hudi": (".hoodie/hoodie.properties", r"\.hoodie/"),
    "paimon": ("schema/schema-0", "schema/schema-0$"),
}
CONNECTORS = {
    "delta": "the Delta Lake connector (io.delta:delta-spark, with its session extension and catalog)",
    "iceberg": "the Iceberg connector (org.apache.iceberg:iceberg-spark-runtime)",
    "hudi": "the Hudi connector (org.apache.hudi:hudi-spark-bundle)",
    "paimon": "the Paimon connector (org.apache.paimon:paimon-spark)",
}
_NO_CONNECTOR = re.compile(
    "DATA_SOURCE_NOT_FOUND|ClassNotFound|Cannot find catalog plugin|DELTA_CONFIGURE_SPARK_SESSION"
)


def format_at(spark: SparkSession, path: str) -> str | None:
    """Return the format of the table whose root is this folder, or None if it is no table's root."""
    found = _marks_under(spark, escape_glob(path) + "/", ["."])
    return found[0][0] if found else None


def read_table(spark: SparkSession, path: str, table_format: str, name: str) -> DataFrame:
    """Read the current snapshot of the table at a path. `name` is what errors call the input."""
    if table_format == "iceberg" and not matches(spark, f"{escape_glob(path)}/metadata/v[0-9]*.metadata.json"):
        raise InputError(
            f"{name}: {path} is an Iceberg table of a catalog, and only that catalog knows its current snapshot. "
            "Name it as table:CATALOG.SCHEMA.NAME."
        )
    try:
        frame = spark.read.format(table_format).load(path)
        # Spark Connect opens the table only when it is asked for the columns.
        assert frame.columns
        return frame
    except Exception as error:
        if is_outage(error):
            raise
        if lacks_connector(error):
            raise InputError(
                f"{name}: {path} is a table in {table_format.title()} format, and this session lacks "
                f"{CONNECTORS[table_format]}. Add it: the folder's files alone include rows that were removed."
            ) from None
        raise InputError(
            f"{name}: the {table_format.title()} table {path} cannot be read: {error_summary(error)}"
        ) from error


def refuse_part_of_a_table(spark: SparkSession, pattern: str, files: Sequence[str], name: str) -> None:
    """Raise `InputError` if any of the files that a glob or a folder yields belongs to a table above or below it."""
    start, rest = re.fullmatch(r"(\w+:(?://[^/]*)?/|/|)/*(.*)", pattern).groups()  # type: ignore[union-attr]
    # Slashes inside braces do not end a step.
    steps = re.findall(r"(?:\{.*?\}|[^/])+", rest)
    depth = max(re.sub(r"^\w+:(//[^/]*)?", "", file).count("/") for file in files) - 1
    steps += ["*"] * (depth - len(steps) if start else 0)
    # What a table keeps under a hidden name, as Delta does a change feed, is not among its data files.
    first = max((at for at, step in enumerate(steps) if step.startswith(("_", "."))), default=0)
    steps = [step if "{" in step else step.replace(",", r"\,") for step in steps]
    folders = ["/".join(steps[: count + 1]) for count in range(first, len(steps))]
    for table_format, root in _marks_under(spark, start, folders):
        if any(local_path(file).startswith(local_path(root) + "/") for file in files):
            raise InputError(
                f"{name}: {pattern} holds files of the {table_format.title()} table {root}, and those include rows "
                "that were removed. Name the table's own folder, or table:NAME for a view of a part of it."
            )


def lacks_connector(error: Exception) -> bool:
    """Return whether Spark failed for want of a table format's jar or settings."""
    return bool(_NO_CONNECTOR.search(str(error)))


def _marks_under(spark: SparkSession, start: str, folders: list[str]) -> list[tuple[str, str]]:
    """Return the format and the root of each table whose root matches `start` followed by one of the `folders`
    globs.
    """
    patterns = [f"{folder}/{mark}".removeprefix("./") for folder in folders for mark, _ in _MARKS.values()]
    found: list[str] = []
    try:
        found = matches(spark, start + "{" + ",".join(patterns) + "}") if patterns else []
    except Exception as error:
        if is_outage(error):
            raise
        # Leave to read a folder need not include the folders above it.
        for pattern in patterns:
            with suppress(Exception):
                found += matches(spark, start + pattern)
    marked = ((kind, re.match(f"(.*)/{mark}", path)) for kind, (_, mark) in _MARKS.items() for path in found)
    return [(kind, match[1]) for kind, match in marked if match]
