"""The interface that every output has, whether it is a folder or a table."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pyspark.sql import DataFrame

from alsh_spark.errors import OutputError
from alsh_spark.history.nights import Night
from alsh_spark.publishing.schema import DOES_NOT_FIT
from alsh_spark.report_keys import Report

# How Spark, Delta and Iceberg say that a table's own rules refuse some rows. No retry can help then.
_REFUSAL = re.compile(
    rf"(?:{DOES_NOT_FIT}|CHECK constraint|NOT NULL constraint|NOT_NULL_ASSERT_VIOLATION|Null value appeared in non-"
    r"nullable|EXCEED_LIMIT_LENGTH|Exceeds char/varchar|DELTA_CANNOT_MODIFY_APPEND_ONLY|only allow appends)[^\n]*"
)


@dataclass(frozen=True)
class Earlier:
    """The result that a run is about to replace."""

    rows: DataFrame
    catalogue: int | None
    """The number of items that it was made from, if that was recorded."""
    report: Report = field(default_factory=Report)
    """Its report, where one is stored with it."""
    nights: list[Night] = field(default_factory=list)
    """The history that travels with it."""


class Destination(ABC):
    """An output that one run has claimed. Readers see nothing of the run until `commit`."""

    keeps_stopped_runs: ClassVar[bool] = False
    """Whether `keep_hidden` keeps anything."""

    @abstractmethod
    def earlier(self) -> Earlier | None:
        """Return the result that readers see now, or None if there is none."""

    def earlier_report(self) -> Report:
        """Return what is known of the report of that result, which need not be one of lists."""
        earlier = self.earlier()
        return {} if earlier is None else {"input": {"catalogue": earlier.catalogue}}

    def fitted(self, frame: DataFrame) -> DataFrame:
        """Return rows in the output's own columns and types, or raise `OutputError` if those cannot hold them."""
        return frame

    @abstractmethod
    def stage(self, frame: DataFrame, catalogue: int = 0) -> DataFrame:
        """Write rows out of readers' sight, and return them as they read back.

        `catalogue` is the number of items, which an output that cannot hold the report records for the next run.
        """

    @abstractmethod
    def commit(self, report: Report) -> None:
        """Show the staged rows to readers, in place of any earlier result. The report's history is kept with them."""

    def marks(self) -> DataFrame | None:
        """Return what `keep_marks` kept for the result that readers see. Reading it fails if there was nothing."""
        return None

    def keep_marks(self, marks: DataFrame) -> None:
        """Store what a later refresh must know of the staged rows, out of readers' sight."""
        return None

    def keep_hidden(self, report: Report) -> None:
        """Keep the staged rows of a run that a gate has stopped, out of readers' sight, if this output can."""
        return None

    def restore_point(self) -> dict[str, Any] | None:
        """Return the `version` that readers see now and the `sql` that brings it back, if the format has versions."""
        return None


class Nowhere(Destination):
    """The output of a dry run that names none."""

    def earlier(self) -> None:
        return None

    def stage(self, frame: DataFrame, catalogue: int = 0) -> DataFrame:
        raise OutputError("output: none is named.")

    def commit(self, report: Report) -> None:
        raise OutputError("output: none is named.")


@contextmanager
def refusals_as_output_errors() -> Iterator[None]:
    """Raise `OutputError` where a table refuses rows for a constraint or a column's type."""
    try:
        yield
    except Exception as error:
        if refusal := _REFUSAL.search(str(error)):
            raise OutputError(
                f"output: the table refused the result, so nothing was published: {refusal[0][:300]}"
            ) from error
        raise
