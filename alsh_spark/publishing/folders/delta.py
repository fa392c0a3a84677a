"""A Delta table at a path. Delta has no branches, so the lists are checked in the work folder and then copied."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame

from alsh_spark.errors import OutputError
from alsh_spark.history.nights import nights_of_report
from alsh_spark.publishing import delta
from alsh_spark.publishing.destination import Destination, Earlier
from alsh_spark.publishing.folders.base import SPARKS_OWN, Folder
from alsh_spark.publishing.schema import ResultColumns, converted, fitted
from alsh_spark.report_keys import Report
from alsh_spark.spark.failures import error_summary
from alsh_spark.storage.catalog import quoted, quoted_text
from alsh_spark.storage.locations import matches
from alsh_spark.storage.stores import escape_glob
from alsh_spark.storage.table_formats import CONNECTORS, lacks_connector


@dataclass
class DeltaFolder(Folder):
    """The rows are replaced in one commit, which keeps the table's properties, partitioning and clustering."""

    columns: ResultColumns = field(kw_only=True)

    def earlier(self) -> Earlier | None:
        if not self._exists():
            return None
        catalogue, nights = delta.recorded(self.spark, quoted_text(self.path))
        return Earlier(self._table(), catalogue, nights=nights)

    def earlier_report(self) -> Report:
        return Destination.earlier_report(self)

    def restore_point(self) -> dict[str, Any] | None:
        if not self._exists():
            return None
        return delta.restore_point(self.spark, quoted_text(self.path), f"delta.{quoted(self.path)}")

    def fitted(self, frame: DataFrame) -> DataFrame:
        return fitted(frame, self._table().schema, self.path) if self._exists() else frame

    def stage(self, frame: DataFrame, catalogue: int = 0, below: str = "") -> DataFrame:
        self._catalogue = catalogue
        self._written = super().stage(self.fitted(frame))
        return converted(self._written, frame.schema)

    def marks(self) -> DataFrame | None:
        return self.spark.read.orc(escape_glob(self._marks_folder()))

    def keep_marks(self, marks: DataFrame) -> None:
        marks.write.orc(self._marks_folder(), mode="overwrite")

    def _marks_folder(self) -> str:
        return f"{self.work.removesuffix('work')}refresh/marks"

    def commit(self, report: Report) -> None:
        self._nights = nights_of_report(report)
        self._lease.confirm()
        self._make_visible()

    def _current(self) -> None:
        """Return nothing: the table's columns have shown its kind."""

    def _work_folder(self) -> str:
        """Work beside the table, or inside it for a role that may write nowhere else.

        Beside is the first choice, since Databricks refuses to write other formats inside a Delta table's folder.
        """
        probe = f"{self._folder_beside()}/probe-{uuid.uuid4().hex[:8]}"
        try:
            self.store.write_text(probe, "")
            self.store.delete(probe)
            self.store.prune(self._folder_beside())
        except Exception:
            return super()._work_folder()
        return self._folder_beside()

    def _make_visible(self) -> None:
        exists = self._exists()
        writer = self._written.write.format("delta").options(
            **delta.commit_options(self.spark, self._catalogue, self._nights, exists)
        )
        writer.mode("overwrite" if exists and self.overwrite else "errorifexists").save(self.path)
        self.store.delete(self.staging)

    def _require_free(self) -> None:
        try:
            if self._exists():
                self._require_a_result()
            else:
                self._require_room()
        except OutputError:
            raise
        except Exception as error:
            cause = f"this session lacks {CONNECTORS['delta']}." if lacks_connector(error) else error_summary(error)
            raise OutputError(f"output: {self.path} cannot be written as Delta: {cause}") from error

    def _require_a_result(self) -> None:
        if not self.overwrite:
            raise OutputError(f"output: {self.path} already exists. Pass --overwrite to replace the table's rows.")
        self.columns.require_in(self._table().schema, self.path)

    def _require_room(self) -> None:
        """Refuse a folder with other files in it, and a session that cannot write Delta."""
        names = self._contents()
        # A log with no commit is from a first write that died. Its files are in no snapshot.
        if "_delta_log" in names:
            names = [name for name in names if not name.startswith(("_delta_log", "part-"))]
        if foreign := [name for name in names if not SPARKS_OWN.fullmatch(name)]:
            raise OutputError(f"output: {self.path} holds {foreign[0]!r}, and is no Delta table. Write somewhere else.")
        with self._probe() as probe:
            self.spark.range(0).write.format("delta").save(probe)

    def _exists(self) -> bool:
        return bool(matches(self.spark, f"{escape_glob(self.path)}/_delta_log/*.json"))

    def _table(self) -> DataFrame:
        return self.spark.read.format("delta").load(self.path)
