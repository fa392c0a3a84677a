"""`alsh-spark index`: build an index and save it."""

from typing import Any

from alsh_spark.cli import inputs
from alsh_spark.cli.jobs import IndexJob
from alsh_spark.index import index_of
from alsh_spark.io.publish import Folder
from alsh_spark.progress import Stages
from alsh_spark.report import recall_line
from alsh_spark.settings import Settings


def run(job: IndexJob, values: dict[str, Any]) -> None:
    """Tune for the given users, and publish the index once it has read back whole."""
    job.require_vectors("users", "items")
    job.require("output")
    settings, stages = Settings.of(values), Stages()
    with (
        inputs.reading(job, settings.on_invalid) as reader,
        Folder.claim(reader.spark, str(job.output), job.overwrite, inputs.input_paths(job)) as folder,
    ):
        index = index_of(inputs.start_run(reader, job, "items", settings, stages))
        with stages("save"):
            index._save(folder, index.report)
    print(f"Saved an index of {index.report['input']['catalogue']:,} items to {job.output}.")
    print(f"  {recall_line(index.report)}")
