"""Items exploded into (table, bucket) rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from alsh_spark.core.arrays import Array, Lists, offsets_of


@dataclass(frozen=True)
class Buckets:
    """One entry per bucket, sorted by table and then by bucket code."""

    tables: Array
    codes: Array
    members: Lists

    @classmethod
    def of(cls, rows: Iterable[tuple[int, int, Array]]) -> "Buckets":
        """From (table, code, items) rows that are already in order."""
        listed = list(rows)
        items = [np.zeros(0, np.int32), *(row[2] for row in listed)]
        return cls(
            np.array([row[0] for row in listed], np.int32),
            np.array([row[1] for row in listed], np.int64),
            Lists(offsets_of(np.array([len(row[2]) for row in listed])), np.concatenate(items)),
        )

    def find(self, table: int, codes: Array) -> Array:
        """The entry of each code in this table, or -1 where no item has that code."""
        start, end = np.searchsorted(self.tables, np.array([table, table + 1], np.int32))
        if start == end:
            return np.full(len(codes), -1)
        entries = start + np.minimum(np.searchsorted(self.codes[start:end], codes), end - start - 1)
        return np.where(self.codes[entries] == codes, entries, -1)
