"""What a run finds wrong or odd, and the one policy that decides whether it may go on.

There are two kinds of finding. `stop` says that the result may be wrong, or that a broken result would replace a good
one. `note` says anything else. Findings are gathered until `require_sound`, so that one error can name them all.
"""

from dataclasses import dataclass, field
from typing import get_args

from alsh_spark.config.gates import Gates, UnusualName, WarningName
from alsh_spark.errors import AlshError, InputError, RecallError, ShrinkError, StrictError, UnusualError
from alsh_spark.log import log
from alsh_spark.report_keys import Report

FEW = 10
"""Fewer rows than this may look odd by chance, as those of an example in a notebook do."""

_OF_THE_RESULT = ("count-changed", "coverage-fell", "empty-lists")


@dataclass(frozen=True)
class Finding:
    """One thing that a run has found. Its text names the cause and the likely fix."""

    name: str
    text: str
    stops: bool

    @property
    def is_of_the_history(self) -> bool:
        """Whether it says how the run is unlike the job's earlier nights."""
        return self.name in get_args(UnusualName)


@dataclass
class Findings:
    """The findings of one run, waived or not, with the gates that judge them."""

    gates: Gates = field(default_factory=Gates)
    found: list[Finding] = field(default_factory=list)

    def stop(self, name: WarningName, text: str, *, unless: bool = False) -> None:
        """Say that the result may be wrong. With an excuse, such as too few rows to tell by, it is only a note."""
        self.add(Finding(name, text, stops=not unless))

    def note(self, name: WarningName, text: str) -> None:
        """Say something that the user should know. It goes into the report, and stops only a `strict` run."""
        self.add(Finding(name, text, stops=False))

    def add(self, finding: Finding) -> None:
        """Record and log a finding, unless it is known already."""
        if finding in self.found:
            return
        self.found.append(finding)
        if self.is_waived(finding):
            log.info("ignored: %s [%s]", finding.text, finding.name)
        else:
            log.warning("%s: %s [%s]", "fault" if finding.stops else "note", finding.text, finding.name)

    def is_waived(self, finding: Finding) -> bool:
        """Return whether the caller has let this kind of finding through."""
        return finding.name in self.gates.ignore_warnings

    def require_sound(self) -> None:
        """Raise if any finding so far stops the run."""
        stopping = [finding for finding in self.found if self._stops(finding)]
        if not stopping:
            return
        names = ",".join(dict.fromkeys([*self.gates.ignore_warnings, *(finding.name for finding in stopping)]))
        kind = self._error_for(stopping)
        gate = "--strict" if kind is StrictError else "A gate"
        raise kind(
            f"{' '.join(finding.text for finding in stopping)} {gate} stopped the run, and nothing was published. "
            f"If all this is meant, pass --ignore-warnings {names} (ignore_warnings={names!r} in Python)."
        )

    def section(self) -> Report:
        """Return the report's entries for the findings. Those of the history have a section of their own."""
        listed = [finding for finding in self.found if not finding.is_of_the_history]
        standing = [finding for finding in listed if not self.is_waived(finding)]
        return {
            "warnings": [finding.text for finding in standing],
            "warning_names": [finding.name for finding in standing],
            "ignored_warnings": [{"name": one.name, "text": one.text} for one in listed if self.is_waived(one)],
        }

    def _stops(self, finding: Finding) -> bool:
        stops_at_notes = self.gates.stop_if_unusual if finding.is_of_the_history else self.gates.strict
        return (finding.stops or stops_at_notes) and not self.is_waived(finding)

    def _error_for(self, stopping: list[Finding]) -> type[AlshError]:
        """Return the error of the first gate that the caller has set and that these trip, or else that of the cause."""
        names = [finding.name for finding in stopping]
        are_of_the_history = [finding.is_of_the_history for finding in stopping]
        if "low-recall" in names:
            return RecallError
        if "over-max-shrink" in names:
            return ShrinkError
        if self.gates.strict and not all(are_of_the_history):
            return StrictError
        if all(are_of_the_history) or (self.gates.stop_if_unusual and any(are_of_the_history)):
            return UnusualError
        return ShrinkError if set(names) <= {*_OF_THE_RESULT, *get_args(UnusualName)} else InputError
