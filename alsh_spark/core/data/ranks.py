"""Comparisons between a column of the items and a value of each user.

An item's *rank* is the place of its value among the node's distinct values. Whatever the values' type, a comparison
then allows each user one range of ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of
from alsh_spark.core.data.filters import Filter, KernelFilter, Meeting, Test

_MOST_SHELVES = 256
_SMALLEST_SHELF = 128


@dataclass(frozen=True)
class Ranks:
    """The ranks of one node's items. In the order of rank, the hashed items are cut into shelves of equal size."""

    of_items: Array
    """(items,) int32, with -1 for a null."""
    starts: Array
    """(ranks + 1,) how many hashed items have a lower rank."""
    shelves: Ragged
    """The item numbers of each shelf, longest first."""
    shelf_size: int

    @classmethod
    def of(cls, ranks: Array, count: int, by_norm: Array) -> "Ranks":
        """Take each item's rank, which is below `count`."""
        ranked = by_norm[ranks[by_norm] >= 0]
        shelf_size = max(_SMALLEST_SHELF, -(-len(ranked) // _MOST_SHELVES))
        shelf_of = np.empty(len(ranked), np.int16)
        shelf_of[np.argsort(ranks[ranked], kind="stable")] = np.arange(len(ranked)) // shelf_size
        starts = offsets_of(np.bincount(ranks[ranked], minlength=count))
        return cls(ranks.astype(np.int32), starts, Ragged.of_pairs(shelf_of, ranked, 0), shelf_size)


@dataclass(frozen=True)
class InRange(Filter):
    """A user gets only items whose rank is in its range or, if `is_negated`, outside it. A null never passes."""

    ranks: Ranks
    user_ranges: Matrix
    """(users, 2) int32: the first rank, and the end, which is no lower."""
    is_negated: bool = False

    def allows(self, rows: Array, items: Array, scores: Array) -> Array:
        ranks = self.ranks.of_items[items]
        is_inside = (self.user_ranges[rows, 0] <= ranks) & (ranks < self.user_ranges[rows, 1])
        return (ranks >= 0) & ~is_inside if self.is_negated else is_inside

    def for_kernel(self) -> KernelFilter:
        return KernelFilter(Test.IN_RANGE, self.is_negated, self.user_ranges, self.ranks.of_items)

    @property
    def is_quick_on_tiles(self) -> bool:
        return True

    def sizes(self) -> Array:
        starts, ends = self.ranks.starts[self.user_ranges.T]
        return self.ranks.starts[-1] - (ends - starts) if self.is_negated else ends - starts

    @property
    def has_shelves(self) -> bool:
        return not self.is_negated

    def shelves(self, rows: Array) -> Iterator[Meeting]:
        starts, ends = self.ranks.starts[self.user_ranges[rows].T]
        is_filled = starts < ends
        firsts, lasts = (places[is_filled] // self.ranks.shelf_size for places in (starts, ends - 1))
        rows = rows[is_filled]
        for shelf in range(firsts.min(), lasts.max() + 1) if len(rows) else ():
            yield rows[(firsts <= shelf) & (shelf <= lasts)], self.ranks.shelves[shelf]
