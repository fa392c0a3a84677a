"""A table in a format that has no commits, such as Parquet. It keeps its location, its properties and its grants."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.history.nights import Night
from alsh_spark.log import notice
from alsh_spark.publishing.folders.plain import SwappedFolder
from alsh_spark.publishing.schema import converted, misfits
from alsh_spark.publishing.tables.base import Table, copy_properties, make_output_of
from alsh_spark.publishing.tables.work_tables import WorkTables
from alsh_spark.storage.catalog import Description, quoted, quoted_text, set_table_properties, table_properties
from alsh_spark.storage.locations import store_for_writing

_CHECKED = "checked"


class TableFolder(SwappedFolder):
    """The folder of a table, all of which the run was told to replace."""

    @classmethod
    def of(cls, spark: SparkSession, table: Description) -> "TableFolder | None":
        """Return the table's folder, or None unless swapping that would replace the table."""
        store = store_for_writing(spark, table.location) if table.location and not table.partitions else None
        return cls(spark, store, store.resolve(table.location)) if store and store.can_swap else None

    def commit(self, report: dict[str, Any]) -> None:
        self._lease.confirm()
        self._make_visible()

    def _require_free(self) -> None:
        pass


class FileTable(Table):
    """Its folder is swapped if renames are atomic and it has no partitions. Otherwise it is filled from a checked copy.

    A managed table whose columns cannot hold the new ids is made anew from that copy, with its properties and comments.
    """

    description: Description
    _folder: TableFolder | None = None
    _has_new_types = False
    _is_filling = False

    @contextmanager
    def claimed(self) -> Iterator["FileTable"]:
        if self.description.partitions:
            # This adds nothing, and fails as the last step would, for instance under Hive's strict partition mode.
            self.spark.table(self.name).limit(0).write.insertInto(self.name)
        folder = TableFolder.of(self.spark, self.description)
        with super().claimed(), folder.claimed() if folder else nullcontext() as self._folder:
            yield self

    def _recorded(self) -> tuple[None, list[Night]]:
        return None, []

    def _fitted(self, frame: DataFrame) -> DataFrame:
        schema = self.spark.table(self.name).schema
        self._has_new_types = self.description.is_managed and any(misfits(frame.schema, schema))
        if not self._has_new_types:
            return super()._fitted(frame)
        # The columns keep their order and their comments.
        return frame.select([F.col(quoted(field.name)).alias(field.name, metadata=field.metadata) for field in schema])

    def _write_staged(self, rows: DataFrame) -> None:
        if self._has_new_types:
            self.tables.create(self.role, rows, self.description.partitions)
            copy_properties(self.tables, self.role, table_properties(self.spark, self.name), self.description.comment)
        elif self._folder is not None:
            self.tables.create_like(self.role, self._folder.staging)
            rows.write.insertInto(self.tables.name(self.role))
        else:
            super()._write_staged(rows)

    def _replace(self) -> None:
        if self._folder is not None and not self._has_new_types:
            self._folder.commit({})
        else:
            # The checked copy stays until the table is full, so that the next run can finish what a dead one began.
            self._is_filling = True
            self.tables.set_note(self.role, _CHECKED)
            fill_from(self.tables, self.role)
            self._is_filling = False
        set_table_properties(self.spark, self.name, self._properties())

    def _tidy(self) -> None:
        if not self._is_filling:
            super()._tidy()


def finish_interrupted(tables: WorkTables) -> None:
    """Complete the output from the copy of a run that died while it was replacing the table."""
    for role in tables.roles("new_[0-9a-f]{8}"):
        if tables.note(role) == _CHECKED:
            notice(f"filling {tables.name()} with the result that an interrupted run had checked")
            fill_from(tables, role)
    # Release 0.1.0 replaced a table by two renames, and may have died between them.
    if tables.roles("previous") and tables.exists():
        tables.drop("previous")
    elif tables.roles("previous"):
        notice(f"putting back the table that an interrupted run had moved from {tables.name()}")
        tables.rename("previous", "")


def fill_from(tables: WorkTables, role: str) -> None:
    """Replace the output's rows by those of a work table, or the whole output if its columns cannot hold them."""
    spark = tables.spark
    name = tables.name()
    rows = spark.table(tables.name(role))
    if tables.exists() and any(misfits(rows.schema, spark.table(name).schema)):
        notice(f"making {name} anew, since its ids have another type now")
        spark.sql(f"DROP TABLE {name}")
    if not tables.exists():
        make_output_of(tables, role)
        return
    converted(rows, spark.table(name).schema).write.insertInto(name, overwrite=True)
    if partitions := list(Description.of(spark, name).partitions):
        _drop_stale_partitions(spark, name, tables.name(role), partitions)


def _drop_stale_partitions(spark: SparkSession, name: str, source: str, partitions: list[str]) -> None:
    """Drop the partitions that got no new row, which Hive tables and the dynamic overwrite mode would keep."""
    table = spark.table(name)
    others = ", ".join(quoted(column) for column in table.columns if column not in partitions)
    for values in table.select(partitions).subtract(spark.table(source).select(partitions)).collect():
        texts = ("NULL" if value is None else quoted_text(str(value)) for value in values)
        spec = ", ".join(f"{quoted(column)} = {text}" for column, text in zip(partitions, texts, strict=True))
        # It is emptied first, since an external table's files outlast their partition.
        spark.sql(f"INSERT OVERWRITE {name} PARTITION ({spec}) SELECT {others} FROM {source} LIMIT 0")
        spark.sql(f"ALTER TABLE {name} DROP IF EXISTS PARTITION ({spec})")
