"""`alsh-spark rollback`: return readers to an earlier dated run."""

from typing import Any

from alsh_spark.cli.session import session_for_runs
from alsh_spark.config.jobs import RollbackJob
from alsh_spark.runs import rollback


def command(job: RollbackJob, values: dict[str, Any]) -> None:
    """Hide the newest run, or all after the one that is named."""
    with session_for_runs(job) as spark:
        run = rollback(str(job.output), job.run, spark)
    print(f"Readers of {job.output} now see {run}. `alsh-spark promote` would undo this.")
