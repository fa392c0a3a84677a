"""The tables that runs keep beside an output table: a lease's entries, and the staged copy of a result."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from pyspark.errors import ParseException
from pyspark.sql import DataFrame, SparkSession

from alsh_spark.spark.capabilities import refresh_table
from alsh_spark.storage.catalog import (
    SESSION_CATALOG,
    Description,
    quoted,
    quoted_text,
    set_table_properties,
    table_properties,
)
from alsh_spark.storage.locations import store_for_writing

OUTPUT = ""
"""The role of the output table itself."""
NOTE = "alsh.note"


@dataclass(frozen=True)
class WorkTables:
    """The tables named `OUTPUT__alsh_ROLE`, where a role is such as `lease_RUN` or `new_RUN`."""

    spark: SparkSession
    parts: tuple[str, ...]
    """The output's catalog, namespace and table."""
    provider: str | None
    """The format of new tables, or None for the catalog's default."""
    output_location: str = ""
    """The folder of the output table, if it exists."""

    def name(self, role: str = OUTPUT) -> str:
        """Return the quoted name of the table with this role."""
        return quoted(*self.parts[:-1], self._table(role))

    def exists(self, role: str = OUTPUT) -> bool:
        """Return whether the table with this role exists."""
        return self.spark.catalog.tableExists(self.name(role))

    def roles(self, pattern: str) -> list[str]:
        """Return the roles that exist and match a regular expression."""
        prefix = f"{self.parts[-1]}__alsh_".lower()
        try:
            rows = self.spark.sql(f"SHOW TABLES IN {quoted(*self.parts[:-1])} LIKE '*__alsh_*'").collect()
        except Exception as error:
            # An Iceberg catalog of folders makes a namespace's folder with its first table.
            if not re.search("Namespace does not exist|SCHEMA_NOT_FOUND", str(error)):
                raise
            return []
        roles = (row[1].lower().removeprefix(prefix) for row in rows if row[1].lower().startswith(prefix))
        return [role for role in roles if re.fullmatch(pattern, role)]

    def create(self, role: str, frame: DataFrame, is_external: bool = False) -> None:
        """Write a new table. It is managed, or else it lies beside the output's folder."""
        writer = frame.write.format(self.provider) if self.provider else frame.write
        if is_external:
            writer = writer.option("path", f"{self.output_location.rstrip('/').rpartition('/')[0]}/{self._table(role)}")
        writer.saveAsTable(self.name(role))

    def create_like(self, role: str, location: str) -> None:
        """Make an empty table like the output, in another folder."""
        place = f"LOCATION {quoted_text(location)}"
        try:
            self.spark.sql(f"CREATE TABLE {self.name(role)} LIKE {self.name()} {place}")
        except ParseException:
            if self.parts[0].lower() != SESSION_CATALOG:
                raise
            # Spark 3.5 takes no catalog here, and always means the session's.
            short = replace(self, parts=self.parts[1:])
            self.spark.sql(f"CREATE TABLE {short.name(role)} LIKE {short.name()} {place}")

    def rename(self, role: str, new_role: str) -> None:
        """Rename a table. The session's catalog takes no catalog in the new name."""
        target = replace(self, parts=self.parts[1:]) if self.parts[0].lower() == SESSION_CATALOG else self
        self.spark.sql(f"ALTER TABLE {self.name(role)} RENAME TO {target.name(new_role)}")

    def drop(self, role: str) -> None:
        """Drop a work table with its files, which Iceberg and external tables would keep."""
        if not self.exists(role):
            return
        name = self.name(role)
        found = Description.of(self.spark, name)
        if found.provider == "iceberg":
            # With gc.enabled=false, as under Nessie, a purge is refused.
            with suppress(Exception):
                self.spark.sql(f"DROP TABLE IF EXISTS {name} PURGE")
        self.spark.sql(f"DROP TABLE IF EXISTS {name}")
        if found.provider == "iceberg" or not found.is_managed:
            self.delete_folder(found.location, role)

    def delete_folder(self, location: str, role: str) -> None:
        """Delete the folder of a work table that is in no catalog, if it bears that table's name and we may."""
        if self._table(role).lower() in location.rpartition("/")[2].lower() and location != self.output_location:
            with suppress(Exception):
                store = store_for_writing(self.spark, location)
                store.delete(store.resolve(location))

    def folder_beside(self, location: str, role: str) -> str:
        """Return where the catalog would put the table with this role, given the location of another work table."""
        return f"{location.rpartition('/')[0]}/{self._table(role).lower()}"

    def note(self, role: str) -> str:
        """Return the text that `set_note` left in a table's properties."""
        refresh_table(self.spark, self.name(role))
        return table_properties(self.spark, self.name(role)).get(NOTE, "")

    def set_note(self, role: str, text: str) -> None:
        """Leave a text for other runs in a table's properties."""
        set_table_properties(self.spark, self.name(role), {NOTE: text})

    def _table(self, role: str) -> str:
        return self.parts[-1] + (role and f"__alsh_{role}")


@dataclass
class TableEntries:
    """A lease's entries as empty tables, since the output table's own folder may be closed to us."""

    tables: WorkTables
    is_external: bool = False
    """Whether the database has proved unable to hold managed tables, as one of Glue with no location is."""

    def runs(self) -> list[str]:
        return [role.removeprefix("lease_") for role in self.tables.roles("lease_[0-9a-f]{8}")]

    def read(self, run: str) -> str:
        return self.tables.note(f"lease_{run}")

    def write(self, run: str, text: str) -> None:
        if run not in self.runs():
            empty = self.tables.spark.range(0)
            try:
                self.tables.create(f"lease_{run}", empty, is_external=self.is_external)
            except Exception:
                if self.is_external or not self.tables.output_location:
                    raise
                self.tables.create(f"lease_{run}", empty, is_external=True)
                self.is_external = True
        self.tables.set_note(f"lease_{run}", text)

    def remove(self, run: str) -> None:
        self.tables.drop(f"lease_{run}")
