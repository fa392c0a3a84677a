"""Tonight's entry for the history, from the run's report."""

from dataclasses import dataclass

from alsh_spark.history.nights import Night
from alsh_spark.report_keys import Report

# The other counts of a rule are small or are scaled up from a few users, and so say little.
_COUNTS_OF_A_RULE = ("pairs", "pairs_with_a_known_user", "pairs_with_a_known_item", "values", "matched", "categories")


@dataclass(frozen=True)
class Evidence:
    """What is measured of the inputs for the history alone."""

    fingerprints: dict[str, str]
    seen_fit: float | None = None
    is_one_model: bool = False
    """Whether the users and the items are known to be from one training run."""


def night_of(report: Report, evidence: Evidence) -> Night:
    """Return all figures that are known so far. Those of the lists come only once they are written."""
    users = report["input"]["queries"]
    output = report.get("output") or {}
    lists = (report.get("change") or {}).get("lists") or {}
    figures = {
        "users": users,
        "items": report["input"]["catalogue"],
        "recommendations": output.get("recommendations"),
        "distinct_recommended": output.get("distinct_recommended"),
        "share_short": output["short_lists"] / users if output and users else None,
        "share_empty": output["empty_lists"] / users if output and users else None,
        "share_new": lists.get("share_replaced"),
        "share_of_users_kept": lists.get("share_of_users_kept"),
        "seen_fit": evidence.seen_fit,
    }
    for rule, account in report["matches"].items():
        named = (name for name in account if name in _COUNTS_OF_A_RULE or name.startswith("share"))
        figures |= {f"{rule}.{name}": account[name] for name in named}
    known = {name: round(value, 4) for name, value in figures.items() if isinstance(value, int | float)}
    return Night(report["created"], known, evidence.fingerprints)
