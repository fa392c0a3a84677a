"""Saying in which ways tonight is unlike the job's earlier nights."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from alsh_spark.config.gates import UnusualName
from alsh_spark.history.accidents import ENOUGH_NIGHTS, Judge
from alsh_spark.history.expected import Timeline
from alsh_spark.history.nights import Night, as_stored, figure_named

# Without one of these, the lists hold items that they must not.
_FILTERS = ("exclude", "allow", "deny", "candidates", "seen_col", "group_col")
_LIKELY_CAUSES = {
    "unusual-matches": "Is a part of that input missing, or have the ids changed?",
    "unusual-users": "Have indexes taken the place of the ids?",
    "unusual-fit": "Are the users, the items and the exclusions from one training run?",
}


@dataclass(frozen=True)
class Unusual:
    """One way in which tonight is unlike the earlier nights."""

    name: UnusualName
    about: str
    """The name of the figure or of the input."""
    text: str
    stops: bool = False
    """Whether it shows an accident, and not just an odd night."""


def history_section(
    earlier: list[Night], tonight: Night, found: list[Unusual], ignored_names: Collection[str] = ()
) -> dict[str, Any]:
    """Return the report's section `history`, whose `nights` the next run reads."""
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


def unusual_things(
    earlier: list[Night], tonight: Night, last_users: int | None = None, is_one_model: bool = False
) -> list[Unusual]:
    """Return all that is unusual about tonight.

    Args:
        earlier: the job's history.
        tonight: the figures that are known so far.
        last_users: the users of the last result, which is known even where that has no history.
        is_one_model: whether the users and the items are known to be from one training run.
    """
    repeated = list(_repeated_inputs(earlier, tonight))
    judge = Judge(earlier, tonight, last_users, is_one_model)
    found = [*repeated, *_absent_inputs(earlier, tonight), *_odd_figures(judge)]
    if stale := judge.stale_side([one.about for one in repeated]):
        text = (
            f"only the {stale} are those of an earlier night, and yet far more of the lists is new than when both "
            "sides change. Take the users and the items from one training run."
        )
        found.append(Unusual("unusual-fit", "share_new", text, stops=True))
    return found


def _odd_figures(judge: Judge) -> Iterator[Unusual]:
    for name, value in judge.tonight.figures.items():
        figure, (low, high) = figure_named(name), judge.usual_range(name)
        floor = judge.accident_floor(name, low)
        if value < floor or not low <= value <= high:
            now, lowest, highest = map(figure.in_words, (value, max(low, floor), high))
            text = f"{figure.label} is {now}, and {lowest} to {highest} was expected."
            advice = f" {_LIKELY_CAUSES[figure.finding]}" if value < floor else ""
            yield Unusual(figure.finding, name, text + advice, stops=value < floor)


def _absent_inputs(earlier: list[Night], tonight: Night) -> Iterator[Unusual]:
    for name in sorted(_inputs_of(earlier[-1]) - _inputs_of(tonight)) if earlier else ():
        text = f"the last run had the input {name}, and this one has not."
        yield Unusual("unusual-matches", name, text, stops=name in _FILTERS)


def _inputs_of(night: Night) -> set[str]:
    columns = {name for name in ("seen_col", "group_col") if f"{name}.values" in night.figures}
    return {*night.fingerprints, *columns}


def _repeated_inputs(earlier: list[Night], tonight: Night) -> Iterator[Unusual]:
    """Find the inputs that equal an earlier night's, unless that is the way of this job."""
    for name, fingerprint in tonight.fingerprints.items():
        known = [night for night in earlier if name in night.fingerprints]
        same = [night for night in known if night.fingerprints[name] == fingerprint]
        if same and not _is_usual_to_repeat(name, known, tonight):
            yield Unusual(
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
