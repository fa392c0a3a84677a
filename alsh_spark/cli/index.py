"""`alsh-spark index`: build an index, or update one, and save it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from alsh_spark.cli.session import session_of
from alsh_spark.config.jobs import IndexJob, input_paths
from alsh_spark.config.options import flag
from alsh_spark.config.settings import Settings
from alsh_spark.engine.result import Result
from alsh_spark.engine.run import run
from alsh_spark.engine.update import update
from alsh_spark.errors import SettingsError
from alsh_spark.index_format.edition import Edition
from alsh_spark.index_format.segments import SavedIndex
from alsh_spark.journal import Journal, gated
from alsh_spark.publishing.claim import claim_folder
from alsh_spark.publishing.folders.base import Folder, require_apart
from alsh_spark.publishing.folders.dated import DatedRuns
from alsh_spark.publishing.kinds import Kind
from alsh_spark.reading.sources import Sources
from alsh_spark.report.summary import rebuild_lines, recall_lines
from alsh_spark.storage.results import report_at


def command(job: IndexJob, values: dict[str, Any]) -> None:
    """Publish a new or an updated index, once it has read back whole."""
    if job.index is None:
        _build(job, values)
    else:
        _update(job, job.index, values)


def _build(job: IndexJob, values: dict[str, Any]) -> None:
    if job.remove is not None:
        raise SettingsError("--remove goes with --index. A new index leaves items out with --deny.")
    job.require_vectors("users", "items")
    job.require("output")
    settings = Settings.of(values)
    with _claimed(job) as (journal, folder):
        save = partial(_save, folder=folder)
        report = run(journal, Sources.named_by(job, folder.spark), settings, save, keeps_index=True).report()
    print(f"Saved an index of {report['input']['catalogue']:,} items to {job.output}.")
    for line in recall_lines(report):
        print(f"  {line}")


def _save(result: Result, folder: Folder) -> Result:
    report = result.report()
    with result.journal.stages("save"):
        Edition.of(result.index).save(result.journal, folder, report)
    return result


def _update(job: IndexJob, path: str, values: dict[str, Any]) -> None:
    for name in ("users", "als_model", "exclude", "allow", "deny"):
        if getattr(job, name) is not None:
            raise SettingsError(f"an update takes --items and --remove, and tunes nothing, so {flag(name)} has no use.")
    job.require("output")
    asked = Settings.of_query(values)
    # The old index may be replaced, since the new one is checked before that.
    with _claimed(replace(job, index=None)) as (journal, folder):
        saved = SavedIndex.at(folder.spark, path)
        if saved.folder != folder.path and not isinstance(folder, DatedRuns):
            require_apart(folder.spark, folder.path, [path])
        earlier = report_at(folder.spark, saved.folder)
        index, report = update(journal, Edition.of(saved), earlier, Sources.named_by(job, folder.spark), asked)
        index.save(journal, folder, report)
    updates = report["updates"] or {}
    counts = ", ".join(f"{updates[name]:,} {name}" for name in ("added", "replaced", "removed"))
    print(f"Saved an index of {index.outline.count:,} items to {job.output}: {counts}.")
    for line in rebuild_lines(report):
        print(f"  {line}")


@contextmanager
def _claimed(job: IndexJob) -> Iterator[tuple[Journal, Folder]]:
    with (
        session_of(job) as spark,
        gated(job, runs_to_the_end=True) as journal,
        claim_folder(spark, str(job.output), job.overwrite, input_paths(job), job.keep_runs, kind=Kind.INDEX) as folder,
    ):
        yield journal, folder
