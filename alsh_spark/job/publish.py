"""Publish, the last stage of a run: write the lists, read them back, pass the gates, and only then commit."""

import json
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.jobs import IndexJob, RecommendJob
from alsh_spark.index_format.edition import Edition
from alsh_spark.inputs.checks.counts import PartitionCounts
from alsh_spark.job import change, gates
from alsh_spark.job.comparison import Before, Comparison
from alsh_spark.job.finished import Finished
from alsh_spark.job.health import warn_of_empty_result
from alsh_spark.job.result import Result
from alsh_spark.job.showcase import showcase
from alsh_spark.log import warn
from alsh_spark.publishing.destination import Destination
from alsh_spark.publishing.folders.base import Folder
from alsh_spark.publishing.verify import flattened, pair_fields, verify
from alsh_spark.report import page
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.failures import error_summary, is_outage
from alsh_spark.spark.meter import showing_progress
from alsh_spark.spark.reuse import reusable

Lists = TypeVar("Lists", bound=Finished)


def publish_lists(result: Lists, destination: Destination, job: RecommendJob) -> Lists:
    """Publish every list, unless a gate stops the run. The report's local copies are written in either case."""
    earlier = _earlier_result(result, destination, job)
    comparison = Comparison.begun(result, job, earlier)
    try:
        # The gates are tried early to spare the search, unless its lists would be kept for `promote`.
        if not destination.keeps_stopped_runs:
            gates.require_all(result, job)
        comparison.update(_write_and_check(result, destination, job, earlier))
        gates.require_all(result, job)
    except gates.STOPS as error:
        report = result.report() | {"stopped_because": str(error)}
        destination.keep_hidden(report)
        _write_copies(report, job)
        raise
    result.outcome.update(published=True, restore=destination.restore_point())
    destination.commit(result.report())
    _write_copies(result.report(), job)
    return result


def publish_index(result: Result, folder: Folder, job: IndexJob) -> Result:
    """Save the index that a run has built."""
    gates.require_no_warning(result.warnings, job.strict)
    report = result.report()
    with result.stages("save"):
        Edition.of(result.index).save(folder, report)
    return result


def _write_and_check(
    result: Finished, destination: Destination, job: RecommendJob, earlier: Before
) -> dict[str, Any] | None:
    """Stage the lists and read them back. Return how a sample of them differs from the earlier result's."""
    with result.stages("search and write"), showing_progress(result.spark, result.workload()) as visits:
        lists, skipped = result.lists(visits), None
        if job.skip_empty_lists:
            lists, skipped = _without_empty_lists(lists, result.names[0])
        written = destination.stage(lists if job.layout == "nested" else flattened(lists), result.catalogue)
    with result.stages("read back"):
        counts, lists_now = run_concurrently(
            written.sparkSession,
            partial(verify, written, result.owners, result.k, result.names, job.lists is None, skipped),
            partial(_sampled_lists, written if earlier.lists else None, earlier.figures, result),
        )
    coverage = round(counts.distinct_recommended / result.catalogue, 6) if result.catalogue else None
    result.outcome["output"] = asdict(counts) | {"catalogue_coverage": coverage}
    if job.html or result.report()["settings"].get("keep_item_cols"):
        result.outcome["showcase"] = showcase(written, result.names[0], pair_fields(lists))
    warn_of_empty_result(counts, result.owners.rows)
    return change.compare_lists(earlier.lists, lists_now)


def _without_empty_lists(lists: DataFrame, owner: str) -> tuple[DataFrame, PartitionCounts]:
    """Return the lists that hold any item, and the users of the others."""
    lists = reusable(lists) or lists
    is_empty = F.size("recommendations") == 0
    return lists.where(~is_empty), PartitionCounts.of(lists.where(is_empty).select(F.col(owner).alias("id")))


def _earlier_result(result: Finished, destination: Destination, job: RecommendJob) -> Before:
    try:
        earlier = destination.earlier()
        if earlier is None:
            return Before()
        with result.stages("read the last result"):
            figures = change.Figures.of_earlier(earlier, result.k, result.names)
            if figures is not None and job.skip_empty_lists and not earlier.report:
                # Its rows cannot tell how many users had none.
                figures = replace(figures, users=None, empty_lists=None)
            is_alike = change.has_lists(earlier.rows, result.names)
            return Before(figures, _sampled_lists(earlier.rows if is_alike else None, figures, result), earlier.nights)
    except Exception as error:
        if is_outage(error):
            raise
        # A damaged result must not keep a sound one from replacing it.
        warn(
            "unreadable-last-result",
            f"the last result cannot be read, so this one is not compared with it: {error_summary(error)}",
        )
        return Before()


def _sampled_lists(rows: DataFrame | None, before: change.Figures | None, result: Finished) -> dict[str, set[str]]:
    if rows is None or before is None:
        return {}
    return change.sampled_lists(rows, max(before.users or 0, result.owners.rows), result.names)


def _write_copies(report: dict[str, Any], job: RecommendJob) -> None:
    """Write the report's local copies. The run's outcome is settled by now, so a copy that fails cannot change it."""
    for path, render in ((job.report, _as_json), (job.html, page.render)):
        try:
            if path:
                Path(path).write_text(render(report), encoding="utf-8")
        except OSError as error:
            warn("report-not-written", f"report: {path} could not be written: {error.strerror}.")


def _as_json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2) + "\n"
