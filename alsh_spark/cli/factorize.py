"""`alsh-spark factorize`: ratings to user and item vectors."""

import time
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import FactorizeJob, input_paths
from alsh_spark.config.rating_settings import SvdSettings
from alsh_spark.config.settings import Settings
from alsh_spark.extras.puresvd.solve import factorized
from alsh_spark.journal import gated
from alsh_spark.log import log, notice
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.folders.base import Folder
from alsh_spark.publishing.kinds import Kind
from alsh_spark.publishing.sequence import published, stop_early, write_subfolders
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.ratings import pick_ratings
from alsh_spark.reading.reader import Reader
from alsh_spark.reading.readings import reading_lines
from alsh_spark.reading.stamps import stamp_of
from alsh_spark.report import summary
from alsh_spark.report_keys import Report
from alsh_spark.spark.failures import error_summary, is_outage
from alsh_spark.storage.runs import has_data, newest_run
from alsh_spark.storage.stores import escape_glob


def command(job: FactorizeJob, values: dict[str, Any]) -> None:
    """Write `users/` and `items/`, and publish both together."""
    job.require("ratings", "output")
    settings = SvdSettings.of(values)
    started = time.monotonic()
    with (
        session_of(job) as spark,
        gated(job, settings.on_invalid) as journal,
        claim_folder(
            spark, str(job.output), job.overwrite, input_paths(job), job.keep_runs, kind=Kind.FACTORS
        ) as folder,
    ):
        reader = Reader(spark, journal, job.encoding)
        with journal.stages("read"):
            ratings = pick_ratings(journal, reader.ratings(job.ratings, settings, job.ratings_layout), settings)
        log.info("%s", *reading_lines(journal.readings))
        previous = _previous_items(job, reader, folder)
        stop_early(journal, folder, {})
        with factorized(ratings, settings, journal, previous) as factors:
            singular_values = [float(f"{value:.6g}") for value in factors.singular_values]
            found: Report = {
                "settings": settings.as_dict(),
                "input": factors.counts,
                "singular_values": singular_values,
                "readings": journal.readings,
                "training_run": stamp_of(factors.items, "features"),
            }
            sides = {"users": factors.users, "items": factors.items}
            write = partial(write_subfolders, journal, folder, sides, factors.counts)
            published(journal, folder, lambda: summary.header(spark, journal) | found, write)
    counts = factors.counts
    print(
        f"Wrote {counts['users']:,} users and {counts['items']:,} items of rank {settings.rank} to {job.output} "
        f"in {time.monotonic() - started:.1f} s.\n"
        f"  {counts['ratings']:,} ratings, of which {counts['repeats_averaged']:,} repeat a pair and were averaged\n"
        f"  singular values from {singular_values[0]:.5g} to {singular_values[-1]:.5g}"
    )


def _previous_items(job: FactorizeJob, reader: Reader, folder: Folder) -> DataFrame | None:
    """Return the items that are named, or else those of the run that this one replaces, if they can be read."""
    if job.previous_items is not None:
        return reader.vectors(job.previous_items, Side.of("item", Settings()))
    earlier = f"{newest_run(reader.spark, folder.path) or folder.path}/items"
    if not has_data(folder.store, earlier):
        return None
    try:
        items = reader.spark.read.parquet(escape_glob(earlier))
        items.selectExpr("count(id)", "max(size(features))").collect()
        return items
    except Exception as error:
        if is_outage(error):
            raise
        notice(f"the last items cannot be read, so some dimensions may change their sign: {error_summary(error)}")
        return None
