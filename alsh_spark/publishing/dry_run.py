"""A dry run: all that a run can know before its search, a few real lists, and an estimate of the rest."""

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.errors import AlshError
from alsh_spark.publishing.destination import Destination
from alsh_spark.publishing.finished import Finished
from alsh_spark.publishing.showcase import SHOWN_LISTS, showcase
from alsh_spark.publishing.verify import flattened, pair_fields
from alsh_spark.reading.arrow_tables import to_frame
from alsh_spark.spark.collecting import collect_arrow


def preview(result: Finished, destination: Destination, job: RecommendJob) -> None:
    """Complete the report of a run that is to write nothing, and raise what the real run would before its search."""
    result.outcome.update({"estimate": result.estimate(), "would_stop_because": None})
    with result.journal.stages("some lists"):
        lists = result.some_lists(SHOWN_LISTS)
        destination.fitted(lists if job.layout == "nested" else flattened(lists))
        shown = showcase(to_frame(result.spark, collect_arrow(lists)), result.names[0], pair_fields(lists))
    result.outcome["showcase"] = {"lists": shown["lists"]}
    try:
        result.journal.require_sound()
    except AlshError as error:
        error.report = result.report() | {"would_stop_because": str(error)}
        raise
