"""The gates that can stop a result before it is published: `min_recall`, `max_shrink`, `strict` and
`stop_if_unusual`.
"""

from typing import Any

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.errors import RecallError, ShrinkError, StrictError, UnusualError
from alsh_spark.job.audit import Audit
from alsh_spark.job.change import COUNTS, fall
from alsh_spark.job.finished import Finished
from alsh_spark.log import Warnings

STOPS = (RecallError, ShrinkError, StrictError, UnusualError)


def require_all(result: Finished, job: RecommendJob) -> None:
    """Raise one of `STOPS` if a gate of the job stops the result, going by what is known of it so far."""
    require_recall(result.audit, job.min_recall)
    require_size(result.outcome["change"], job.max_shrink)
    require_no_warning(result.warnings, job.strict)
    if job.stop_if_unusual and (found := result.outcome["history"]["unusual"]):
        names = ",".join(dict.fromkeys(one["name"] for one in found))
        raise UnusualError(
            f"--stop-if-unusual stopped the run, and nothing was published: {' '.join(one['text'] for one in found)} "
            f"If that is meant, run once without the gate, or pass --ignore-warnings {names}."
        )


def require_recall(audit: Audit | None, min_recall: float | None) -> None:
    """Raise `RecallError` unless the recall was measured, and is at least `min_recall`."""
    if min_recall is None:
        return
    if audit is None:
        raise RecallError(f"given lists have no measured recall, so --min-recall {min_recall} cannot pass.")
    if not audit.job_users:
        raise RecallError(f"there are no users, so --min-recall {min_recall} cannot pass. Nothing was published.")
    if not audit.is_measured or (audit.mean or 0) < min_recall:
        figure = f"is {audit.mean:.4f}, below" if audit.is_measured else "could not be measured, so it cannot pass"
        raise RecallError(
            f"recall against exact search {figure} --min-recall {min_recall}. "
            "Nothing was published. Raise --recall, or leave the method's knobs to tuning."
        )


def require_size(change: dict[str, Any] | None, max_shrink: float | None) -> None:
    """Raise `ShrinkError` if a count in the report's section `change` fell by more than `max_shrink`."""
    if change is None or max_shrink is None:
        return
    for name in COUNTS:
        if fall(figure := change[name]) > max_shrink:
            raise ShrinkError(
                f"the {name} fell from {figure['before']:,} to {figure['now']:,}, which is {fall(figure):.1%} and more "
                f"than --max-shrink {max_shrink}. Nothing was published. If it is meant, allow more for one run."
            )


def require_no_warning(warnings: Warnings, is_strict: bool) -> None:
    """Raise `StrictError` if a strict run has a warning that is not waived."""
    if is_strict and warnings.standing:
        names, texts = zip(*warnings.standing, strict=True)
        raise StrictError(
            f"--strict stopped the run, and nothing was published: {' '.join(texts)} If that is meant, run once "
            f"without --strict, or pass --ignore-warnings {','.join(dict.fromkeys(names))}."
        )
