"""`alsh-spark recommend`: the nightly job."""

import json
import os
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from alsh_spark import report_page
from alsh_spark.cli import inputs
from alsh_spark.cli.jobs import RecommendJob
from alsh_spark.errors import OutputError, RecallError, SettingsError
from alsh_spark.index import load_index
from alsh_spark.io.publish import Folder, overlap
from alsh_spark.io.readers import Reader
from alsh_spark.io.stores import LocalStore
from alsh_spark.io.tables import Table
from alsh_spark.io.verify import flattened, output_columns, verify
from alsh_spark.plotting import can_plot
from alsh_spark.progress import Stages
from alsh_spark.report import recall_line
from alsh_spark.request import OUTPUT_NAMES
from alsh_spark.run import Run
from alsh_spark.settings import QUERY_SETTINGS, Settings


def run(job: RecommendJob, values: dict[str, Any]) -> None:
    """Read, search, check what was written, and only then publish it."""
    _check_flags(job)
    # With a saved index, the settings that are not given are the index's own.
    early = {name: value for name, value in values.items() if job.index is None or name in QUERY_SETTINGS}
    on_invalid, stages = Settings.of(early).on_invalid, Stages()
    with inputs.reading(job, on_invalid, bool(job.output_table)) as reader, _claim(reader.spark, job) as destination:
        started = _start(reader, job, values, stages)
        _require_recall(started, job)
        with stages("search and write"):
            lists = started.result()
            written = destination.stage(lists if job.layout == "nested" else flattened(lists, started.names))
        with stages("read back"):
            ids = started.audience.users.frame.select("id")
            counts = verify(written, ids, started.users, started.settings.k, started.names)
        coverage = round(counts.distinct_recommended / started.shelf.items, 6)
        report = _report(started, job, asdict(counts) | {"catalogue_coverage": coverage})
        destination.commit(report)
    _write_copies(report, job)
    print(_summary(report, job))


def _check_flags(job: RecommendJob) -> None:
    if bool(job.output) == bool(job.output_table):
        raise SettingsError("give one of --output and --output-table.")
    if job.index is not None:
        job.require("users")
        if job.items or job.als_model or job.allow or job.deny or job.direction != "items":
            raise SettingsError(
                "--index fixes the items: it goes without --items, --als-model, --allow, --deny and --direction."
            )
    elif job.direction == "similar":
        job.require_vectors("items")
    else:
        job.require_vectors("users", "items")
    if job.html and not can_plot():
        raise SettingsError("--html needs Matplotlib. Install alsh-spark with its [plot] extra.")
    for path in filter(None, (job.report, job.html)):
        taken = [*inputs.input_paths(job), *filter(None, [job.output])]
        if any(overlap(os.path.realpath(path), LocalStore().resolve(other)) for other in taken):
            raise OutputError(f"report: {path} overlaps an input or the output. Write it somewhere else.")
        if os.path.isdir(path) or "://" in path:
            raise OutputError(f"report: {path} must be a local file.")
        Path(path).parent.mkdir(parents=True, exist_ok=True)


def _claim(spark: SparkSession, job: RecommendJob) -> AbstractContextManager[Folder | Table]:
    if job.output_table is not None:
        columns = output_columns(job.layout, OUTPUT_NAMES[job.direction])
        return Table.claim(spark, job.output_table, job.overwrite, columns, inputs.input_tables(job))
    return Folder.claim(spark, str(job.output), job.overwrite, inputs.input_paths(job))


def _start(reader: Reader, job: RecommendJob, values: dict[str, Any], stages: Stages) -> Run:
    if job.index is None:
        return inputs.start_run(reader, job, job.direction, Settings.of(values), stages)
    with stages("read"):
        index = load_index(job.index, reader.spark)
        settings = index._query_settings(values)
        users = reader.vectors(str(job.users), "users", settings, index._shelf.id_type)
        exclude = inputs.read_exclusions(reader, job, settings)
    return index._start(users, exclude, settings, reader.ledger, stages)


def _require_recall(started: Run, job: RecommendJob) -> None:
    recalls = started.audit.recalls
    if job.min_recall is not None and len(recalls) and recalls.mean() < job.min_recall:
        _write_copies(_report(started, job, None), job)
        raise RecallError(
            f"the measured recall is {recalls.mean():.4f}, below --min-recall {job.min_recall}. "
            "Nothing was published. Raise --recall, or leave the method's knobs to tuning."
        )


def _report(started: Run, job: RecommendJob, output: dict[str, Any] | None) -> dict[str, Any]:
    # A Connect address may carry a token.
    options = {name: value for name, value in asdict(job).items() if name != "master"}
    return started.report() | {"job": options, "published": output is not None, "output": output}


def _write_copies(report: dict[str, Any], job: RecommendJob) -> None:
    if job.report:
        Path(job.report).write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    if job.html:
        Path(job.html).write_text(report_page.render(report), encoding="utf-8")


def _summary(report: dict[str, Any], job: RecommendJob) -> str:
    plan, output = report["plan"], report["output"]
    lines = [
        f"Wrote {report['input']['queries']:,} lists of up to {report['settings']['k']} to "
        f"{job.output or job.output_table} in {sum(report['seconds'].values()):.1f} s.",
        f"  method {report['settings']['method']}, plan {plan['name']}, nodes {plan['nodes']}",
        f"  {recall_line(report)}",
        f"  {output['catalogue_coverage']:.1%} of {report['input']['catalogue']:,} candidates appear; "
        f"{output['short_lists']:,} lists are short",
    ]
    if report["skipped"]:
        lines.append(f"  {sum(fault['rows'] for fault in report['skipped']):,} invalid rows were set aside")
    return "\n".join(lines)
