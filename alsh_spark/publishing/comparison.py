"""The report's sections `change` and `history`: tonight beside the last result, and beside all earlier nights."""

from dataclasses import dataclass, field

from alsh_spark.config.jobs import RecommendJob
from alsh_spark.findings import Finding
from alsh_spark.history.nights import Night
from alsh_spark.history.tonight import Evidence, night_of
from alsh_spark.history.unusual import history_section, unusual_things
from alsh_spark.publishing import change
from alsh_spark.publishing.finished import Finished


@dataclass(frozen=True)
class Before:
    """What is known of the result that is to be replaced."""

    figures: change.Figures | None = None
    lists: dict[str, set[str]] = field(default_factory=dict)
    """A sample of its lists."""
    nights: list[Night] = field(default_factory=list)

    def most_users(self, result: Finished) -> int:
        """Return the users of the larger of the two results, from which follows the share of both that is sampled."""
        return max((self.figures and self.figures.users) or 0, result.owners.rows)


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
        result.outcome.update({"job": options, "published": False, "output": None, "change": None, "restore": None})
        with result.journal.stages("compare"):
            comparison = cls(result, before, result.evidence())
            owners = change.sampled_owners(result.owner_ids(), before.most_users(result)) if before.lists else {}
        comparison.update(owners)
        return comparison

    def update(self, lists: dict[str, set[str]]) -> None:
        """Compare again, given a sample of tonight's lists, and add what is found to the run's findings."""
        result, before = self.result, self.before
        if before.figures is not None:
            now, compared = change.Figures.of_report(result.report()), change.compare_lists(before.lists, lists)
            result.outcome["change"] = change.change_section(before.figures, now) | {"lists": compared}
            change.check_changes(result.journal, before.figures, now)
            if not before.nights:
                change.check_turnover(result.journal, compared)
        tonight = night_of(result.report(), self.evidence)
        last_users = before.figures.users if before.figures else None
        unusual = unusual_things(before.nights, tonight, last_users, self.evidence.is_one_model)
        for one in unusual:
            result.journal.add(Finding(one.name, one.text, one.stops))
        result.outcome["history"] = history_section(
            before.nights, tonight, unusual, result.journal.gates.ignore_warnings
        )
