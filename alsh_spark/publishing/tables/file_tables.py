"""A table in a format that has no commits, such as Parquet. It keeps its location, its properties and its grants."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame

from alsh_spark.errors import OutputError
from alsh_spark.history.nights import Night
from alsh_spark.log import notice
from alsh_spark.publishing.folders.plain import SAFE_OUTPUTS, SwappedFolder
from alsh_spark.publishing.tables.base import Table
from alsh_spark.publishing.tables.work_tables import OUTPUT, WorkTables
from alsh_spark.report_keys import Report
from alsh_spark.storage.catalog import Description, set_table_properties
from alsh_spark.storage.locations import store_for_writing


class TableFolder(SwappedFolder):
    """The folder of a table, all of which the run was told to replace."""

    def commit(self, report: Report) -> None:
        self._lease.confirm()
        self._make_visible()

    def make_staging(self) -> str:
        """Make the staging folder, with the permissions of the table's, and return its path."""
        self._take_permissions()
        return self.staging

    def _require_free(self) -> None:
        pass


class FileTable(Table):
    """Its folder changes places with a new one. A table for which that takes more than one step is refused."""

    description: Description

    @contextmanager
    def claimed(self) -> Iterator["FileTable"]:
        with self._own_folder().claimed() as self._folder, super().claimed():
            yield self

    @contextmanager
    def inspected(self) -> Iterator["FileTable"]:
        with self._own_folder().inspected():
            yield self

    def _own_folder(self) -> TableFolder:
        table = self.description
        store = store_for_writing(self.spark, table.location)
        if table.partitions or not store.can_exchange:
            why = "it has partitions" if table.partitions else "its store cannot exchange two folders in one step"
            raise OutputError(
                f"output: the {table.provider} table {self.name} cannot be replaced safely, since {why}, and readers "
                f"would see it empty or half full. {SAFE_OUTPUTS}"
            )
        return TableFolder(self.spark, store, store.resolve(table.location))

    def _recorded(self) -> tuple[None, list[Night]]:
        return None, []

    def _write_staged(self, rows: DataFrame) -> None:
        self.tables.create_like(self.role, self._folder.make_staging())
        rows.write.insertInto(self.tables.name(self.role))

    def _replace(self) -> None:
        self._folder.commit({})
        set_table_properties(self.spark, self.name, self._properties())


def put_back_interrupted(tables: WorkTables) -> None:
    """Bring back an output that an earlier release had dropped or moved aside when it died."""
    for role in [] if tables.exists() else tables.roles("previous|new_[0-9a-f]{8}"):
        if (role == "previous" or tables.note(role) == "checked") and not tables.exists():
            notice(f"putting back the table that an interrupted run had taken from {tables.name()}")
            tables.rename(role, OUTPUT)
