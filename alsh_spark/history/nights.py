"""What the history keeps of each published run, and how it is stored with the output."""

import json
import zlib
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from alsh_spark.config.gates import UnusualName
from alsh_spark.report_keys import Report

KEPT_NIGHTS = 30


@dataclass(frozen=True)
class Night:
    """One run. The names of its figures and inputs are stored, so they must not change."""

    created: str
    figures: dict[str, float]
    """Those of `FIGURES` that are known, and counts of the rules' matches under names such as "exclude.pairs"."""
    fingerprints: dict[str, str]
    """A checksum of each input."""

    @property
    def seconds(self) -> float:
        """The time of the run, as seconds since 1970."""
        return datetime.fromisoformat(self.created).timestamp()


@dataclass(frozen=True)
class Figure:
    """How one figure of a night is named and judged."""

    label: str
    finding: UnusualName
    is_count: bool
    """Whether it is a count, which grows by factors. Any other figure is a share."""
    least_change: float
    """A smaller change is never unusual. For a count, this is a share of that count."""

    def in_words(self, value: float) -> str:
        """Return a value as a message shows it."""
        return f"{value:,.0f}" if self.is_count else f"{value:.1%}"


FIGURES = {
    "users": Figure("the number of users", "unusual-count", True, 0.03),
    "items": Figure("the number of items", "unusual-count", True, 0.03),
    "recommendations": Figure("the number of recommendations", "unusual-count", True, 0.03),
    "distinct_recommended": Figure("the number of items in some list", "unusual-lists", True, 0.2),
    "share_short": Figure("the share of short lists", "unusual-lists", False, 0.03),
    "share_empty": Figure("the share of empty lists", "unusual-lists", False, 0.03),
    "share_new": Figure("the share of the listed items that are new", "unusual-lists", False, 0.1),
    "share_of_users_kept": Figure(
        "the share of the last run's users that are still there", "unusual-users", False, 0.03
    ),
    "seen_fit": Figure("the share of seen items that outscore a random item", "unusual-fit", False, 0.03),
}


def figure_named(name: str) -> Figure:
    """Return one of `FIGURES`, or the figure of a rule's matches."""
    rule, _, what = name.partition(".")
    label = f"{rule}'s figure '{what.replace('_', ' ')}'"
    is_count = not what.startswith("share")
    return FIGURES.get(name) or Figure(label, "unusual-matches", is_count, 0.1 if is_count else 0.05)


def nights_in(stored: Any) -> list[Night]:
    """Return the nights that `as_stored` gave. A history that is damaged counts as lost."""
    try:
        nights = [
            Night(one["created"], {name: value + 0 for name, value in one["figures"].items()}, {**one["fingerprints"]})
            for one in stored
        ]
        return nights if all(night.seconds for night in nights) else []
    except (KeyError, TypeError, ValueError, AttributeError):
        return []


def nights_of_report(report: Report) -> list[Night]:
    """Return the history in a report. Those of releases before 0.4.0 have none."""
    history = report.get("history")
    return nights_in(history.get("nights")) if isinstance(history, dict) else []


def as_stored(nights: list[Night]) -> list[dict[str, Any]]:
    """Return the latest nights as values that JSON can hold."""
    return [asdict(night) for night in nights[-KEPT_NIGHTS:]]


def packed(nights: list[Night]) -> str:
    """Return nights as a text for a table's properties or a commit's message.

    It is hexadecimal, since Spark hides any property in whose value it finds letters such as "url".
    """
    return zlib.compress(json.dumps(as_stored(nights)).encode()).hex()


def unpacked(text: str) -> list[Night]:
    """Return the nights in a text from `packed`, whatever digits follow it."""
    try:
        return nights_in(json.loads(zlib.decompressobj().decompress(bytes.fromhex(text))))
    except (ValueError, zlib.error):
        return []
