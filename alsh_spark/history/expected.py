"""The range in which tonight's value of a figure should lie, going by that figure's earlier values alone.

A few guesses mark the range: no change, the usual growth, and the change of a week ago. It is then widened by several
times the error that such guesses made on earlier nights. So a steady job is held to a narrow range, and a job whose
lists are mostly new each night to a wide one.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from alsh_spark.history.nights import Figure

Values = NDArray[np.float64]

_DAYS_IN_A_WEEK = 7
_SECONDS_IN_A_WEEK = _DAYS_IN_A_WEEK * 24 * 3600
# Runs that follow each other more quickly than this are a replay, in which each stands for one night.
_SHORTEST_SCHEDULE = 3600
_ERRORS_ALLOWED = 4
# After the first week, the largest errors are left out, so that one odd night does not blunt the test for a month.
_USUAL_ERROR_QUANTILE = 0.85
# A count of n may differ by chance by this many times the root of n.
_CHANCE = 3


@dataclass(frozen=True)
class Timeline:
    """When some runs were, counted in the job's usual time between two runs. The last of them is tonight's."""

    places: Values
    week: float

    @classmethod
    def of(cls, seconds: list[float]) -> "Timeline":
        """Place runs by their times, which allows for nights on which nothing was published."""
        gaps = np.diff(seconds)
        usual = float(np.median(gaps[:-1])) if len(gaps) > 1 else 0
        if usual < _SHORTEST_SCHEDULE:
            return cls(np.arange(len(seconds), dtype=np.float64), _DAYS_IN_A_WEEK)
        return cls(np.cumsum([0, *np.maximum(gaps / usual, 1e-3)]), _SECONDS_IN_A_WEEK / usual)

    def a_week_before(self, run: int) -> int | None:
        """Return the number of the run that was a week before this one, if there was any."""
        distances = abs(self.places[:run] + self.week - self.places[run])
        return int(distances.argmin()) if run and distances.min() < 0.5 else None


def expected_range(figure: Figure, earlier: list[float], timeline: Timeline) -> tuple[float, float]:
    """Return the lowest and the highest usual value for tonight, from one or more `earlier` values."""
    values = np.log1p(earlier) if figure.is_count else np.array(earlier, np.float64)
    gaps = np.maximum(1, np.diff(timeline.places))
    changes = np.diff(values)
    growth = float(np.median(changes / gaps[:-1])) if len(changes) and figure.is_count else 0.0
    guesses = _guesses(values, growth * gaps[-1], figure.is_count, timeline)

    # The fewer the nights, the less they show of how much the figure moves.
    caution = 1 + 4 / len(values) ** 2
    least = figure.least_change + (_CHANCE / np.sqrt(1 + earlier[-1]) if figure.is_count else 0)
    error = _usual_error(changes - growth * gaps[:-1], timeline)
    margin = caution * max(least, _ERRORS_ALLOWED * error) * np.sqrt(gaps[-1])
    low, high = min(guesses) - margin, max(guesses) + margin
    if figure.is_count:
        return max(0.0, float(np.expm1(low))), float(np.expm1(min(high, 50)))
    return max(0.0, float(low)), min(1.0, float(high))


def _guesses(values: Values, growth: float, is_count: bool, timeline: Timeline) -> list[float]:
    tonight = len(values)
    # Going back to the night before last is usual too, in case it is last night that was odd.
    guesses = [*values[-2:], values[-1] + growth]
    if not is_count:
        guesses.append(np.median(values))
    if (week_ago := timeline.a_week_before(tonight)) is not None:
        before_that = timeline.a_week_before(tonight - 1)
        guesses.append(values[week_ago] + (0 if before_that is None else values[-1] - values[before_that]))
    return guesses


def _usual_error(surprises: Values, timeline: Timeline) -> float:
    """Return the size of the changes that growth leaves unexplained, and that do not come back a week later."""
    errors = abs(surprises)
    for run in range(1, len(surprises) + 1):
        if week_ago := timeline.a_week_before(run):
            both = [run - 1, week_ago - 1]
            errors[both] = np.minimum(errors[both], abs(surprises[run - 1] - surprises[week_ago - 1]))
    quantile = 1 if len(errors) < _DAYS_IN_A_WEEK else _USUAL_ERROR_QUANTILE
    return float(np.quantile(errors, quantile)) if len(errors) else 0.0
