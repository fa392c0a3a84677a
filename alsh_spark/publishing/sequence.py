"""The one sequence by which any result reaches a claimed destination: write, read back, judge, and only then show."""

from collections.abc import Callable, Mapping

from pyspark.sql import DataFrame

from alsh_spark.errors import AlshError, OutputError
from alsh_spark.journal import Journal
from alsh_spark.masking import masked
from alsh_spark.publishing.destination import Destination
from alsh_spark.publishing.folders.base import Folder
from alsh_spark.publishing.gates import check_sizes
from alsh_spark.report_keys import Report


def published(
    journal: Journal,
    destination: Destination,
    report_so_far: Callable[[], Report],
    write_and_check: Callable[[], Report | None],
    stored: Callable[[Report], Report] = lambda report: report,
    compares_sizes: bool = True,
) -> Report:
    """Publish a result and return its report, or raise if a gate stops the run.

    Args:
        journal: has the findings, to which the writing may add.
        destination: the claimed output.
        report_so_far: returns all that is known of the run at that moment.
        write_and_check: stages the result, raises unless it reads back whole, and may return more for the report.
        stored: returns what of a report may be kept with the result.
        compares_sizes: whether sizes are judged against the last result's. Lists have a fuller comparison instead.
    """
    earlier = destination.earlier_report() if compares_sizes else {}
    check_sizes(journal, earlier, report := report_so_far())
    stop_early(journal, destination, report)
    written = write_and_check() or {}
    check_sizes(journal, earlier, report := report_so_far() | written)
    try:
        _require_sound(journal, report)
    except AlshError as error:
        destination.keep_hidden(stored(error.report or {}))
        raise
    report = masked(_with_findings(journal, report) | {"published": True})
    destination.commit(stored(report))
    return report


def stop_early(journal: Journal, destination: Destination, report: Report) -> None:
    """Spare a run its main work if a gate is sure to stop it, unless the result would be kept for `promote`."""
    if not destination.keeps_stopped_runs:
        _require_sound(journal, report)


def write_subfolders(
    journal: Journal, folder: Folder, parts: Mapping[str, DataFrame], counts: Mapping[str, int]
) -> None:
    """Stage each part under its name, and raise unless it reads back with its count of rows."""
    with journal.stages("write"):
        for name, rows in parts.items():
            if folder.stage(rows, below=f"/{name}").count() != counts[name]:
                raise OutputError(f"output: not all rows of {name} read back, so nothing was published.")


def _require_sound(journal: Journal, report: Report) -> None:
    """Raise, with the report attached, if a finding stops the run."""
    try:
        journal.require_sound()
    except AlshError as error:
        error.report = masked(_with_findings(journal, report) | {"published": False, "stopped_because": str(error)})
        raise


def _with_findings(journal: Journal, report: Report) -> Report:
    """Return a report with this run's findings. If there are none, an index keeps those of its build."""
    return report | journal.section() if journal.found else report
