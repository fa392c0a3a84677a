"""`alsh-spark split`: ratings to a training set and a held-out set."""

from dataclasses import replace
from functools import partial
from typing import Any

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import SplitJob, input_paths
from alsh_spark.config.rating_settings import SplitSettings
from alsh_spark.extras.splitting import split
from alsh_spark.journal import gated
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.kinds import Kind
from alsh_spark.publishing.sequence import published, write_subfolders
from alsh_spark.reading.columns.roles import NO_RATING
from alsh_spark.reading.ratings import with_usual_names
from alsh_spark.reading.reader import Reader
from alsh_spark.report import summary
from alsh_spark.report_keys import Report


def command(job: SplitJob, values: dict[str, Any]) -> None:
    """Write `train/` and `held_out/`, and publish both together."""
    job.require("ratings", "output")
    settings = SplitSettings.of(values)
    with (
        session_of(job) as spark,
        gated(job, settings.on_invalid) as journal,
        claim_folder(spark, str(job.output), job.overwrite, input_paths(job), kind=Kind.SPLIT) as folder,
    ):
        reader = Reader(spark, journal, job.encoding)
        ratings = with_usual_names(journal, reader.ratings(job.ratings, settings, job.ratings_layout), settings)
        # The columns have their usual names now.
        rating_col = NO_RATING if settings.rating_col == NO_RATING or "rating" not in ratings.columns else "rating"
        renamed = replace(
            settings, user_col=None, item_col=None, rating_col=rating_col, time_col=settings.time_col and "timestamp"
        )
        parts = split(ratings, renamed, journal)
        found: Report = {"settings": settings.as_dict(), "output": None, "input": parts.counts}
        write = partial(
            write_subfolders, journal, folder, {"train": parts.train, "held_out": parts.held_out}, parts.counts
        )
        published(journal, folder, lambda: summary.header(spark, journal) | found, write)
    train, held_out = parts.counts.values()
    print(f"Wrote {train:,} ratings to {job.output}/train, and {held_out:,} to {job.output}/held_out.")
