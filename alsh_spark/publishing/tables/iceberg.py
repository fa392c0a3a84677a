"""An Iceberg table: one commit replaces its rows, from a checked work table."""

from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from alsh_spark.errors import OutputError
from alsh_spark.history.nights import Night
from alsh_spark.log import notice
from alsh_spark.publishing.tables.base import Table
from alsh_spark.publishing.tables.properties import history_properties
from alsh_spark.report_keys import Report
from alsh_spark.spark.capabilities import setting
from alsh_spark.spark.failures import error_summary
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
    """Its snapshot records the number of items, and its properties hold the history."""

    def restore_point(self) -> dict[str, Any] | None:
        for (snapshot,) in self._metadata("refs").where(F.col("name") == "main").select("snapshot_id").collect():
            procedure = f"{quoted(self.tables.parts[0])}.system.set_current_snapshot"
            sql = f"CALL {procedure}(table => {quoted_text(self.name)}, snapshot_id => {snapshot}L)"
            return {"version": snapshot, "sql": sql}
        return None

    def commit(self, report: Report) -> None:
        super().commit(report)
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

    def _replace(self) -> None:
        writer = self._staged().writeTo(self.name).option("snapshot-property.alsh-catalogue", str(self._catalogue))
        writer.overwrite(F.lit(True))

    def _metadata(self, kind: str) -> DataFrame:
        return self.spark.table(f"{self.name}.{kind}")
