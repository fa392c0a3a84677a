"""What a run has made: the lists, which Spark has yet to compute, and the report on them."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.building.audit import Audit
from alsh_spark.core import kernel
from alsh_spark.engine.refresh import Refresh
from alsh_spark.history.fingerprints import fingerprints
from alsh_spark.history.seen_fit import seen_fit
from alsh_spark.history.tonight import Evidence
from alsh_spark.masking import masked
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.publishing.finished import Finished
from alsh_spark.publishing.verify import flattened
from alsh_spark.reading.arrow_tables import to_frame
from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.reading.columns.pairs import EARLIER_LISTS
from alsh_spark.reading.request import Request
from alsh_spark.reading.rules.several import user_of
from alsh_spark.report.drift import audited_updates_section
from alsh_spark.report.effects import cost_of_the_cap
from alsh_spark.report.estimate import estimate_section, workload_of
from alsh_spark.report.kernels import executor_kernels
from alsh_spark.report.page import ShownReport
from alsh_spark.report.summary import header
from alsh_spark.report_keys import Report
from alsh_spark.shaping.because import Because
from alsh_spark.shaping.bidding import Shaping
from alsh_spark.shaping.ceilings import with_items_above_hidden
from alsh_spark.shaping.fallback import lists_with_fallback
from alsh_spark.spark.meter import Workload
from alsh_spark.spark.reuse import reusable

REPORT_ATTRIBUTE = "_alsh_spark_report"


@dataclass(frozen=True, kw_only=True)
class Result(Finished):
    """A tuned index, the users who ask it, and the recall that was measured for them."""

    index: BuiltIndex
    users: CheckedUsers
    audit: Audit
    request: Request
    refresh: Refresh | None = None

    @classmethod
    def of(
        cls, index: BuiltIndex, users: CheckedUsers, owners: PartitionCounts, audit: Audit, request: Request
    ) -> "Result":
        """Put a run's parts together. With several vectors, the `owners` are fewer than the rows of `users`."""
        return cls(
            spark=users.vectors.frame.sparkSession,
            index=index,
            users=users,
            owners=owners,
            audit=audit,
            request=request,
            names=request.names,
            k=request.asked.k,
            catalogue=index.items.count,
            journal=request.journal,
        )

    @property
    def spec(self) -> ListSpec:
        """The length, the columns and the cut-offs of the lists."""
        request = self.request
        return self.index.list_spec(request.names, self.users.vectors.id_type, request.shape, request.asked.min_score)

    def lists(self, visits: Any = None) -> DataFrame:
        """Return every user's list, with any kept columns."""
        items, spec = self.index.items, self.spec
        users = replace(self.users.partitioned(self.index.tuning.seconds_per_user), visits=visits)
        if self.request.shape.has_several_vectors and (highest := self.request.settings.max_score) is not None:
            users = with_items_above_hidden(items, users, spec, highest, self.request.owner_type)
        shaping = Shaping(self.request.owner_type, self.request.matches, self.request.capacities, self.users)
        if self.refresh and self.refresh.kept:
            lists = self.refresh.lists(self.index, users, lambda index: replace(self, index=index).spec)
        elif self.request.settings.cold_users == "fallback":
            lists = lists_with_fallback(shaping, items, users, spec, self.request.fallback, self.journal.ending)
        else:
            lists = shaping.lists(items, users, spec)
        if self.request.shape.cap:
            self.request.matches["max_users_per_item"] |= cost_of_the_cap(lists, self.request, items, self.audit)
        if count := self.request.settings.because:
            lists = reusable(lists, self.journal.ending) or lists
            known = items if self.request.index is None else self.request.index.items
            lists = Because(count, self.request.settings.similarity).added(lists, self._histories(), known, spec.names)
        return self.request.kept.joined(lists, spec.names)

    def _histories(self) -> DataFrame:
        """Return the `id` and the `seen` items of each user. With several vectors, every row has all of its user's."""
        rows = replace(self.users, exclusions=self.request.pairs.get("exclude")).partitioned().frame
        rows = rows.select(self._owner().alias("id"), "seen")
        return rows.dropDuplicates(["id"]) if self.request.shape.has_several_vectors else rows

    def some_lists(self, count: int) -> DataFrame:
        rows = self.users.vectors.frame
        drawn = to_frame(rows.sparkSession, self.users.sample.first(count).select(["id"]))
        owner = self._owner()
        rows = rows.withColumn("owner", owner).join(
            F.broadcast(drawn.select(owner.alias("owner"))), "owner", "left_semi"
        )
        vectors = replace(self.users.vectors, frame=rows.drop("owner"))
        users = replace(self.users, vectors=vectors, counts=PartitionCounts((count,), True, 0))
        # What a cap does to these few says nothing of the job.
        return replace(self, users=users, request=replace(self.request, matches={}), refresh=None).lists()

    def owner_ids(self) -> DataFrame:
        return self.users.vectors.frame.select(self._owner().alias("id"))

    def _owner(self) -> Column:
        return user_of("id", self.request.owner_type) if self.request.shape.has_several_vectors else F.col("id")

    def evidence(self) -> Evidence:
        items = self.index.items
        # Earlier lists are the model's own choice, and so say nothing of how well it fits.
        excludes_lists = any(facts.get("holds") == EARLIER_LISTS for facts in self.journal.readings.values())
        fit = None if excludes_lists else seen_fit(self.users, items)
        return Evidence(fingerprints(self.users, items, self.request.rule_inputs), fit, self.request.is_one_model)

    def marks(self, written: DataFrame) -> DataFrame | None:
        return self.refresh.marks.to_keep(written) if self.refresh and self.refresh.marks else None

    def workload(self) -> Workload:
        searched = self.users.count - (self.refresh.kept.users if self.refresh and self.refresh.kept else 0)
        users = replace(self.users, counts=replace(self.users.counts, partition_sizes=(searched,)))
        return workload_of(self.index, users, self.audit, self.request.shape)

    def estimate(self) -> dict[str, Any]:
        return estimate_section(self.index, self.users, self.workload(), sum(self.journal.stages.seconds.values()))

    def with_report(self, lists: DataFrame, layout: str) -> DataFrame:
        """Return the lists in a layout, with the report attached for `alsh_spark.report_of`."""
        lists = flattened(lists) if layout == "flat" else lists
        vars(lists)[REPORT_ATTRIBUTE] = ShownReport(self.report())
        return lists

    def report(self) -> Report:
        """Return the settings, the counts, the measured recall and the times so far, as values that JSON can hold."""
        items, given = self.index.items, self.request.index
        report: Report = {
            **header(self.spark, self.journal),
            "settings": self.request.asked.as_dict(),
            "plan": {
                "name": items.nodes.name,
                "nodes": items.nodes.count,
                "reason": items.reason,
                **self.audit.tuned_values,
            },
            "kernel": {"driver": kernel.back_end(), "executors": executor_kernels(self.spark)},
            "input": {"queries": self.owners.rows, "catalogue": items.count, "dimensions": items.space.dimensions},
            "readings": self.journal.readings,
            "matches": self.request.matches,
            "recall": self.audit.section(self.request.settings.k),
            "share_of_pairs_scored": round(self.audit.pairs_per_user / items.count, 6),
            "updates": audited_updates_section(given, self.audit) if given and given.changed_items else None,
            "refresh": self.refresh.account if self.refresh else None,
            **self.outcome,
        }
        return masked(report)
