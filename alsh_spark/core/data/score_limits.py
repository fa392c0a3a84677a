"""Filters on the score itself. A lowest score needs none, since it is just where a user's threshold starts."""

from dataclasses import dataclass

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.filters import Filter, KernelFilter, Test


@dataclass(frozen=True)
class AtMost(Filter):
    """A user gets no item that scores above its ceiling."""

    user_ceilings: Array
    """(users,) float32, for the rescaled vectors."""

    def allows(self, rows: Array, items: Array, scores: Array) -> Array:
        return scores <= self.user_ceilings[rows]

    def for_kernel(self) -> KernelFilter:
        return KernelFilter(Test.AT_MOST, of_users=self.user_ceilings)

    @property
    def is_quick_on_tiles(self) -> bool:
        return True


@dataclass(frozen=True)
class AboveFloors(Filter):
    """A user gets an item only if it scores above that item's floor."""

    floors: Array
    """(items,) float32."""
    user_units: Matrix
    """(users, 2) the factor and the offset that bring a user's scores to the units of the floors."""

    def allows(self, rows: Array, items: Array, scores: Array) -> Array:
        return scores * self.user_units[rows, 0] + self.user_units[rows, 1] > self.floors[items]

    def for_kernel(self) -> KernelFilter:
        return KernelFilter(Test.ABOVE_FLOOR, of_users=self.user_units, of_items=self.floors)

    @property
    def is_quick_on_tiles(self) -> bool:
        return True


def rounded_down(limits: Array) -> Array:
    """Return the largest float32 below each float64 limit."""
    largest = np.finfo(np.float32).max
    nearest = np.clip(limits, -largest, largest).astype(np.float32)
    return np.where(nearest < limits, nearest, np.nextafter(nearest, -largest))
