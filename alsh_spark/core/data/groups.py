"""Groups that users and items are in, for the rule `group_col` and for the terms of `where` on lists."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alsh_spark.core.data.arrays import Array, Ragged, split_by
from alsh_spark.core.data.filters import Filter, KernelFilter, Meeting, Test

_MASK_BITS = 64


@dataclass(frozen=True)
class Groups:
    """The groups of one node's items.

    Each item and each user gets a 64-bit mask of its groups, so that one AND tests a pair. With more than 64 groups
    several share a bit, and a pair that passes the masks is checked against the two lists of groups.
    """

    memberships: Ragged
    """The group numbers of each item, in rising order."""
    members: Ragged
    """The item numbers of each group, longest first."""
    item_masks: Array
    hashed_items: int
    """How many items `members` were taken from."""

    @classmethod
    def of(cls, memberships: Ragged, by_norm: Array, count: int = 0) -> "Groups":
        """Make at least `count` groups from each item's group numbers, which must not repeat within an item."""
        ordered = memberships.take(by_norm)
        count = max(count, int(memberships.values.max(initial=-1)) + 1)
        members = Ragged.of_pairs(ordered.values, by_norm[ordered.row_numbers()], count)
        return cls(memberships.sorted(), members, _masks_of(memberships), len(by_norm))

    @property
    def masks_are_exact(self) -> bool:
        """Whether every group has a bit of its own."""
        return len(self.members) <= _MASK_BITS


@dataclass(frozen=True)
class SharesAGroup(Filter):
    """A user gets only items that are in one of its groups or, if `is_negated`, only those that are in none."""

    groups: Groups
    user_groups: Ragged
    is_negated: bool = False

    def allows(self, rows: Array, items: Array, scores: Array) -> Array:
        shares = self._user_masks[rows] & self.groups.item_masks[items] != 0
        if not self.groups.masks_are_exact:
            asked = self.user_groups.take(rows[shares])
            pairs = asked.row_numbers()
            is_member = self.groups.memberships.holds(items[shares][pairs], asked.values)
            shares[shares] = np.bincount(pairs[is_member], minlength=len(asked)) > 0
        return shares != self.is_negated

    def for_kernel(self) -> KernelFilter:
        masks = KernelFilter(Test.SHARES_A_GROUP, self.is_negated, self._user_masks, self.groups.item_masks)
        if self.groups.masks_are_exact:
            return masks
        of_items = self.groups.memberships
        return masks._replace(user_lists=self.user_groups.for_kernel, item_lists=(of_items.offsets, of_items.values))

    @property
    def is_quick_on_tiles(self) -> bool:
        return self.groups.masks_are_exact

    def sizes(self) -> Array:
        members = np.diff(self.groups.members.offsets)[self.user_groups.values]
        in_any = np.bincount(self.user_groups.row_numbers(), members, len(self.user_groups))
        in_any = np.minimum(in_any, self.groups.hashed_items)
        return self.groups.hashed_items - in_any if self.is_negated else in_any

    @property
    def has_shelves(self) -> bool:
        return not self.is_negated

    def shelves(self, rows: Array) -> Iterator[Meeting]:
        asked = self.user_groups.take(rows)
        order = np.argsort(asked.values, kind="stable")
        for group, users in split_by(rows[asked.row_numbers()[order]], asked.values[order]):
            yield users, self.groups.members[group]

    @cached_property
    def _user_masks(self) -> Array:
        return _masks_of(self.user_groups)


def _masks_of(memberships: Ragged) -> Array:
    """Return the uint64 mask of each row's groups."""
    masks = np.zeros(len(memberships), np.uint64)
    bits = np.uint64(1) << (memberships.values % _MASK_BITS).astype(np.uint64)
    np.bitwise_or.at(masks, memberships.row_numbers(), bits)
    return masks
