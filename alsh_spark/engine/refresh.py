"""A night that starts from the last published result, and searches again only what has changed.

A user *keeps* its list if its own row and all items in that list are as they were. No unchanged item can then have
become better, so it meets only the new and changed ones. Every other user is *stale*, and is searched in full.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.building.audit import Audit
from alsh_spark.building.truth import true_recalls
from alsh_spark.building.tune import FEW_USERS, tuned_and_audited
from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.search.find import EVERYONE
from alsh_spark.core.tuning.ranked import Ranked
from alsh_spark.core.tuning.rehearsal import Search, rehearse
from alsh_spark.history.marks import Marks
from alsh_spark.log import notice
from alsh_spark.pipeline import PartitionedUsers, search
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.plans.placed import BuiltIndex, PlacedItems
from alsh_spark.pipeline.plans.sample import users_of
from alsh_spark.publishing.destination import Destination
from alsh_spark.reading.arrow_tables import pinned, to_frame
from alsh_spark.reading.checks.users import CheckedUsers
from alsh_spark.reading.request import Request
from alsh_spark.report_keys import Account
from alsh_spark.shaping.markets import Markets
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.failures import is_outage

_MOST_CHANGED_SHARE = 0.5


class _FullRun(Exception):
    """Says why nothing of the last result can be kept."""


@dataclass(frozen=True)
class _Kept:
    """The lists that stand, unless a new or changed item now beats their last."""

    lists: DataFrame
    """Has each user's `id` and its `recommendations`."""
    users: int
    changed: BuiltIndex | None
    """The new and changed items, if there are any."""


@dataclass(frozen=True)
class Refresh:
    """What tonight takes over from the last result, and what it will leave for the next."""

    marks: Marks | None
    account: Account
    """The report's section `refresh`."""
    kept: _Kept | None = None

    @classmethod
    def of(
        cls, request: Request, items: PlacedItems, users: CheckedUsers, last: Destination
    ) -> tuple["Refresh", tuple[BuiltIndex, Audit] | None]:
        """Return the refresh, with the index for its stale users and the audit of all. A full run has neither."""
        marks = None
        try:
            _require_independent_lists(request)
            with request.journal.stages("find what changed"):
                marks = Marks.of(request, items, users)
                lists, count, changed_ids, changed = _unchanged(marks, items, users, last)
            tuned = _tuned_for(request, items.restricted(changed_ids, None), users, count)[0] if changed else None
            kept = _Kept(lists, count, tuned)
            index, audit = _tuned_for(request, items, users, users.count - count)
            with request.journal.stages("audit"):
                audit = _audited(kept, index, audit, users, request)
        except _FullRun as reason:
            notice(f"this is a full run and no refresh, since {reason}.")
            return cls(marks, {"is_full_run": True, "reason": str(reason)}), None
        figures = {"users_searched_in_full": users.count - count, "lists_kept": count, "changed_items": changed}
        return cls(marks, {"is_full_run": False, "reason": None, **figures}, kept), (index, audit)

    def lists(self, index: BuiltIndex, users: PartitionedUsers, spec_of: Callable[[BuiltIndex], ListSpec]) -> DataFrame:
        """Return every user's list: the stale ones from `index`, and the others with the changed items that enter."""
        kept, spec = self.kept, spec_of(index)
        assert kept is not None and spec.shape is not None
        ids, lists = kept.lists.select("id"), kept.lists.withColumnRenamed("id", spec.names[0])
        if kept.changed is not None:
            rows, seconds_each = users.frame.join(ids, "id", "left_semi"), kept.changed.tuning.seconds_per_user
            keeping = replace(users, frame=rows, partition_sizes=(kept.users,), seconds_each=seconds_each, visits=None)
            bids = search(kept.changed.items.nodes, keeping, spec_of(kept.changed)).unionByName(lists)
            lists = Markets(spec, spec.shape, kept.users).allotted(bids).select(lists.columns)
        stale = replace(
            users, frame=users.frame.join(ids, "id", "left_anti"), partition_sizes=(users.count - kept.users,)
        )
        return search(index.items.nodes, stale, spec).unionByName(lists)


def _require_independent_lists(request: Request) -> None:
    """Refuse the rules under which a list is more than its own user's best k items."""
    asked = request.asked
    rules = {
        "a cap": asked.cap,
        "diversity": asked.diversity,
        "a quota": asked.quota,
        "several_vectors": asked.several_vectors,
        "a fallback list": asked.cold_users == "fallback",
        "candidates": "candidates" in request.pairs,
        "a saved index": request.index,
    }
    for name in filter(rules.get, rules):
        raise _FullRun(f"{name} does not allow one")


def _unchanged(
    marks: Marks, items: PlacedItems, users: CheckedUsers, last: Destination
) -> tuple[DataFrame, int, DataFrame, int]:
    """Return the lists that can be kept and their number, and the `id` of each changed item and their number."""
    try:
        earlier, known = last.earlier(), last.marks()
        if earlier is None or known is None:
            raise _FullRun("there is no earlier result")
        has_same_settings = bool(known.where(F.col("mark") == marks.of_settings).head(1))
        lists = pinned(marks.of_users(earlier.rows).join(known, "mark", "left_semi").drop("mark"))
    except Exception as error:
        if is_outage(error) or isinstance(error, _FullRun):
            raise
        raise _FullRun("the last result was not published with refresh, or cannot be read") from None
    if not has_same_settings:
        raise _FullRun("the settings have changed")
    judged = pinned(marks.of_items.join(known.distinct().withColumn("is_known", F.lit(True)), "mark", "left"))
    changed_ids = judged.where("is_known is null").select("id")
    if (changed := changed_ids.count()) > _MOST_CHANGED_SHARE * items.count:
        raise _FullRun(f"{changed:,} of the {items.count:,} items are new or changed")
    listed = lists.select("id", F.explode(f"recommendations.{marks.request.names[1]}").alias("item"))
    losing = listed.join(judged.where("is_known").select(F.col("id").alias("item")), "item", "left_anti")
    lists = pinned(lists.join(losing, "id", "left_anti"))
    if (count := lists.count()) <= (1 - _MOST_CHANGED_SHARE) * users.count:
        raise _FullRun(f"{users.count - count:,} of the {users.count:,} users are new or changed, or have lost an item")
    return lists, count, changed_ids, changed


def _tuned_for(request: Request, items: PlacedItems, users: CheckedUsers, count: int) -> tuple[BuiltIndex, Audit]:
    """Return an index whose cost is weighed against only this `count` of the users."""
    some = replace(users, counts=replace(users.counts, partition_sizes=(count,)))
    return tuned_and_audited(items, some, request.settings, None, False, request.journal.stages)


def _audited(kept: _Kept, index: BuiltIndex, audit: Audit, users: CheckedUsers, request: Request) -> Audit:
    """Judge the lists that the audited users will really get against the whole catalogue, or ask for a full run."""
    rows, items, k = audit.rows, index.items, request.settings.k
    own = kept.lists.join(F.broadcast(to_frame(kept.lists.sparkSession, rows.select(["id"]))), "id", "left_semi")
    old = collect_arrow(own.select("id", F.col(f"recommendations.{request.names[1]}").alias("items")))
    places = places_in(rows["id"], old["id"].combine_chunks())
    keeps = np.asarray(places.is_valid())
    scored = users_of(rows.append_column("candidates", old["items"].take(places)), items.space)
    parts = [
        _only(audit.tried.found, ~keeps),
        rehearse(items.nodes.unrouted(), scored, Search(k, None, EVERYONE)).found,
    ]
    if kept.changed is not None:
        asked = Search(k, None, kept.changed.tuning.heavy_history)
        parts.append(_only(rehearse(kept.changed.items.nodes, users_of(rows, items.space), asked).found, keeps))
    tried = replace(audit.tried, found=Ranked.merged(parts, k, None))
    recalls = true_recalls(tried, rows, users.vectors.frame, items, k)[0]
    is_exact = (request.settings.is_exact or users.count <= FEW_USERS) and audit.is_exact and not (recalls < 1).any()
    could_miss = audit.could_miss | keeps
    audit = replace(
        audit, tried=tried, recalls=recalls, could_miss=could_miss, is_exact=is_exact, job_users=users.count
    )
    if not audit.is_measured:
        raise _FullRun("the recall of the kept lists could not be measured")
    if request.settings.fixed_effort is None and (audit.broken_promise or (audit.mean or 0) < audit.target):
        raise _FullRun(f"with the kept lists {audit.broken_promise or f'the mean recall was {audit.mean:.4f}'}")
    return audit


def _only(lists: Ranked, is_wanted: np.ndarray) -> Ranked:
    return replace(lists, scores=np.where(is_wanted[:, None], lists.scores, -np.inf))
