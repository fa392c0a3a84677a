"""What every join returns, and how a command publishes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame

from alsh_spark.config.options import require_known
from alsh_spark.config.settings import RULE_INPUTS, Settings
from alsh_spark.engine.result import REPORT_ATTRIBUTE, Result
from alsh_spark.errors import OutputError, SettingsError
from alsh_spark.journal import Journal
from alsh_spark.publishing.destination import Destination
from alsh_spark.publishing.sequence import published
from alsh_spark.report.page import ShownReport
from alsh_spark.report.summary import header
from alsh_spark.report_keys import Report

LIST_LENGTH = 20
"""How many items a search for all pairs above a score first looks for."""


def settings_with_a_score(values: Mapping[str, Any], known: tuple[str, ...]) -> Settings:
    """Return the settings of a search for all pairs that reach `min_score`."""
    require_known(values, known, RULE_INPUTS)
    if values.get("min_score") is None:
        raise SettingsError("min_score is required: it says which pairs are similar.")
    return Settings.of({**values, "k": LIST_LENGTH})


@dataclass(frozen=True)
class Joined:
    """The rows of a join, which Spark may have yet to compute."""

    rows: DataFrame
    result: Result | None
    """The search, unless an empty input left nothing to search."""
    sound: str
    """SQL that holds for each row that was written right."""
    figures: Report = field(default_factory=Report)
    """What the report gets beside the search's own sections."""

    def report(self, journal: Journal) -> Report:
        """Return the report so far."""
        return (self.result.report() if self.result else header(self.rows.sparkSession, journal)) | self.figures

    def with_report(self, journal: Journal) -> DataFrame:
        """Return the rows, with the report attached for `alsh_spark.report_of`."""
        vars(self.rows)[REPORT_ATTRIBUTE] = ShownReport(self.report(journal))
        return self.rows

    def publish(self, journal: Journal, destination: Destination) -> Report:
        """Write the rows, check them, and only then publish them. Return the report."""

        def write_and_check() -> Report:
            with journal.stages("search and write"):
                written = destination.stage(self.rows, self.result.catalogue if self.result else 0)
            with journal.stages("read back"):
                rows, sound = written.selectExpr("count(*)", f"count_if({self.sound})").collect()[0]
            if sound != rows:
                raise OutputError(
                    "output: what was written holds nulls or rows out of order, so nothing was published."
                )
            return {"pairs": rows}

        return published(journal, destination, lambda: self.report(journal), write_and_check)
