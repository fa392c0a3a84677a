"""The report's section `updates`: how far an index's items have moved since its build, and whether to rebuild."""

from typing import Any

from alsh_spark.building.audit import Audit
from alsh_spark.building.tune import build_seconds
from alsh_spark.pipeline.plans.placed import BuiltIndex

_MOST_CHANGED_SHARE = 0.5
_MORE_WORK = 1.25
# A rebuild must pay for itself within this many queries.
_QUERIES = 7


def updates_section(changed_items: int, count: int) -> dict[str, Any]:
    """Return the section as far as it can be known with no users."""
    is_mostly_new = changed_items > _MOST_CHANGED_SHARE * count
    return {
        "changed_items": changed_items,
        "share_changed": round(changed_items / count, 6),
        "work_against_the_build": None,
        "rebuild_would_pay": "more than half of the items have changed" if is_mostly_new else None,
    }


def audited_updates_section(given: BuiltIndex, audit: Audit) -> dict[str, Any]:
    """Return the section for a query. Its audit of the `given` index, where there is one, has the last word."""
    section = updates_section(given.changed_items, given.items.count)
    own = audit.of_the_given_index
    if own is None:
        return section
    work = own.pairs_per_user / given.items.count / given.tuning.scored_share if given.tuning.scored_share else None
    reason = None if work else section["rebuild_would_pay"]
    if own.needs_more_effort:
        reason = "the index no longer reaches its recall, so each query tunes again"
    elif work and work > _MORE_WORK:
        lost_seconds = _QUERIES * own.job_users * given.tuning.seconds_per_user * (work - 1)
        reason = f"a user scans {work:.1f} times the share that it did" if lost_seconds > build_seconds(given) else None
    return section | {"work_against_the_build": work and round(work, 2), "rebuild_would_pay": reason}
