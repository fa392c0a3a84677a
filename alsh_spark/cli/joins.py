"""What the commands `similar-pairs`, `deduplicate` and `nearest-join` share."""

import time
from collections.abc import Callable, Sequence

from pyspark.sql import SparkSession

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import JoinJob
from alsh_spark.engine.joins.joined import Joined
from alsh_spark.engine.nightly import check_output
from alsh_spark.journal import Journal, gated
from alsh_spark.publishing.claim import claim_for_lists
from alsh_spark.publishing.schema import ResultColumns
from alsh_spark.report.summary import recall_lines, warning_lines
from alsh_spark.report_keys import Report

Prepared = tuple[Sequence[str], Callable[[], Joined]]
"""The columns that a join will have, and the function that does its work."""


def publish_join(job: JoinJob, rows_are: str, prepare: Callable[[Journal, SparkSession], Prepared]) -> Report:
    """Claim the output, run a join and publish it. Print how it went, and return the report."""
    check_output(job)
    started = time.monotonic()
    with session_of(job) as spark, gated(job, runs_to_the_end=True) as journal:
        columns, join = prepare(journal, spark)
        with claim_for_lists(spark, job, ResultColumns(columns)) as destination:
            report = join().publish(journal, destination)
    seconds = time.monotonic() - started
    print(f"Wrote {report['pairs']:,} {rows_are} to {job.output or job.output_table} in {seconds:.1f} s.")
    recall = recall_lines(report) if "recall" in report else []
    for line in [*recall, *(f"note: {text}" for text in warning_lines(report))]:
        print(f"  {line}")
    return report
