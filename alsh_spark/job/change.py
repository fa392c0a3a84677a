"""Comparing a result with the one that it is about to replace.

An accident upstream, such as an empty users table, leaves every check of one night's data content. It shows only
against the night before.
"""

from collections import defaultdict
from dataclasses import dataclass, fields
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.log import warn
from alsh_spark.publishing.destination import Earlier
from alsh_spark.publishing.verify import is_nested, tally

COUNTS = ("users", "items", "recommendations")
"""The figures that `max_shrink` guards."""

_SAMPLED_LISTS = 500
# A change beyond any of these is a warning.
_LARGE_FALL = 0.2
_LARGE_GROWTH = 2
_LARGE_RISE_IN_EMPTY_SHARE = 0.1
_LARGE_FALL_IN_COVERAGE = 0.5
_LARGE_SHARE_REPLACED = 0.8


@dataclass(frozen=True)
class Figures:
    """The size of a result. A figure that is not known, or not yet, is None."""

    users: int | None
    items: int | None
    recommendations: int | None
    empty_lists: int | None
    coverage: float | None

    @classmethod
    def of_report(cls, report: dict[str, Any]) -> "Figures":
        """Take the figures from a report. Before the lists are written, it has only the users and the items."""
        output = report.get("output") or {}
        return cls(
            users=report["input"]["queries"],
            items=report["input"]["catalogue"],
            recommendations=output.get("recommendations"),
            empty_lists=output.get("empty_lists"),
            coverage=output.get("catalogue_coverage"),
        )

    @classmethod
    def of_earlier(cls, earlier: Earlier, k: int, names: tuple[str, str]) -> "Figures | None":
        """Take the figures from an earlier result's report, or else count its rows. Return None if it is no lists."""
        if earlier.report.get("output"):
            return cls.of_report(earlier.report)
        if not has_lists(earlier.rows, names):
            return None
        found = tally(earlier.rows, k, names)
        written = found.written
        coverage = round(written.distinct_recommended / earlier.catalogue, 6) if earlier.catalogue else None
        return cls(found.lists, earlier.catalogue, written.recommendations, written.empty_lists, coverage)


def has_lists(rows: DataFrame, names: tuple[str, str]) -> bool:
    """Return whether rows are a result with these two id columns."""
    pairs = rows.select(F.inline("recommendations")) if is_nested(rows) else rows
    return names[0] in rows.columns and names[1] in pairs.columns


def change_section(before: Figures, now: Figures) -> dict[str, Any]:
    """Return the report's section `change`, which gives each figure `before` and `now`."""
    names = [field.name for field in fields(Figures)]
    return {name: {"before": getattr(before, name), "now": getattr(now, name)} for name in names}


def fall(figure: dict[str, Any]) -> float:
    """Return the share by which a figure of `change_section` fell. It is negative for growth, and 0 if unknown."""
    if not figure["before"] or figure["now"] is None:
        return 0
    return float((figure["before"] - figure["now"]) / figure["before"])


def sampled_lists(result: DataFrame, users: int, names: tuple[str, str]) -> dict[str, set[str]]:
    """Return the items of about 500 lists. Results with the same `users` give the same owners, whatever their id
    type.
    """
    owner, item = names
    is_sampled = F.pmod(F.xxhash64(F.col(owner).cast("string")), F.lit(max(1, users // _SAMPLED_LISTS))) == 0
    rows = result.where(is_sampled)
    if is_nested(rows):
        rows = rows.select(owner, F.explode_outer(f"recommendations.{item}").alias(item))
    lists: dict[str, set[str]] = defaultdict(set)
    for owner_id, item_id in rows.select(F.col(owner).cast("string"), F.col(item).cast("string")).collect():
        lists[owner_id].update([] if item_id is None else [item_id])
    return lists


def compare_lists(before: dict[str, set[str]], now: dict[str, set[str]]) -> dict[str, Any]:
    """Return how many users have a list in both samples, which share of the earlier users they are, and the share of
    their items that was replaced.

    That last share is taken of the shorter list, so that a new k is no replacement.
    """
    both = [(before[owner], now[owner]) for owner in before.keys() & now.keys()]
    places = sum(min(len(old), len(new)) for old, new in both)
    kept = sum(len(old & new) for old, new in both)
    return {
        "compared": len(both),
        "share_of_users_kept": round(len(both) / len(before), 6) if before else None,
        "share_replaced": round(1 - kept / places, 6) if places else None,
    }


def warn_of_large_changes(change: dict[str, Any], has_history: bool) -> None:
    """Warn of each figure in a report's section `change` that has moved further than a normal night moves it.

    No fixed limit on new items suits every model, so that one applies only to an output with no history.
    """
    for name in COUNTS:
        share = fall(change[name])
        if share > _LARGE_FALL or 1 - share > _LARGE_GROWTH:
            verb = "fell" if share > 0 else "grew"
            warn(
                "count-changed",
                f"the {name} {verb} from {change[name]['before']:,} to {change[name]['now']:,} since the last result.",
            )
    users = change["users"]
    if users["before"] and users["now"] and change["empty_lists"]["now"] is not None:
        before, now = (change["empty_lists"][when] / users[when] for when in ("before", "now"))
        if now - before > _LARGE_RISE_IN_EMPTY_SHARE:
            warn("empty-lists", f"the empty lists rose from {before:.0%} to {now:.0%} of all since the last result.")
        if fall(coverage := change["coverage"]) > _LARGE_FALL_IN_COVERAGE:
            warn(
                "coverage-fell",
                f"the coverage fell from {coverage['before']:.1%} to {coverage['now']:.1%} since the last result.",
            )
    replaced = (change.get("lists") or {}).get("share_replaced")
    if replaced and not has_history and replaced > _LARGE_SHARE_REPLACED:
        warn("lists-replaced", f"{replaced:.0%} of the items in a sample of lists were replaced since the last result.")
