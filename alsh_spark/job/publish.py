"""Publish, the last stage of a run: write the lists, read them back, pass the gates, and only then commit."""

import json
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.jobs import IndexJob, RecommendJob
from alsh_spark.errors import RecallError, ShrinkError, StrictError
from alsh_spark.index_format.writing import save_index
from alsh_spark.inputs.checks.counts import PartitionCounts
from alsh_spark.job import change, gates
from alsh_spark.job.finished import Finished
from alsh_spark.job.health import warn_of_empty_result
from alsh_spark.job.result import Result
from alsh_spark.job.showcase import showcase
from alsh_spark.publishing.destination import Destination
from alsh_spark.publishing.folders.base import Folder
from alsh_spark.publishing.verify import flattened, pair_fields, verify
from alsh_spark.report import page
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.failures import error_summary, is_outage
from alsh_spark.spark.progress import warn
from alsh_spark.spark.reuse import reusable

Lists = TypeVar("Lists", bound=Finished)


def publish_lists(result: Lists, destination: Destination, job: RecommendJob) -> Lists:
    """Publish every list, unless a gate stops the run. The report's local copies are written in either case."""
    # A Connect address may carry a token.
    options = {name: value for name, value in job.as_dict().items() if name != "master"}
    result.outcome.update(job=options, published=False, output=None, change=None)
    try:
        _write_and_check(result, destination, job)
    except (RecallError, ShrinkError, StrictError) as error:
        _write_copies(result.report() | {"stopped_because": str(error)}, job)
        raise
    result.outcome["published"] = True
    destination.commit(result.report())
    _write_copies(result.report(), job)
    return result


def publish_index(result: Result, folder: Folder, job: IndexJob) -> Result:
    """Save the index that a run has built."""
    gates.require_no_warning(result.warnings, job.strict)
    report = result.report()
    with result.stages("save"):
        save_index(result.index, folder, report)
    return result


def _write_and_check(result: Finished, destination: Destination, job: RecommendJob) -> None:
    """Stage the lists. The gates are tried before the search, to stop early, and again when all figures are known."""
    gates.require_recall(result.audit, job.min_recall)
    before, lists_before = _earlier_result(result, destination, job)
    _compare_and_gate(result, before, job)

    with result.stages("search and write"):
        lists, skipped = _without_empty_lists(result) if job.skip_empty_lists else (result.lists(), None)
        written = destination.stage(lists if job.layout == "nested" else flattened(lists), result.catalogue)
    with result.stages("read back"):
        counts, lists_now = run_concurrently(
            written.sparkSession,
            partial(verify, written, result.owners, result.k, result.names, job.lists is None, skipped),
            partial(_sampled_lists, written if lists_before else None, before, result),
        )
    coverage = round(counts.distinct_recommended / result.catalogue, 6) if result.catalogue else None
    result.outcome["output"] = asdict(counts) | {"catalogue_coverage": coverage}
    if job.html or result.report()["settings"].get("keep_item_cols"):
        result.outcome["showcase"] = showcase(written, result.names[0], pair_fields(lists))
    warn_of_empty_result(counts, result.owners.rows)
    _compare_and_gate(result, before, job, change.compare_lists(lists_before, lists_now))


def _without_empty_lists(result: Finished) -> tuple[DataFrame, PartitionCounts]:
    """Return the lists that hold any item, and the users of the others."""
    lists = result.lists()
    lists = reusable(lists) or lists
    is_empty = F.size("recommendations") == 0
    return lists.where(~is_empty), PartitionCounts.of(lists.where(is_empty).select(F.col(result.names[0]).alias("id")))


def _earlier_result(
    result: Finished, destination: Destination, job: RecommendJob
) -> tuple[change.Figures | None, dict[str, set[str]]]:
    """Return the figures of the result that is to be replaced, and a sample of its lists."""
    try:
        earlier = destination.earlier()
        if earlier is None:
            return None, {}
        with result.stages("read the last result"):
            figures = change.Figures.of_earlier(earlier, result.k, result.names)
            if figures is not None and job.skip_empty_lists and not earlier.report:
                # Its rows cannot tell how many users had none.
                figures = replace(figures, users=None, empty_lists=None)
            is_alike = change.has_lists(earlier.rows, result.names)
            return figures, _sampled_lists(earlier.rows if is_alike else None, figures, result)
    except Exception as error:
        if is_outage(error):
            raise
        # A damaged result must not keep a sound one from replacing it.
        warn(
            "unreadable-last-result",
            f"the last result cannot be read, so this one is not compared with it: {error_summary(error)}",
        )
        return None, {}


def _sampled_lists(rows: DataFrame | None, before: change.Figures | None, result: Finished) -> dict[str, set[str]]:
    if rows is None or before is None:
        return {}
    return change.sampled_lists(rows, max(before.users or 0, result.owners.rows), result.names)


def _compare_and_gate(
    result: Finished, before: change.Figures | None, job: RecommendJob, lists: dict[str, Any] | None = None
) -> None:
    """Put the change into the report, and apply the gates. `lists` compares the sampled lists, once there are any."""
    if before is not None:
        section = change.change_section(before, change.Figures.of_report(result.report())) | {"lists": lists}
        result.outcome["change"] = section
        change.warn_of_large_changes(section)
    gates.require_size(result.outcome["change"], job.max_shrink)
    gates.require_no_warning(result.warnings, job.strict)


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
