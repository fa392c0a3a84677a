"""`alsh-spark fold-in`: new users' ratings to their vectors."""

from typing import Any

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import FoldInJob, input_paths
from alsh_spark.config.rating_settings import FoldInSettings
from alsh_spark.extras.folding import folded_in
from alsh_spark.journal import gated
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.kinds import Kind
from alsh_spark.publishing.sequence import published
from alsh_spark.reading.reader import Reader
from alsh_spark.report import summary


def command(job: FoldInJob, values: dict[str, Any]) -> None:
    """Write the users' vectors as `id` and `features`."""
    job.require("ratings", "items", "output")
    settings = FoldInSettings.of(values)
    with (
        session_of(job) as spark,
        gated(job, settings.on_invalid) as journal,
        claim_folder(
            spark, str(job.output), job.overwrite, input_paths(job), job.keep_runs, kind=Kind.FOLDED_IN
        ) as folder,
    ):
        users = folded_in(Reader(spark, journal, job.encoding), job.ratings, job.items, settings, job.ratings_layout)
        report = published(
            journal,
            folder,
            lambda: summary.header(spark, journal) | {"settings": settings.as_dict()},
            lambda: {"input": {"users": folder.stage(users).count()}},
        )
    print(f"Wrote the vectors of {report['input']['users']:,} users to {job.output}.")
