"""A catalog table that is new, or that one commit replaces from a checked copy. Other kinds build on this one."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.history.nights import Night, nights_of_report
from alsh_spark.log import log
from alsh_spark.publishing import delta
from alsh_spark.publishing.destination import Destination, Earlier
from alsh_spark.publishing.lease import Lease
from alsh_spark.publishing.schema import converted, fitted
from alsh_spark.publishing.tables.properties import CATALOGUE, history_properties, is_ours, nights_in_properties
from alsh_spark.publishing.tables.work_tables import OUTPUT, WorkTables
from alsh_spark.report_keys import Report
from alsh_spark.spark.capabilities import refresh_table
from alsh_spark.spark.failures import error_summary
from alsh_spark.storage.catalog import Description, set_table_properties, table_properties

Self = TypeVar("Self", bound="Table")

_MARKS = "refresh"


class Table(Destination):
    """The result is staged in a work table. That is renamed if the output is new, and copied if it is a Delta table."""

    def __init__(self, tables: WorkTables, lease: Lease, description: Description | None, is_external: bool) -> None:
        """`description` is the output's, if it exists. `is_external` says that work tables cannot be managed ones."""
        self.tables = tables
        self.lease = lease
        self.description = description
        self.spark = tables.spark
        self.name = tables.name()
        self.role = f"new_{lease.run}"
        self._is_external = is_external
        self._catalogue = 0
        self._nights: list[Night] = []

    @contextmanager
    def claimed(self: Self) -> Iterator[Self]:
        """Clear up after killed runs, and afterwards after this one."""
        self._recover()
        try:
            yield self
        finally:
            # What cannot be dropped now is dropped by the next run.
            with suppress(Exception):
                self._tidy()

    @contextmanager
    def inspected(self: Self) -> Iterator[Self]:
        """Refuse all that `claimed` would, for a dry run, and change nothing."""
        yield self

    def earlier(self) -> Earlier | None:
        if self.description is None:
            return None
        properties = table_properties(self.spark, self.name)
        catalogue, nights = self._recorded()
        catalogue = catalogue or int(properties.get(CATALOGUE, 0)) or None
        return Earlier(self.spark.table(self.name), catalogue, nights=nights or nights_in_properties(properties))

    def restore_point(self) -> dict[str, Any] | None:
        is_delta = self.description is not None and self.description.provider == "delta"
        return delta.restore_point(self.spark, self.name, self.name) if is_delta else None

    def stage(self, frame: DataFrame, catalogue: int = 0) -> DataFrame:
        self._catalogue = catalogue
        self._write_staged(self.fitted(frame))
        return converted(self._staged(), frame.schema)

    def marks(self) -> DataFrame | None:
        return self.spark.table(self.tables.name(_MARKS))

    def keep_marks(self, marks: DataFrame) -> None:
        self.tables.drop(_MARKS)
        self._create(_MARKS, marks)

    def commit(self, report: Report) -> None:
        self._nights = nights_of_report(report)
        self.lease.confirm()
        if self.description is None:
            set_table_properties(self.spark, self.tables.name(self.role), self._properties())
            _make_output_of(self.tables, self.role)
        else:
            self._replace()
        refresh_table(self.spark, self.name)

    def _recorded(self) -> tuple[int | None, list[Night]]:
        """Return the number of items and the history, as far as the latest commit recorded them."""
        return delta.recorded(self.spark, self.name)

    def _properties(self) -> dict[str, str]:
        return {CATALOGUE: str(self._catalogue)} | history_properties(self._nights)

    def fitted(self, frame: DataFrame) -> DataFrame:
        return frame if self.description is None else fitted(frame, self.spark.table(self.name).schema, self.name)

    def _write_staged(self, rows: DataFrame) -> None:
        self._create(self.role, rows)

    def _create(self, role: str, rows: DataFrame) -> None:
        tables = self.tables
        if self._is_external and tables.provider == "delta":
            # A metastore makes a folder in the database even for an external Delta table, but not for Parquet.
            tables = replace(tables, provider="parquet")
        tables.create(role, rows, is_external=self._is_external)

    def _staged(self) -> DataFrame:
        return self.spark.table(self.tables.name(self.role))

    def _replace(self) -> None:
        options = delta.commit_options(self.spark, self._catalogue, self._nights)
        self._staged().writeTo(self.name).options(**options).overwrite(F.lit(True))

    def _recover(self) -> None:
        if roles := self.tables.roles("previous|new(_[0-9a-f]{8})?"):
            self.lease.confirm()
        for role in roles:
            self.tables.drop(role)
        if self.lease.dead_runs:
            # Spark registers a table only once it is written, so a run that died in its search left just a folder.
            location = Description.of(self.spark, self.tables.name(f"lease_{self.lease.run}")).location
            for role in (f"new_{run}" for run in self.lease.dead_runs):
                self.tables.delete_folder(self.tables.folder_beside(location, role), role)

    def _tidy(self) -> None:
        self.tables.drop(self.role)


def _make_output_of(tables: WorkTables, role: str) -> None:
    """Turn a work table into the output, which must not exist: by a rename, or else by a copy."""
    spark = tables.spark
    # A renamed Iceberg table would stay in the work table's folder.
    if Description.of(spark, tables.name(role)).provider != "iceberg":
        try:
            tables.rename(role, OUTPUT)
            return
        except Exception as error:
            log.info("copying the result, since the catalog did not rename it: %s", error_summary(error))
    tables.create(OUTPUT, spark.table(tables.name(role)))
    properties = table_properties(spark, tables.name(role))
    set_table_properties(spark, tables.name(), {key: value for key, value in properties.items() if is_ours(key)})
