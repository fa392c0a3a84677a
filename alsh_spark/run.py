"""One run: a tuned catalogue, the users who ask it, and what is known before they are searched."""

from dataclasses import asdict, dataclass
from typing import Any

from pyspark.sql import DataFrame

from alsh_spark import report
from alsh_spark.core.audit import interval
from alsh_spark.io.faults import Ledger
from alsh_spark.pipeline import search as pipeline
from alsh_spark.pipeline.actions import own_errors
from alsh_spark.pipeline.plans import Load
from alsh_spark.progress import Stages, log
from alsh_spark.request import Audience, Request, inspect, inspect_users
from alsh_spark.settings import Settings


@dataclass(frozen=True)
class Run:
    """Checked, tuned and audited. The search itself runs when the result is used."""

    settings: Settings
    shelf: pipeline.Shelf
    tuned: pipeline.Tuned
    audience: Audience
    audit: pipeline.Audit
    names: tuple[str, str]
    ledger: Ledger
    stages: Stages

    @classmethod
    def start(cls, request: Request, settings: Settings, ledger: Ledger, stages: Stages) -> "Run":
        """Build an index for the request's own users."""
        with own_errors():
            with stages("check and sample"):
                shelf, audience = inspect(request, settings, ledger)
            with stages("tune and build"):
                shelf, tuned = pipeline.tune(shelf, audience.sample, settings, sum(audience.partition_sizes))
            with stages("audit"):
                audit = pipeline.audit(shelf, tuned, audience.sample, settings.k)
        return cls(settings, shelf, tuned, audience, audit, request.names, ledger, stages)._logged()

    @classmethod
    def on_index(
        cls,
        shelf: pipeline.Shelf,
        tuned: pipeline.Tuned,
        request: Request,
        settings: Settings,
        ledger: Ledger,
        stages: Stages,
    ) -> "Run":
        """Use an index as it is, unless it was tuned for another question or misses its target here."""
        with own_errors():
            with stages("check and sample"):
                audience = inspect_users(request, shelf.space, settings, ledger)
            sample, audit = audience.sample, None
            if settings.k == tuned.k and (tuned.with_exclusions or "seen" not in sample.audit.column_names):
                with stages("audit"):
                    audit = pipeline.audit(shelf, tuned, sample, settings.k)
            if audit is None or _falls_short(audit, settings):
                with stages("tune again for these users"):
                    shelf, tuned = pipeline.tune(shelf, sample, settings, sum(audience.partition_sizes))
                with stages("audit"):
                    audit = pipeline.audit(shelf, tuned, sample, settings.k)
        return cls(settings, shelf, tuned, audience, audit, request.names, ledger, stages)._logged()

    @property
    def users(self) -> int:
        """How many users get a row."""
        return sum(self.audience.partition_sizes)

    def result(self) -> DataFrame:
        """Every user's list."""
        users = pipeline.attach_seen(self.audience.users.in_float32(), self.audience.pairs)
        load = Load(self.audience.partition_sizes, self.tuned.seconds_per_user)
        return pipeline.search(self.shelf, self.tuned, users, load, self.settings.k, self.names)

    def report(self) -> dict[str, Any]:
        """The settings, counts, measured recall and times so far, as JSON values."""
        scored = self.audit.pairs_scored / max(1, len(self.audit.recalls) * self.shelf.items)
        return {
            **report.header(self.audience.users.frame.sparkSession, self.ledger, self.stages),
            "settings": asdict(self.settings),
            "plan": {"name": self.shelf.nodes.name, "nodes": self.shelf.nodes.count, **self.audit.knobs},
            "input": {"queries": self.users, "catalogue": self.shelf.items, "dimensions": self.shelf.space.dimensions},
            "recall": report.recall_section(self.audit),
            "share_of_pairs_scored": round(scored, 6),
        }

    def _logged(self) -> "Run":
        log.info("%s", report.recall_line(self.report()))
        return self


def _falls_short(audit: pipeline.Audit, settings: Settings) -> bool:
    if settings.fixed_effort is not None or not len(audit.recalls):
        return False
    return interval(audit.recalls)[1] < settings.recall
