"""The report that is stored with an index. An index is made to be handed on, so it names no user."""

from typing import Any

from alsh_spark.report_keys import Report


def without_users(report: Report) -> Report:
    """Return a report without its examples of ids and values, and with only the names of its findings."""
    stored = report.copy()
    if recall := report.get("recall"):
        stored["recall"] = recall | {"worst_users": []}
    stored["matches"] = {rule: _counts_of(account) for rule, account in report.get("matches", {}).items()}
    stored["skipped"] = [fault | {"examples": []} for fault in report.get("skipped", ())]
    stored["warnings"] = list(report.get("warning_names", ()))
    stored["ignored_warnings"] = [one | {"text": one["name"]} for one in report.get("ignored_warnings", ())]
    if "stopped_because" in report:
        stored["stopped_because"] = f"A gate stopped the run: {', '.join(stored['warnings'])}."
    return stored


def _counts_of(account: dict[str, Any]) -> dict[str, Any]:
    return {name: [] if name.startswith(("unknown_", "unmatched_")) else value for name, value in account.items()}
