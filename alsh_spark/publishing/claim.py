"""From what a job names as its output to the kind of destination that can publish there safely."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from alsh_spark.config.jobs import PairsJob, RecommendJob, input_paths, input_tables
from alsh_spark.errors import OutputError
from alsh_spark.history.nights import Night, nights_of_report
from alsh_spark.log import notice
from alsh_spark.publishing import delta
from alsh_spark.publishing.destination import Destination, refusals_as_output_errors
from alsh_spark.publishing.folders.base import Folder, require_apart
from alsh_spark.publishing.folders.dated import DatedRuns
from alsh_spark.publishing.folders.delta import DeltaFolder
from alsh_spark.publishing.folders.plain import FilledFolder, SwappedFolder
from alsh_spark.publishing.lease import Lease
from alsh_spark.publishing.schema import ResultColumns
from alsh_spark.publishing.tables.base import Table
from alsh_spark.publishing.tables.file_tables import FileTable, finish_interrupted
from alsh_spark.publishing.tables.iceberg import IcebergTable, refuse_write_audit_publish
from alsh_spark.publishing.tables.properties import nights_in_properties
from alsh_spark.publishing.tables.work_tables import TableEntries, WorkTables
from alsh_spark.spark.failures import error_summary
from alsh_spark.spark.session import ends_with_the_command
from alsh_spark.storage.catalog import (
    SESSION_CATALOG,
    Description,
    full_name,
    iceberg_name,
    quoted_name,
    quoted_text,
    table_properties,
    why_tables_vanish,
)
from alsh_spark.storage.locations import matches, resolve_input, store_for_reading, store_for_writing
from alsh_spark.storage.results import read_report
from alsh_spark.storage.runs import newest_run
from alsh_spark.storage.stores import Store, escape_glob
from alsh_spark.storage.table_formats import CONNECTORS, format_at, lacks_connector


@contextmanager
def claim_for_lists(spark: SparkSession, job: RecommendJob | PairsJob, columns: ResultColumns) -> Iterator[Destination]:
    """Claim the output of a job for the length of a block. Its result will have these columns."""
    paths = input_paths(job)
    tables = input_tables(job)
    claim: AbstractContextManager[Destination]
    if job.output_table is not None:
        claim = claim_table(spark, job.output_table, job.overwrite, columns, tables, paths, job.output_format)
    else:
        store = store_for_writing(spark, str(job.output))
        path = store.resolve(str(job.output))
        require_apart(spark, path, paths)
        output_format = job.output_format or format_at(spark, path)
        if output_format == "delta":
            claim = DeltaFolder(spark, store, path, job.overwrite, columns=columns).claimed()
        elif output_format == "iceberg":
            claim = claim_table(spark, _iceberg_table(spark, store, path), job.overwrite, columns, provider="iceberg")
        else:
            claim = claim_folder(
                spark, path, job.overwrite, keep_runs=job.keep_runs, store=store, is_json=output_format == "json"
            )
    with claim as destination, refusals_as_output_errors():
        yield destination


@contextmanager
def claim_folder(
    spark: SparkSession,
    path: str,
    overwrite: bool,
    inputs: Iterable[str] = (),
    keep_runs: int | None = None,
    store: Store | None = None,
    is_json: bool = False,
) -> Iterator[Folder]:
    """Claim a folder of plain files for the length of a block, in the safest way that its store allows."""
    store = store or store_for_writing(spark, path)
    path = store.resolve(path)
    require_apart(spark, path, inputs)
    kind = SwappedFolder if store.can_swap else FilledFolder
    folder = DatedRuns(spark, store, path, keep=keep_runs) if keep_runs else kind(spark, store, path, overwrite)
    with replace(folder, is_json=is_json).claimed() as claimed:
        yield claimed


@contextmanager
def claim_table(
    spark: SparkSession,
    name: str,
    overwrite: bool,
    columns: ResultColumns,
    tables: Iterable[str] = (),
    paths: Iterable[str] = (),
    provider: str | None = None,
) -> Iterator[Table]:
    """Claim a catalog table for the length of a block.

    `tables` and `paths` are the run's inputs, and `provider` is the format that a new table gets.
    """
    parts = full_name(spark, name)
    if any(str(full_name(spark, source)).lower() == str(parts).lower() for source in tables):
        raise OutputError(f"output: table {name} is also an input. Write somewhere else.")
    if reason := why_tables_vanish(spark, parts[0]):
        if ends_with_the_command(spark):
            raise OutputError(f"output: table {name} would be gone with this process: {reason}. Set up a metastore.")
        notice(f"table {name} will last only as long as this Spark application: {reason}")
    found = _described(spark, name)
    if found:
        _require_usable(spark, name, found, provider, paths)
    provider = found.provider if found and found.provider != "hive" else provider
    work_tables = WorkTables(spark, tuple(parts), provider, found.location if found else "")
    # The session's catalog can hold the lease in its default format, which spares it a commit at each renewal.
    entries = TableEntries(replace(work_tables, provider=None) if parts[0].lower() == SESSION_CATALOG else work_tables)
    with ExitStack() as held:
        try:
            lease = held.enter_context(Lease.take(entries, f"table {name}"))
        except AnalysisException as error:
            raise OutputError(f"output: table {name} cannot be written: {error_summary(error)}") from error
        finish_interrupted(work_tables)
        # Another run may have made or replaced the table before this one had the lease.
        found = _described(spark, name)
        if found and not overwrite:
            raise OutputError(f"output: table {name} already exists. Pass --overwrite to replace it.")
        if found:
            columns.require_in(spark.table(work_tables.name()).schema, name)
        kind = {"delta": Table, "iceberg": IcebergTable}.get(found.provider, FileTable) if found else Table
        yield held.enter_context(kind(work_tables, lease, found, entries.is_external).claimed())


def peek_history(spark: SparkSession, job: RecommendJob) -> list[Night]:
    """Return the history of a job's output, without claiming it and without a write."""
    table = job.output_table
    if table is None and job.output is not None:
        path = resolve_input(spark, job.output)
        store, output_format = store_for_reading(spark, path), format_at(spark, path)
        if output_format == "delta":
            return delta.recorded(spark, quoted_text(path))[1]
        if output_format != "iceberg":
            return nights_of_report(read_report(store, newest_run(spark, path) or path))
        table = _iceberg_table(spark, store, path)
    if table is None or (found := _described(spark, table)) is None:
        return []
    committed = delta.recorded(spark, quoted_name(table))[1] if found.provider == "delta" else []
    return committed or nights_in_properties(table_properties(spark, quoted_name(table)))


def _require_usable(
    spark: SparkSession, name: str, table: Description, provider: str | None, input_paths: Iterable[str]
) -> None:
    """Refuse an existing table of another format than was asked for, over an input, or that would hide the write."""
    if provider not in (None, table.provider):
        raise OutputError(f"output: table {name} is in {table.provider} format, not {provider}.")
    if table.location:
        require_apart(spark, table.location, input_paths)
    if table.provider == "iceberg":
        refuse_write_audit_publish(spark, quoted_name(name))


def _described(spark: SparkSession, name: str) -> Description | None:
    table = quoted_name(name)
    if not spark.catalog.tableExists(table):
        return None
    found = Description.of(spark, table)
    if not found.provider:
        raise OutputError(f"output: {name} is a view, which cannot be written. Name a table.")
    return found


def _iceberg_table(spark: SparkSession, store: Store, path: str) -> str:
    """Return a name for the Iceberg table at a path, if there is one there or room for one."""
    if not matches(spark, f"{escape_glob(path)}/metadata/v[0-9]*.metadata.json"):
        if format_at(spark, path) == "iceberg":
            raise OutputError(f"output: {path} is an Iceberg table of a catalog. Name it with --output-table.")
        # A first write that died leaves these two.
        if foreign := set(store.names(path) or []) - {"data", "metadata"}:
            raise OutputError(f"output: {path} holds {min(foreign)!r}, and is no Iceberg table. Write somewhere else.")
    try:
        name = iceberg_name(spark, path)
        spark.catalog.tableExists(name)
        return name
    except Exception as error:
        cause = f"this session lacks {CONNECTORS['iceberg']}." if lacks_connector(error) else error_summary(error)
        raise OutputError(f"output: {path} cannot be written as Iceberg: {cause}") from error
