"""A dry run: all that a run can know before its search, a few real lists, and an estimate of the rest."""

from typing import TypeVar

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.inputs.arrow_tables import to_frame
from alsh_spark.job import change, gates
from alsh_spark.job.comparison import Before, Comparison
from alsh_spark.job.estimate import estimate_section
from alsh_spark.job.finished import Finished
from alsh_spark.job.result import Result
from alsh_spark.job.showcase import SHOWN_LISTS, showcase
from alsh_spark.publishing.claim import peek_history
from alsh_spark.publishing.verify import pair_fields
from alsh_spark.spark.capabilities import collect_arrow

Lists = TypeVar("Lists", bound=Finished)


def preview(result: Lists, job: RecommendJob) -> Lists:
    """Complete the report of a run that is to write nothing. A gate does not raise, and is named in the report."""
    nights = peek_history(result.spark, job)
    last = nights[-1].figures if nights else {}
    users, items = (None if name not in last else int(last[name]) for name in ("users", "items"))
    Comparison.begun(result, job, Before(change.Figures(users, items, None, None, None) if last else None, {}, nights))
    result.outcome.update(estimate=None, would_stop_because=None)
    if isinstance(result, Result):
        so_far = sum(result.stages.seconds.values())
        result.outcome["estimate"] = estimate_section(result.index, result.users, result.workload(), so_far)
    with result.stages("some lists"):
        lists = result.some_lists(SHOWN_LISTS)
        shown = showcase(to_frame(result.spark, collect_arrow(lists)), result.names[0], pair_fields(lists))
    result.outcome["showcase"] = {"lists": shown["lists"]}
    try:
        gates.require_all(result, job)
    except gates.STOPS as error:
        result.outcome["would_stop_because"] = str(error)
    return result
