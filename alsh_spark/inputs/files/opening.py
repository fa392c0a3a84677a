"""From a location to rows: a catalog table, a table format's folder, or files of any format."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from alsh_spark.config.jobs import TABLE_PREFIX
from alsh_spark.errors import InputError
from alsh_spark.inputs.columns.roles import Side
from alsh_spark.inputs.files.formats import format_of
from alsh_spark.inputs.files.parquet import read_parquet
from alsh_spark.inputs.files.text import sniffing
from alsh_spark.inputs.files.text.dialect import Dialect
from alsh_spark.inputs.files.text.reading import Sniffer, read_fields
from alsh_spark.inputs.files.whole import read_whole
from alsh_spark.inputs.readings import record_reading
from alsh_spark.spark.failures import error_summary, is_outage, unwrap_task_errors
from alsh_spark.storage import table_formats
from alsh_spark.storage.catalog import quoted_name
from alsh_spark.storage.locations import resolve_input
from alsh_spark.storage.runs import newest_run
from alsh_spark.storage.stores import escape_glob, local_path


@dataclass(frozen=True)
class Opened:
    """An input's typed rows, or a text's fields with its dialect. A blank text has neither columns nor a dialect."""

    rows: DataFrame
    dialect: Dialect | None = None
    files: list[str] = field(default_factory=list)
    """The files of a text, or of plain Parquet."""


def open_location(
    spark: SparkSession, location: str, name: str, known: Collection[str], sniffer: Sniffer, side: Side | None = None
) -> Opened:
    """Open an input. `known` holds the normalized names of the columns that may be needed, and vectors have a
    `side`.
    """
    if location.startswith(TABLE_PREFIX):
        table = quoted_name(location.removeprefix(TABLE_PREFIX))
        if not spark.catalog.tableExists(table):
            raise InputError(f"{name}: there is no table {location.removeprefix(TABLE_PREFIX)}.")
        record_reading(name, format="a table")
        return Opened(spark.table(table))
    location = resolve_input(spark, location)
    if table_format := table_formats.format_at(spark, location):
        record_reading(name, format=table_format)
        return Opened(table_formats.read_table(spark, location, table_format, name))
    location, files = _files(spark, location, name)
    if {"dataset_info.json", "dataset_dict.json"} & {file.rpartition("/")[2] for file in files}:
        raise InputError(
            f"{name}: {location} is a folder that Hugging Face's save_to_disk wrote. "
            "Name the *.arrow files of one split, or save the data set with to_parquet."
        )
    # One odd file in a folder of Parquet is named when it is read.
    by_ending = [kind for kind in ("parquet", "orc") if len(files) > 1 and any(f.endswith(f".{kind}") for f in files)]
    kind = by_ending[0] if by_ending else format_of(spark, files[0], name) if files else "text"
    if kind == "text":
        with unwrap_task_errors():
            rows, dialect = read_fields(spark, location, name, sniffer)
            record_reading(name, format=dialect.in_words if dialect else "blank text")
            if dialect is None:
                return Opened(rows.select())
            return Opened(sniffing.split_lines(rows, dialect, name), dialect, files)
    record_reading(name, format=kind)
    table_formats.refuse_part_of_a_table(spark, location, files, name)
    if kind == "parquet":
        return Opened(read_parquet(spark, location, files, name, known, side), files=files)
    if kind != "orc":
        return Opened(read_whole(spark, files, kind, name, side))
    try:
        rows = spark.read.orc(location)
        # Spark Connect opens the files only when it is asked for their columns.
        return Opened(rows.toDF(*rows.columns))
    except Exception as error:
        if is_outage(error):
            raise
        raise InputError(f"{name}: Spark cannot read all of {location} as ORC: {error_summary(error)}") from error


def _files(spark: SparkSession, location: str, name: str) -> tuple[str, list[str]]:
    """Return a glob and its files: those at a location, or else at the same place in the newest of its dated runs."""
    files = None
    # A name with brackets in it means itself, if there is such a file.
    for pattern in dict.fromkeys((escape_glob(location), location)):
        if files := _listed(spark, pattern):
            return pattern, files
    parent, _, last = location.rpartition("/")
    for root, below in ((location, ""), (parent, f"/{last}")):
        if root and (run := newest_run(spark, root)) and (found := _listed(spark, escape_glob(run) + below)):
            return escape_glob(run) + below, found
    if os.path.isfile(local_path(location)) and not os.path.getsize(local_path(location)):
        return escape_glob(location), []
    if files is None and _listed(spark, escape_glob(location)) is None:
        raise InputError(f"{name}: {location} does not exist. A table is named as {TABLE_PREFIX}NAME.")
    if name in ("users", "items") and any(
        _has_files(spark, f"{escape_glob(location)}{runs}/{name}") for runs in ("", "/*")
    ):
        raise InputError(f"{name}: {location} holds the folders that factorize writes. Pass {location}/{name}.")
    raise InputError(f"{name}: {location} holds no files. Spark skips names that start with _ or a dot.")


def _has_files(spark: SparkSession, pattern: str) -> bool:
    return bool(_listed(spark, pattern))


def _listed(spark: SparkSession, pattern: str) -> list[str] | None:
    try:
        return sorted(map(unquote, spark.read.text(pattern).inputFiles()))
    except AnalysisException:
        return None
    except Exception as error:
        if "Illegal file pattern" in str(error):
            return None
        if "onflicting" not in str(error):
            raise
    # Folders of unlike depth, as those of a table format are.
    return sorted(map(unquote, spark.read.text(pattern, recursiveFileLookup=True).inputFiles()))
