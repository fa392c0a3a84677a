"""Publishing lists that the caller has finished, with the checks, gates, lease and report of a search."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.config.settings import GIVEN_LIST_SETTINGS, Settings
from alsh_spark.engine.given_rules import under_the_rules
from alsh_spark.errors import InputError
from alsh_spark.history.fingerprints import frame_fingerprint
from alsh_spark.history.tonight import Evidence
from alsh_spark.journal import gated
from alsh_spark.masking import masked
from alsh_spark.publishing.claim import claim_for_lists
from alsh_spark.publishing.finished import Finished
from alsh_spark.publishing.lists import publish_lists
from alsh_spark.publishing.verify import columns_of
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.reading.lists import GivenLists
from alsh_spark.reading.reader import Reader
from alsh_spark.reading.sources import FRAMES, Sources
from alsh_spark.report.summary import header
from alsh_spark.report_keys import Account, Report
from alsh_spark.spark.reuse import reusable


@dataclass(frozen=True, kw_only=True)
class _Given(Finished):
    frame: DataFrame
    settings: Settings
    matches: dict[str, Account]

    def lists(self, visits: Any = None) -> DataFrame:
        return self.frame

    def some_lists(self, count: int) -> DataFrame:
        return self.frame.limit(count)

    def owner_ids(self) -> DataFrame:
        return self.frame.select(F.col(self.names[0]).alias("id"))

    def evidence(self) -> Evidence:
        return Evidence({"lists": frame_fingerprint(self.frame)})

    def report(self) -> Report:
        report: Report = {
            **header(self.spark, self.journal),
            "settings": {name: getattr(self.settings, name) for name in sorted(GIVEN_LIST_SETTINGS)} | {"k": self.k},
            "plan": None,
            "kernel": None,
            "input": {"queries": self.owners.rows, "catalogue": None, "dimensions": None},
            "readings": self.journal.readings,
            "matches": self.matches,
            "recall": None,
            "share_of_pairs_scored": None,
            **self.outcome,
        }
        return masked(report)


def publish_given(job: RecommendJob, rows: Any, sources: Sources, settings: Settings) -> Report:
    """Check and publish `rows`, which are a frame or a location, under any rules. Return the report."""
    spark, matches = sources.session(), dict[str, Account]()
    has_rules = any(getattr(job, name) for name in FRAMES) or settings.given - {"k", "on_invalid"}
    with gated(job, settings.on_invalid, runs_to_the_end=True) as journal:
        with journal.stages("read"):
            rows = Reader(spark, journal, job.encoding).lists(rows)
            given = GivenLists.of(journal, rows, job.direction)
        destination = journal.held.enter_context(
            claim_for_lists(spark, job, columns_of(given.frame.drop("problem"), job.layout))
        )
        with journal.stages("check"):
            # The caller's DataFrame may hold a whole search, which should run only once.
            frame = replace(given, frame=reusable(given.frame, journal.ending) or given.frame).checked(journal)
            owners = PartitionCounts.of(frame.select(F.col(given.names[0]).alias("id")))
            longest = frame.agg(F.max(F.size("recommendations"))).collect()[0][0] or 0
        if has_rules and longest:
            frame, matches = under_the_rules(journal, frame, given.names, longest, sources, settings)
        elif "k" in settings.given and longest > settings.k:
            raise InputError(f"lists: one has {longest:,} items, and k is {settings.k:,}. Cut them, or leave k out.")
        if not owners.rows:
            journal.stop("empty-input", "lists: there are no rows. Check the job that writes them.")
        if job.min_recall is not None:
            journal.stop(
                "low-recall", f"given lists have no measured recall, so --min-recall {job.min_recall} cannot pass."
            )
        finished = _Given(
            spark=spark,
            owners=owners,
            names=given.names,
            k=settings.k if "k" in settings.given else max(1, longest),
            catalogue=0,
            audit=None,
            journal=journal,
            frame=frame,
            settings=settings,
            matches=matches,
        )
        return publish_lists(finished, destination, job).report()
