"""The run's report: plain JSON values, and their summary in words."""

import platform
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from alsh_spark.core.audit import interval
from alsh_spark.io.faults import Ledger
from alsh_spark.pipeline.search import Audit
from alsh_spark.progress import Stages
from alsh_spark.version import VERSION

PRODUCT = "alsh-spark"
REPORT_VERSION = 1
_WORST_USERS = 5


def header(spark: SparkSession, ledger: Ledger, stages: Stages) -> dict[str, Any]:
    """What the reports of all commands share."""
    return {
        "product": PRODUCT,
        "report_version": REPORT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            PRODUCT: VERSION,
            "spark": spark.version,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "pyarrow": pa.__version__,
        },
        "skipped": [asdict(fault) for fault in ledger.skipped],
        "seconds": dict(stages.seconds),
    }


def recall_section(audit: Audit) -> dict[str, Any] | None:
    """Recall of the audited users, or None if there were no users."""
    recalls = audit.recalls
    if not len(recalls):
        return None
    worst = [row for row in np.argsort(recalls, kind="stable")[:_WORST_USERS] if recalls[row] < 1]
    heaviest = np.argsort(-audit.history, kind="stable")[: max(1, len(recalls) // 10)]
    section = {
        "mean": round(float(recalls.mean()), 6),
        "interval_95": [round(float(end), 6) for end in interval(recalls)],
        "audited_users": len(recalls),
        "users_by_tenth": np.bincount((recalls * 10 + 1e-9).astype(int), minlength=11).tolist(),
        "worst_users": [{"id": audit.user_ids[row], "recall": round(float(recalls[row]), 6)} for row in worst],
        "heaviest_users": None,
    }
    if audit.history.any():
        section["heaviest_users"] = {
            "users": len(heaviest),
            "least_seen": int(audit.history[heaviest].min()),
            "mean": round(float(recalls[heaviest].mean()), 6),
        }
    return section


def recall_line(report: dict[str, Any]) -> str:
    """The measured recall and its cost, in one line."""
    recall = report["recall"]
    if recall is None:
        return "no users, so no recall to measure"
    low, high = recall["interval_95"]
    return (
        f"recall@{report['settings']['k']} {recall['mean']:.4f} (95% interval {low:.4f} to {high:.4f}, "
        f"{recall['audited_users']:,} held-out users), scoring {report['share_of_pairs_scored']:.2%} "
        "of the catalogue"
    )
