"""What publishing needs of a run, whether its lists come from the search or from the caller."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from alsh_spark.building.audit import Audit
from alsh_spark.history.tonight import Evidence
from alsh_spark.journal import Journal
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.report_keys import Report
from alsh_spark.spark.meter import Workload


@dataclass(frozen=True, kw_only=True)
class Finished(ABC):
    """Checked lists, which Spark may have yet to compute."""

    spark: SparkSession
    owners: PartitionCounts
    """The users who get a list."""
    names: tuple[str, str]
    """The id column of a list's owner, and that of its items."""
    k: int
    catalogue: int
    """The number of items that the lists were chosen from, or 0 if that is not known."""
    audit: Audit | None
    journal: Journal
    outcome: Report = field(default_factory=Report)
    """What publishing adds to the report."""

    @abstractmethod
    def lists(self, visits: Any = None) -> DataFrame:
        """Return one row for each user. `visits` is the counter that `showing_progress` provides."""

    @abstractmethod
    def some_lists(self, count: int) -> DataFrame:
        """Return the rows of a few users, without a search for the others."""

    @abstractmethod
    def owner_ids(self) -> DataFrame:
        """Return the `id` of each user who gets a list, without a search."""

    @abstractmethod
    def evidence(self) -> Evidence:
        """Return what the history keeps of the inputs, beside the report's figures."""

    def marks(self, written: DataFrame) -> DataFrame | None:
        """Return what a later refresh must know of the rows that were written, if one is wanted."""
        return None

    def workload(self) -> Workload | None:
        """Return what the search has to do, if there is a search."""
        return None

    def estimate(self) -> dict[str, Any] | None:
        """Return the report's section on what the search will take, if there is a search."""
        return None

    @abstractmethod
    def report(self) -> Report:
        """Return the settings, the counts, the measured recall and the times so far, as values that JSON can hold."""
