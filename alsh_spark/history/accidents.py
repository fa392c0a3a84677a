"""Telling an accident upstream from a night that is only odd.

Growth, churn, another k and a retrained model all move a night's figures. Three things do not follow from any of
them: far fewer matches of a filter, far fewer of last night's users, and vectors that no longer fit the seen items.
"""

import math
from dataclasses import dataclass
from statistics import median

from alsh_spark.history.expected import Timeline, expected_range
from alsh_spark.history.nights import Night, figure_named

ENOUGH_NIGHTS = 4
"""With fewer earlier runs than this, only gross changes stand out."""

# The rules whose matches grow with the users and the items. A deny list may rightly lose most of its ids.
_STEADY_RULES = ("exclude", "candidates", "seen_col", "group_col", "user_details", "item_details")
_FEWEST_MATCHES = 10
_LARGE_FALL = 0.2
_GROSS_FALL = 1 / 3
_FEWEST_USERS_KEPT = 0.2
_FIT_BY_CHANCE = 0.5
_FAR_MORE_TURNOVER = 1.5
_LEAST_TURNOVER = 0.05


@dataclass(frozen=True)
class Judge:
    """Tonight beside the earlier nights. The fields are the arguments of `unusual_things`."""

    earlier: list[Night]
    tonight: Night
    last_users: int | None
    is_one_model: bool

    def usual_range(self, name: str) -> tuple[float, float]:
        """Return the lowest and the highest usual value of a figure. Any is usual for one that has no history."""
        figure = figure_named(name)
        if not (known := [night for night in self.earlier if name in night.figures]):
            return 0, math.inf if figure.is_count else 1
        timeline = Timeline.of([night.seconds for night in (*known, self.tonight)])
        return expected_range(figure, self._values(name), timeline)

    def accident_floor(self, name: str, low: float) -> float:
        """Return the value below which a figure shows an accident, given the lowest that is usual."""
        values = self._values(name)
        if name == "share_of_users_kept":
            floor = min(low, values[-1] - _LARGE_FALL) if values else _FEWEST_USERS_KEPT
            return floor * self._share_left("users")
        if name == "seen_fit" and values:
            # One model may simply be a weaker one than last night's.
            return min(low, (values[-1] + _FIT_BY_CHANCE) / 2) if self.is_one_model else low
        is_steady = name.split(".")[0].split(" ")[0] in _STEADY_RULES and figure_named(name).is_count
        if not (is_steady and values and values[-1] >= _FEWEST_MATCHES):
            return 0
        if len(values) < ENOUGH_NIGHTS:
            low = max(low, (1 - _GROSS_FALL) * values[-1])
        return min(low, (1 - _LARGE_FALL) * values[-1]) * self._share_left("users") * self._share_left("items")

    def stale_side(self, repeated: list[str]) -> str | None:
        """Return the side that is from an earlier training run than the other, if the lists show that.

        Where one side is only kept, as when new users are folded in, less of the lists changes than after a training.
        """
        sides = [side for side in ("users", "items") if side in repeated]
        usual, turnover = self._values("share_new"), self.tonight.figures.get("share_new", 0)
        if len(sides) != 1 or self.is_one_model or len(usual) < ENOUGH_NIGHTS - 1:
            return None
        return sides[0] if turnover > max(_LEAST_TURNOVER, _FAR_MORE_TURNOVER * median(usual)) else None

    def _values(self, name: str) -> list[float]:
        return [night.figures[name] for night in self.earlier if name in night.figures]

    def _share_left(self, count: str) -> float:
        """Return the users or the items as a share of last night's, up to 1. Their fall has a gate of its own."""
        before = (self._values(count) or [(self.last_users or 0) if count == "users" else 0])[-1]
        return min(1, self.tonight.figures.get(count, math.inf) / before) if before else 1
