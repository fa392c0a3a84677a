"""The parts of a report that all commands share, and its main figures in words."""

import platform
from dataclasses import asdict
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from alsh_spark.config.version import VERSION
from alsh_spark.journal import Journal
from alsh_spark.report_keys import Recall, Report, SegmentRecall
from alsh_spark.spark.meter import in_words

PRODUCT = "alsh-spark"
REPORT_VERSION = 1


def header(spark: SparkSession, journal: Journal) -> Report:
    """Return the entries that the reports of all commands have."""
    return {
        "product": PRODUCT,
        "report_version": REPORT_VERSION,
        "created": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "versions": {
            PRODUCT: VERSION,
            "spark": spark.version,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "pyarrow": pa.__version__,
        },
        **journal.section(),
        "skipped": [asdict(fault) for fault in journal.skipped],
        "seconds": dict(journal.stages.seconds),
    }


def recall_label(report: Report) -> str:
    """Return what the recall is of. Where lists are shaped, it is that of the longer lists that they were made from."""
    recall = report["recall"] or {}
    when = " at a lower min_score" if recall.get("is_before_min_score") else ""
    return f"recall@{recall.get('k', report['settings']['k'])}{when} against exact search"


def recall_lines(report: Report) -> list[str]:
    """Return the measured recall in words: the mean, the worst segment, and any advice to build again."""
    return [*_measured_lines(report), *rebuild_lines(report)]


def rebuild_lines(report: Report) -> list[str]:
    """Return a line if an updated index has drifted so far that building it again would pay."""
    reason = (report.get("updates") or {}).get("rebuild_would_pay")
    return [f"building the index again would pay, since {reason}"] if reason else []


def _measured_lines(report: Report) -> list[str]:
    if report["plan"] is None:
        return ["recall is not measured, since the lists were given"]
    recall = report["recall"]
    label = recall_label(report)
    scored = f"scoring {report['share_of_pairs_scored']:.2%} of the catalogue"
    if not report["input"]["queries"]:
        return ["there are no users, so there is no recall to measure"]
    if recall is None or not recall["is_measured"]:
        return [f"{label} could not be measured, since too few of the sampled users could miss an answer"]
    if recall["is_exact"] and recall["mean"] == 1:
        return [f"{label} is 1, since every user is searched exactly, {scored}"]
    lines = [f"{label} is {_figure(recall, recall['users_in_the_mean'])}, {scored}"]
    if worst := recall["worst_segment"]:
        figure = _figure(worst, worst["audited_users"])
        lines.append(f"the worst segment is {worst['name']}, about {worst['users']:,} users, with {figure}")
    return lines


def warning_lines(report: Report) -> list[str]:
    """Return each warning with its name. The reports of earlier releases have no names."""
    names = (f" [{name}]" for name in report.get("warning_names", ()))
    return [text + next(names, "") for text in report.get("warnings", ())]


def change_line(change: dict[str, Any]) -> str:
    """Return a report's section `change` in words."""
    parts = []
    for name in ("users", "items", "recommendations", "empty_lists"):
        if None not in (figure := change[name]).values():
            parts.append(f"{name.replace('_', ' ')} {figure['now'] - figure['before']:+,}")
    if (replaced := (change["lists"] or {}).get("share_replaced")) is not None:
        parts.append(f"{replaced:.0%} of the items in sampled lists are new")
    return "since the last result: " + ", ".join(parts)


def estimate_lines(report: Report) -> list[str]:
    """Return a dry run's section `estimate` in words."""
    if not (estimate := report.get("estimate")):
        return []
    return [
        f"expect about {in_words(estimate['seconds'])} in all on {estimate['cores']:,} cores, "
        f"of which {in_words(estimate['seconds_after_the_audit'])} for the search and the write",
        f"expect about {estimate['task_memory_mb']:,} MB for a task, {estimate['shared_memory_mb']:,} MB more on each "
        f"host, and {estimate['shuffle_mb']:,} MB of shuffle",
    ]


def item_label(item: dict[str, str]) -> str:
    """Return an item of the report's section `showcase` as its id, after any kept columns."""
    id_, *kept = (value for name, value in item.items() if name != "score")
    return f"{', '.join(filter(None, kept))} ({id_})" if any(kept) else id_


def _figure(recall: Recall | SegmentRecall, users: int) -> str:
    low, high = recall["interval_95"]
    return f"{recall['mean']:.4f} (95% interval {low:.4f} to {high:.4f}, from {users:,} audited users)"
