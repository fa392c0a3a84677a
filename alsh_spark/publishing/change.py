"""Comparing a result with the one that it is about to replace.

An accident upstream, such as an empty users table, leaves every check of one night's data content. It shows only
against the night before.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.findings import FEW
from alsh_spark.journal import Journal
from alsh_spark.publishing.destination import Earlier
from alsh_spark.publishing.gates import check_size
from alsh_spark.publishing.verify import is_nested, tally
from alsh_spark.report_keys import Report

_SAMPLED_LISTS = 500
_LARGE_RISE_IN_EMPTY_SHARE = 0.1
_LARGE_FALL_IN_COVERAGE = 0.5
_LARGE_SHARE_REPLACED = 0.8
_FEW_LISTS = 2


@dataclass(frozen=True)
class Figures:
    """The size of a result. A figure that is not known, or not yet, is None."""

    users: int | None
    items: int | None
    recommendations: int | None
    empty_lists: int | None
    coverage: float | None
    distinct_recommended: int | None
    k: int
    """The most items that a list could hold."""

    @classmethod
    def of_report(cls, report: Report) -> "Figures":
        """Take the figures from a report. Before the lists are written, it has only the users and the items."""
        output = report.get("output") or {}
        return cls(
            users=report["input"]["queries"],
            items=report["input"]["catalogue"],
            recommendations=output.get("recommendations"),
            empty_lists=output.get("empty_lists"),
            coverage=output.get("catalogue_coverage"),
            distinct_recommended=output.get("distinct_recommended"),
            k=report["settings"]["k"],
        )

    @classmethod
    def of_earlier(cls, earlier: Earlier, k: int, names: tuple[str, str]) -> "Figures":
        """Take the figures from an earlier result's report, or else count its rows."""
        if earlier.report.get("output"):
            return cls.of_report(earlier.report)
        found = tally(earlier.rows, k, names)
        written = found.written
        coverage = round(written.distinct_recommended / earlier.catalogue, 6) if earlier.catalogue else None
        counts = (written.recommendations, written.empty_lists, coverage, written.distinct_recommended)
        return cls(found.lists, earlier.catalogue, *counts, k=found.longest or k)


def has_lists(rows: DataFrame, names: tuple[str, str]) -> bool:
    """Return whether rows are a result with these two id columns."""
    pairs = rows.select(F.inline("recommendations")) if is_nested(rows) else rows
    return names[0] in rows.columns and names[1] in pairs.columns


def change_section(before: Figures, now: Figures) -> dict[str, Any]:
    """Return the report's section `change`, which gives each figure `before` and `now`."""
    names = ("users", "items", "recommendations", "empty_lists", "coverage")
    return {name: {"before": getattr(before, name), "now": getattr(now, name)} for name in names}


def sampled_lists(result: DataFrame, users: int, names: tuple[str, str]) -> dict[str, set[str]]:
    """Return the items of about 500 lists. Results with the same `users` give the same owners, whatever their id
    type.
    """
    owner, item = names
    rows = result.where(_is_sampled(owner, users))
    if is_nested(rows):
        rows = rows.select(owner, F.explode_outer(f"recommendations.{item}").alias(item))
    lists: dict[str, set[str]] = defaultdict(set)
    for owner_id, item_id in rows.select(F.col(owner).cast("string"), F.col(item).cast("string")).collect():
        lists[owner_id].update([] if item_id is None else [item_id])
    return lists


def sampled_owners(ids: DataFrame, users: int) -> dict[str, set[str]]:
    """Return what `sampled_lists` will give for the users with these ids, while their lists are still unknown."""
    return {id_: set() for (id_,) in ids.where(_is_sampled("id", users)).select(F.col("id").cast("string")).collect()}


def _is_sampled(owner: str, users: int) -> Column:
    return F.pmod(F.xxhash64(F.col(owner).cast("string")), F.lit(max(1, users // _SAMPLED_LISTS))) == 0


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


def check_changes(journal: Journal, before: Figures, now: Figures) -> None:
    """Stop the run if a figure has fallen further than growth, churn or another k can make it fall."""
    check_size(journal, "users", before.users, now.users)
    check_size(journal, "items", before.items, now.items)
    check_size(journal, "recommendations", before.recommendations, now.recommendations, min(1, now.k / before.k), now.k)
    if not (before.users and now.users and before.recommendations and now.recommendations):
        return
    was_empty, is_empty = ((own.empty_lists or 0) / (own.users or 1) for own in (before, now))
    if is_empty - was_empty > _LARGE_RISE_IN_EMPTY_SHARE:
        text = f"the empty lists rose from {was_empty:.0%} to {is_empty:.0%} of all since the last result."
        advice = "The report's section `matches` shows what each rule matched."
        journal.stop("empty-lists", f"{text} {advice}", unless=(now.empty_lists or 0) <= _FEW_LISTS)
    # Fewer lists, shorter lists and fewer items each leave room for fewer distinct items.
    room = min(1, now.recommendations / before.recommendations, (now.items or 1) / (before.items or now.items or 1))
    expected = room * (before.distinct_recommended or 0)
    if (now.distinct_recommended or 0) < (1 - _LARGE_FALL_IN_COVERAGE) * expected:
        journal.stop(
            "coverage-fell",
            f"the items that are in some list fell from {before.distinct_recommended:,} to "
            f"{now.distinct_recommended:,} since the last result. Has the model collapsed?",
            unless=expected < FEW,
        )


def check_turnover(journal: Journal, lists: dict[str, Any]) -> None:
    """Note if nearly all listed items are new. No fixed limit suits every model, so a history judges this better."""
    if (replaced := lists["share_replaced"] or 0) > _LARGE_SHARE_REPLACED:
        journal.note(
            "lists-replaced", f"{replaced:.0%} of the items in a sample of lists were replaced since the last result."
        )
