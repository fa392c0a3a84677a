"""`alsh-spark promote`: publish a dated run that is kept out of sight."""

from typing import Any

from alsh_spark.cli.session import session_for_runs
from alsh_spark.config.jobs import PromoteJob
from alsh_spark.runs import promote


def command(job: PromoteJob, values: dict[str, Any]) -> None:
    """Publish the newest hidden run, or the one that is named."""
    with session_for_runs(job) as spark:
        run = promote(str(job.output), job.run, spark)
    print(f"Readers of {job.output} now see {run}.")
