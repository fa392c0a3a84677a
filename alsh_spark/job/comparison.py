"""The report's sections `change` and `history`: tonight beside the last result, and beside all earlier nights."""

from dataclasses import dataclass, field
from typing import Any

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.history.nights import Night
from alsh_spark.history.unusual import history_section
from alsh_spark.job import change
from alsh_spark.job.finished import Finished
from alsh_spark.job.tonight import Evidence, night_of


@dataclass(frozen=True)
class Before:
    """What is known of the result that is to be replaced."""

    figures: change.Figures | None = None
    lists: dict[str, set[str]] = field(default_factory=dict)
    """A sample of its lists."""
    nights: list[Night] = field(default_factory=list)


@dataclass(frozen=True)
class Comparison:
    """Keeps a result's report up to date as more of its figures become known."""

    result: Finished
    before: Before
    evidence: Evidence

    @classmethod
    def begun(cls, result: Finished, job: RecommendJob, before: Before) -> "Comparison":
        """Start the report's outcome, with all that can be compared before the search."""
        # A Connect address may carry a token.
        options = {name: value for name, value in job.as_dict().items() if name != "master"}
        result.outcome.update(job=options, published=False, output=None, change=None, restore=None)
        with result.stages("compare"):
            comparison = cls(result, before, result.evidence())
        comparison.update()
        return comparison

    def update(self, lists: dict[str, Any] | None = None) -> None:
        """Compare again, and warn of large changes. `lists` compares the sampled lists, once there are any."""
        result, before = self.result, self.before
        if before.figures is not None:
            section = change.change_section(before.figures, change.Figures.of_report(result.report()))
            result.outcome["change"] = section | {"lists": lists}
            change.warn_of_large_changes(result.outcome["change"], has_history=bool(before.nights))
        tonight = night_of(result.report(), self.evidence)
        result.outcome["history"] = history_section(before.nights, tonight, result.warnings.ignored_names)
