"""What publishing needs of a run, whether its lists come from the search or from the caller."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame

from alsh_spark.inputs.checks.counts import PartitionCounts
from alsh_spark.inputs.readings import Readings
from alsh_spark.job.audit import Audit
from alsh_spark.spark.progress import Stages, Warnings


@dataclass(frozen=True, kw_only=True)
class Finished(ABC):
    """Checked lists, which Spark may have yet to compute."""

    owners: PartitionCounts
    """The users who get a list."""
    names: tuple[str, str]
    """The id column of a list's owner, and that of its items."""
    k: int
    catalogue: int
    """The number of items that the lists were chosen from, or 0 if that is not known."""
    audit: Audit | None
    stages: Stages
    warnings: Warnings
    readings: Readings
    outcome: dict[str, Any] = field(default_factory=dict)
    """What publishing adds to the report."""

    @abstractmethod
    def lists(self) -> DataFrame:
        """Return one row for each user."""

    @abstractmethod
    def report(self) -> dict[str, Any]:
        """Return the settings, the counts, the measured recall and the times so far, as values that JSON can hold."""
