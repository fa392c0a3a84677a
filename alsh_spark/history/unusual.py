"""Saying in which ways tonight is unlike the job's earlier nights."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from alsh_spark.config.warning_names import UnusualName
from alsh_spark.history.expected import Timeline, expected_range
from alsh_spark.history.nights import Night, as_stored, figure_named

ENOUGH_NIGHTS = 4
"""With fewer earlier runs than this, only gross changes stand out."""


@dataclass(frozen=True)
class Finding:
    """One way in which tonight is unusual."""

    name: UnusualName
    about: str
    """The name of the figure or of the input."""
    text: str


def history_section(earlier: list[Night], tonight: Night, ignored_names: Collection[str] = ()) -> dict[str, Any]:
    """Return the report's section `history`, whose `nights` the next run reads."""
    found = findings(earlier, tonight)
    return {
        "earlier_runs": len(earlier),
        "unusual": [asdict(one) for one in found if one.name not in ignored_names],
        "ignored": [asdict(one) for one in found if one.name in ignored_names],
        "nights": as_stored([*earlier, tonight]),
    }


def history_lines(history: dict[str, Any]) -> list[str]:
    """Return a report's section `history` in words."""
    runs = history["earlier_runs"]
    lines = [f"unusual: {one['text']} [{one['name']}]" for one in history["unusual"]]
    if runs < ENOUGH_NIGHTS:
        count = ("no earlier run", "1 earlier run")[runs] if runs < 2 else f"{runs} earlier runs"
        return [*lines, f"there is little to compare with, since the output's history has {count}"]
    waived = f", apart from {len(history['ignored'])} ignored" if history["ignored"] else ""
    return lines or [f"nothing is unusual beside the last {runs} runs{waived}"]


def findings(earlier: list[Night], tonight: Night) -> list[Finding]:
    """Return all that is unusual about tonight."""
    if not earlier:
        return []
    return [*_repeated_inputs(earlier, tonight), *_absent_inputs(earlier, tonight), *_odd_figures(earlier, tonight)]


def _odd_figures(earlier: list[Night], tonight: Night) -> Iterator[Finding]:
    for name, value in tonight.figures.items():
        if not (known := [night for night in earlier if name in night.figures]):
            continue
        figure = figure_named(name)
        timeline = Timeline.of([night.seconds for night in (*known, tonight)])
        low, high = expected_range(figure, [night.figures[name] for night in known], timeline)
        if not low <= value <= high:
            now, lowest, highest = map(figure.in_words, (value, low, high))
            yield Finding(figure.finding, name, f"{figure.label} is {now}, and {lowest} to {highest} was expected.")


def _absent_inputs(earlier: list[Night], tonight: Night) -> Iterator[Finding]:
    for name in sorted(earlier[-1].fingerprints.keys() - tonight.fingerprints.keys()):
        yield Finding("unusual-matches", name, f"the last run had the input {name}, and this one has not.")


def _repeated_inputs(earlier: list[Night], tonight: Night) -> Iterator[Finding]:
    """Find the inputs that equal an earlier night's, unless that is the way of this job."""
    for name, fingerprint in tonight.fingerprints.items():
        known = [night for night in earlier if name in night.fingerprints]
        same = [night for night in known if night.fingerprints[name] == fingerprint]
        if same and not _is_usual_to_repeat(name, known, tonight):
            yield Finding(
                "repeated-input", name, f"{name}: this input is the same as in the run of {same[-1].created}."
            )


def _is_usual_to_repeat(name: str, earlier: list[Night], tonight: Night) -> bool:
    """Return whether an input repeats as it has on half of the earlier nights, or as it did a week ago.

    Staying as it was last night is one way to repeat, and going back to an older state is another.
    """
    nights = [*earlier, tonight]
    if len(earlier) == 1:
        return tonight.fingerprints != earlier[0].fingerprints
    prints = [night.fingerprints[name] for night in nights]
    ways = [(own in prints[:run], own in prints[run - 1 : run]) for run, own in enumerate(prints)]
    week_ago = Timeline.of([night.seconds for night in nights]).a_week_before(len(earlier))
    is_weekly = week_ago is not None and ways[week_ago] == ways[-1]
    return is_weekly or 2 * ways[1:-1].count(ways[-1]) >= len(earlier) - 1
