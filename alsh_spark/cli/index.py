"""`alsh-spark index`: build an index and save it."""

from functools import partial
from typing import Any

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import IndexJob, input_paths
from alsh_spark.config.settings import Settings
from alsh_spark.inputs.sources import Sources
from alsh_spark.job.publish import publish_index
from alsh_spark.job.run import run
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.report.summary import recall_lines
from alsh_spark.spark.progress import collecting_warnings


def command(job: IndexJob, values: dict[str, Any]) -> None:
    """Tune for the given users, and publish the index once it has read back whole."""
    job.require_vectors("users", "items")
    job.require("output")
    settings = Settings.of(values)
    with (
        session_of(job) as spark,
        collecting_warnings(job.ignore_warnings),
        claim_folder(spark, str(job.output), job.overwrite, input_paths(job), job.keep_runs) as folder,
    ):
        save = partial(publish_index, folder=folder, job=job)
        report = run(Sources.named_by(job, spark), settings, save, keeps_index=True).report()
    print(f"Saved an index of {report['input']['catalogue']:,} items to {job.output}.")
    for line in recall_lines(report):
        print(f"  {line}")
