"""Publish, the last step of a run: write the lists, read them back, pass the gates, and only then commit."""

from dataclasses import asdict, replace
from functools import partial
from typing import TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.errors import AlshError, OutputError
from alsh_spark.publishing import change
from alsh_spark.publishing.comparison import Before, Comparison
from alsh_spark.publishing.destination import Destination
from alsh_spark.publishing.dry_run import preview
from alsh_spark.publishing.finished import Finished
from alsh_spark.publishing.sequence import published
from alsh_spark.publishing.showcase import showcase
from alsh_spark.publishing.verify import flattened, pair_fields, verify
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.report.copies import write_copies
from alsh_spark.report_keys import Report
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.failures import error_summary, is_outage
from alsh_spark.spark.meter import showing_progress
from alsh_spark.spark.reuse import reusable

Lists = TypeVar("Lists", bound=Finished)


def publish_lists(result: Lists, destination: Destination, job: RecommendJob) -> Lists:
    """Publish every list, unless a gate stops the run. The report's local copies are written in either case.

    A dry run ends where the search would begin, and writes nothing.
    """
    earlier = _earlier_result(result, destination, job)
    comparison = Comparison.begun(result, job, earlier)
    if job.dry_run:
        preview(result, destination, job)
        return result

    def write_and_compare() -> Report:
        comparison.update(_write_and_check(result, destination, job, earlier))
        return {"restore": destination.restore_point()}

    try:
        report = published(result.journal, destination, result.report, write_and_compare, compares_sizes=False)
    except AlshError as error:
        if error.report is not None:
            write_copies(error.report, job.report, job.html)
        raise
    result.outcome.update({"published": True, "restore": report["restore"]})
    write_copies(report, job.report, job.html)
    return result


def _write_and_check(
    result: Finished, destination: Destination, job: RecommendJob, earlier: Before
) -> dict[str, set[str]]:
    """Stage the lists and read them back. Return the sample of them that is compared with the earlier result's."""
    with result.journal.stages("search and write"), showing_progress(result.spark, result.workload()) as visits:
        lists, skipped = result.lists(visits), None
        if job.skip_empty_lists:
            lists, skipped = _without_empty_lists(reusable(lists, result.journal.ending) or lists, result.names[0])
        written = destination.stage(lists if job.layout == "nested" else flattened(lists), result.catalogue)
    with result.journal.stages("read back"):
        counts, lists_now = run_concurrently(
            written.sparkSession,
            partial(verify, written, result.owners, result.k, result.names, job.lists is None, skipped),
            partial(change.sampled_lists, written, earlier.most_users(result), result.names) if earlier.lists else dict,
        )
    if (marks := result.marks(written)) is not None:
        with result.journal.stages("remember"):
            destination.keep_marks(marks)
    coverage = round(counts.distinct_recommended / result.catalogue, 6) if result.catalogue else None
    result.outcome["output"] = asdict(counts) | {"catalogue_coverage": coverage}
    if job.html or result.report()["settings"].get("keep_item_cols"):
        result.outcome["showcase"] = showcase(written, result.names[0], pair_fields(lists))
    if result.owners.rows and not counts.recommendations:
        advice = "The report's section `matches` shows what each rule matched."
        result.journal.stop("empty-lists", f"every list is empty. {advice}")
    return lists_now


def _without_empty_lists(lists: DataFrame, owner: str) -> tuple[DataFrame, PartitionCounts]:
    """Return the lists that hold any item, and the users of the others."""
    is_empty = F.size("recommendations") == 0
    return lists.where(~is_empty), PartitionCounts.of(lists.where(is_empty).select(F.col(owner).alias("id")))


def _earlier_result(result: Finished, destination: Destination, job: RecommendJob) -> Before:
    """Read what is needed of the result that is to be replaced. Refuse one whose lists are of another kind."""
    try:
        earlier = destination.earlier()
        if earlier is None:
            return Before()
        with result.journal.stages("read the last result"):
            if not change.has_lists(earlier.rows, result.names):
                raise OutputError(
                    f"output: it holds no lists of {result.names[1]} for each {result.names[0]}, so this run will not "
                    "replace it. Write somewhere else, or delete it first."
                )
            figures = change.Figures.of_earlier(earlier, result.k, result.names)
            if job.skip_empty_lists and not earlier.report:
                # Its rows cannot tell how many users had none.
                figures = replace(figures, users=None, empty_lists=None)
            before = Before(figures, {}, earlier.nights)
            return replace(before, lists=change.sampled_lists(earlier.rows, before.most_users(result), result.names))
    except Exception as error:
        if is_outage(error) or isinstance(error, OutputError):
            raise
        # A damaged result must not keep a sound one from replacing it.
        result.journal.note(
            "unreadable-last-result",
            f"the last result cannot be read, so this one is not compared with it: {error_summary(error)}",
        )
        return Before()
