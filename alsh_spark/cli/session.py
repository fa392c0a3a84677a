"""The Spark session for a command's job."""

import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from pyspark.sql import SparkSession

from alsh_spark.config.jobs import Job, PromoteJob, RollbackJob, RunsJob, input_paths, input_tables
from alsh_spark.config.run_names import POINTERS
from alsh_spark.errors import InputError
from alsh_spark.spark.session import needs_no_spark, reads_this_disk, session


def session_of(job: Job) -> AbstractContextManager[SparkSession]:
    """Provide the session that a job asks for. It has a metastore if the job names a table."""
    paths = input_paths(job)
    tables = input_tables(job)
    if reads_this_disk(job.master):
        for path in paths:
            _require_present(path)
    return session(job.master, job.verbose, bool(getattr(job, "output_table", None) or tables))


def _require_present(path: str) -> None:
    """Refuse a plain local path that does not exist, which spares the user the wait for Spark."""
    is_plain = not re.search(r"^\w+:|[*?\[{\\]", path)
    is_in_dated_run = (Path(path).parent / POINTERS).exists()
    if is_plain and not is_in_dated_run and not Path(path).expanduser().exists():
        raise InputError(f"{Path(path).absolute()} does not exist. A table is named as table:NAME.")


def session_for_runs(job: RunsJob | RollbackJob | PromoteJob) -> AbstractContextManager[SparkSession | None]:
    """Provide a session that reaches a folder of dated runs, or none if it is on this machine's disk."""
    job.require("output")
    return nullcontext() if needs_no_spark(str(job.output), job.master) else session(job.master, job.verbose)
