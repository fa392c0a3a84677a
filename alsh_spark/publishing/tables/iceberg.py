"""An Iceberg table: the lists are written once, to a branch, and the main branch moves there after the check."""

from contextlib import suppress
from typing import Any

from pyspark.errors import ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.errors import OutputError
from alsh_spark.history.nights import Night
from alsh_spark.log import log, notice
from alsh_spark.publishing.tables.base import Table
from alsh_spark.publishing.tables.properties import history_properties
from alsh_spark.spark.capabilities import refresh_table, setting
from alsh_spark.spark.failures import error_summary, is_outage
from alsh_spark.storage.catalog import quoted, quoted_text, set_table_properties, table_properties


def refuse_write_audit_publish(spark: SparkSession, table: str) -> None:
    """Refuse a table to which this session's writes would only be staged, where no reader sees them."""
    for key in ("spark.wap.id", "spark.wap.branch"):
        if setting(spark, key) and table_properties(spark, table).get("write.wap.enabled", "").lower() == "true":
            raise OutputError(
                f"output: {key} is set, so a write to table {table} would only be staged, and its readers would see no "
                f"change. Nothing was written. Unset {key} for this job, which audits its result before it publishes."
            )


class IcebergTable(Table):
    """Without Iceberg's SQL extensions, or where the catalog refuses branches, a work table takes their place."""

    _has_branch = False

    @property
    def _branch(self) -> str:
        return f"alsh_{self.role}"

    def restore_point(self) -> dict[str, Any] | None:
        for (snapshot,) in self._metadata("refs").where(F.col("name") == "main").select("snapshot_id").collect():
            return {"version": snapshot, "sql": self._sql("set_current_snapshot", f"snapshot_id => {snapshot}L")}
        return None

    def commit(self, report: dict[str, Any]) -> None:
        super().commit(report)
        # The snapshot was made before tonight's figures were known, so it cannot hold them.
        try:
            set_table_properties(self.spark, self.name, history_properties(self._nights))
        except Exception as error:
            notice(f"the lists are published, but this run is missing from their history: {error_summary(error)}")

    def _recorded(self) -> tuple[int | None, list[Night]]:
        current = self._metadata("history").where("is_current_ancestor").select("snapshot_id")
        recorded = F.col("summary")["alsh-catalogue"]
        ours = self._metadata("snapshots").join(current, "snapshot_id").where(recorded.isNotNull())
        latest = ours.orderBy(F.desc("committed_at")).select(recorded).head(1)
        return int(latest[0][0]) if latest else None, []

    def _write_staged(self, rows: DataFrame) -> None:
        try:
            self.spark.sql(f"ALTER TABLE {self.name} CREATE BRANCH {self._branch}")
        except Exception as error:
            if is_outage(error):
                raise
            log.info("staging in a work table, since no branch can be made: %s", error_summary(error))
            super()._write_staged(rows)
            return
        self._has_branch = True
        # A reader in another thread may have put the table's state before a change into the session's cache. There
        # the branch would be missing, or would still hold the earlier lists, which the check would take for the new.
        refresh_table(self.spark, self.name)
        self._overwrite(f"{self.name}.branch_{self._branch}", rows)
        refresh_table(self.spark, self.name)

    def _staged(self) -> DataFrame:
        return self.spark.table(f"{self.name}.branch_{self._branch}") if self._has_branch else super()._staged()

    def _replace(self) -> None:
        if self._has_branch:
            try:
                self._call("fast_forward", f"branch => 'main', to => '{self._branch}'")
                return
            except Exception as error:
                log.info("copying the result, since the main branch cannot move to it: %s", error_summary(error))
                self.lease.confirm()
        self._overwrite(self.name, self._staged())

    def _overwrite(self, target: str, rows: DataFrame) -> None:
        summary = {"alsh-branch": self._branch, "alsh-catalogue": str(self._catalogue)}
        options = {f"snapshot-property.{key}": value for key, value in summary.items()}
        rows.writeTo(target).options(**options).overwrite(F.lit(True))

    def _recover(self) -> None:
        super()._recover()
        if branches := self._branches("alsh_new_[0-9a-f]{8}"):
            self.lease.confirm()
        self._drop_branches(branches)

    def _tidy(self) -> None:
        if self._has_branch:
            self._drop_branches(self._branches(self._branch))
        else:
            super()._tidy()

    def _branches(self, pattern: str) -> list[str]:
        refresh_table(self.spark, self.name)
        return [row["name"] for row in self._metadata("refs").where(F.col("name").rlike(f"^{pattern}$")).collect()]

    def _drop_branches(self, branches: list[str]) -> None:
        """Drop branches, and the files of those that were never published. No other snapshot expires."""
        for branch in branches:
            with suppress(ParseException):
                self.spark.sql(f"ALTER TABLE {self.name} DROP BRANCH {branch}")
            if table_properties(self.spark, self.name).get("gc.enabled", "").lower() == "false":
                # The catalog keeps the deleting of files to itself.
                continue
            ours = self._metadata("snapshots").where(F.col("summary")["alsh-branch"] == branch)
            unpublished = ours.join(self._metadata("history"), "snapshot_id", "left_anti").select("snapshot_id")
            for (snapshot,) in unpublished.collect():
                with suppress(ParseException):
                    self._call(
                        "expire_snapshots", f"older_than => TIMESTAMP '1971-01-01', snapshot_ids => ARRAY({snapshot}L)"
                    )

    def _metadata(self, kind: str) -> DataFrame:
        return self.spark.table(f"{self.name}.{kind}")

    def _call(self, procedure: str, arguments: str) -> None:
        self.spark.sql(self._sql(procedure, arguments)).collect()

    def _sql(self, procedure: str, arguments: str) -> str:
        catalog = quoted(self.tables.parts[0])
        return f"CALL {catalog}.system.{procedure}(table => {quoted_text(self.name)}, {arguments})"
