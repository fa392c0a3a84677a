"""The `recommend` job, which the command and `alsh_spark.publish` share: checking its options, and running it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

from pyspark.sql import SparkSession

from alsh_spark.config.jobs import JoinJob, RecommendJob, each_location, input_paths, is_own_output
from alsh_spark.config.options import Locations, flag
from alsh_spark.config.settings import GIVEN_LIST_SETTINGS, Settings
from alsh_spark.engine.given import publish_given
from alsh_spark.engine.run import run
from alsh_spark.errors import OutputError, SettingsError
from alsh_spark.journal import gated
from alsh_spark.publishing.claim import claim_for_lists
from alsh_spark.publishing.folders.base import overlap
from alsh_spark.publishing.lists import publish_lists
from alsh_spark.publishing.verify import output_columns
from alsh_spark.reading.sources import Sources
from alsh_spark.reading.where.syntax import parse
from alsh_spark.report.copies import is_replaceable
from alsh_spark.report.plotting import can_plot
from alsh_spark.report_keys import Report
from alsh_spark.storage.locations import resolve_input
from alsh_spark.storage.runs import newest_run
from alsh_spark.storage.stores import LocalStore


def settings_of(job: RecommendJob, values: Mapping[str, Any]) -> Settings:
    """Make a job's settings. With an index, those that are not given will be the index's own."""
    return Settings.of(values) if job.index is None else Settings.of_query(values)


def publish_job(
    spark: SparkSession, job: RecommendJob, settings: Settings, in_memory: Mapping[str, Any] = MappingProxyType({})
) -> Report:
    """Claim the output, run a job that has passed `check_job`, publish its lists, and return its report.

    `in_memory` has the inputs that were given as Python objects.
    """
    in_memory = dict(in_memory)
    given_lists = in_memory.pop("lists", job.lists)
    sources = replace(Sources.named_by(_with_known_exclusions(job, spark), spark), **in_memory)
    if job.lists is not None:
        return publish_given(job, given_lists, sources, settings)
    columns = output_columns(job.layout, job.direction, settings.with_fallback_list() if job.fallback else settings)
    with gated(job, runs_to_the_end=True) as journal, claim_for_lists(spark, job, columns) as destination:
        publish = partial(publish_lists, destination=destination, job=job)
        return run(journal, sources, settings, publish, refreshed=destination if job.refresh else None).report()


def _with_known_exclusions(job: RecommendJob, spark: SparkSession) -> RecommendJob:
    """Return the job without its own output among the exclusions, if that has no published run yet."""
    locations = each_location(job.exclude)
    known = [own for own in locations if not is_own_output(job, own) or newest_run(spark, resolve_input(spark, own))]
    return job if known == locations else replace(job, exclude=Locations(known) or None)


def check_output(job: RecommendJob | JoinJob) -> None:
    """Raise if the options of the output do not go together."""
    if bool(job.output) == bool(job.output_table):
        raise SettingsError("give one of --output and --output-table.")
    if job.keep_runs and (job.output_table or job.output_format not in (None, "parquet", "json")):
        raise SettingsError("--keep-runs is for a folder of files. A Delta or Iceberg table keeps its own history.")
    if job.output_table and job.output_format == "json":
        raise SettingsError("--output-format json is for a folder. Name one with --output.")


def check_inputs(job: RecommendJob, settings: Settings) -> None:
    """Raise if a search lacks an input, or has some that do not go together."""
    if job.index is not None:
        job.require("users")
        if (job.items and not settings.keep_item_cols) or job.als_model or job.direction != "items":
            raise SettingsError(
                "--index fixes the items: it goes without --als-model and --direction, "
                "and takes --items only for --keep-item-cols."
            )
    elif job.direction == "similar":
        job.require_vectors("items")
    else:
        job.require_vectors("users", "items")
    parse(settings.where)


def check_job(job: RecommendJob, settings: Settings) -> None:
    """Raise if the options do not go together. This needs no Spark, so the error comes at once."""
    if not job.dry_run or job.output or job.output_table:
        check_output(job)
    if job.skip_empty_lists and job.layout != "flat":
        raise SettingsError("--skip-empty-lists is for --layout flat. In the nested layout, an empty list has no null.")
    inputs = [name for name in ("candidates", "fallback", "als_model", "index", "refresh") if getattr(job, name)]
    if job.lists is None:
        check_inputs(job, settings)
    elif of_a_search := [*inputs, *sorted(settings.given - GIVEN_LIST_SETTINGS)]:
        raise SettingsError(f"--lists are not searched for, so they go without {flag(of_a_search[0])}.")
    parse(settings.where)
    if job.html and not can_plot():
        raise SettingsError("--html needs Matplotlib. Install alsh-spark with its [plot] extra.")
    for path in filter(None, (job.report, job.html)):
        taken = [*input_paths(job), *filter(None, [job.output])]
        if any(overlap(os.path.realpath(path), LocalStore().resolve(other)) for other in taken):
            raise OutputError(f"report: {path} overlaps an input or the output. Write it somewhere else.")
        if os.path.isdir(path) or "://" in path:
            raise OutputError(f"report: {path} must be a local file.")
        if not is_replaceable(path):
            raise OutputError(f"report: {path} is there, and is no report of alsh-spark. Name another file.")
        if not job.dry_run:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
