"""A batch of users as one node searches for them: their vectors, and what each may and may not get."""

from dataclasses import dataclass, fields, replace

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, row_norms, take_rows_of
from alsh_spark.core.data.filters import Filter
from alsh_spark.core.data.topk import NO_SCORE, OUT_OF_REACH

SMALLEST_CROWD = 5
"""An index is made to be handed on, so nothing in it is fitted to fewer users than this."""

# A vector is rescaled if its length is beyond this power of two, or below its reciprocal.
_EXTREME_EXPONENT = 40


@dataclass(frozen=True)
class Queries:
    """The users of one batch. A user's *row* is its place in the batch.

    A very long or very short vector is rescaled by a power of two. That keeps slow denormal floats out of the multiply.
    Unlike dividing by the length, it leaves the digits of every score as they were.
    """

    vectors: Matrix
    """(users, d) float32, rescaled."""
    lengths: Array
    """(users,) the lengths of the rescaled vectors."""
    exponents: Array
    """(users,) the power of two that restores each user's true scores."""
    history: Array
    """(users,) how many items each user has seen, on all nodes together."""
    seen: Ragged | None = None
    """The numbers of this node's items that each user must not get."""
    groups: Ragged | None = None
    """The numbers of this node's groups that each user is in."""
    thresholds: Array | None = None
    """(users,) the lowest score of the rescaled vector that is of use to each user."""
    candidates: Ragged | None = None
    """The numbers of the only items that each user may get."""

    min_scores: Array | None = None
    """(users,) the rule `min_score`, for the rescaled vector. Unlike a threshold, it never makes a hash stop early."""
    points: Matrix | None = None
    """For Euclidean distance, the (users, d - 1) coordinates in float64."""
    is_exact: Array | None = None
    """(users,) true for a user whom its first node has searched exactly, and whom later nodes must search so too."""
    cells: Ragged | None = None
    """The cells of this node that each user is to scan, if its first node has chosen them."""
    filters: tuple[Filter, ...] = ()
    """The rules beside `seen` and `groups`, for this node's items."""

    @classmethod
    def of(
        cls,
        vectors: Matrix,
        seen: Ragged | None = None,
        groups: Ragged | None = None,
        history: Array | None = None,
        overwrite: bool = False,
    ) -> "Queries":
        """Make a batch from (users, d) float32 vectors. With `overwrite`, they may be rescaled in place."""
        vectors = np.ascontiguousarray(vectors)
        norms = row_norms(vectors)
        exponents = np.frexp(norms)[1]
        exponents[np.abs(exponents) < _EXTREME_EXPONENT] = 0
        if len(extreme := np.flatnonzero(exponents)):
            vectors = vectors if overwrite else vectors.copy()
            vectors[extreme] = np.ldexp(vectors[extreme], -exponents[extreme, None])
        if history is None:
            history = np.zeros(len(vectors), np.int64) if seen is None else np.diff(seen.offsets)
        return cls(vectors, np.ldexp(norms, -exponents).astype(np.float32), exponents, history, seen, groups)

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, rows: Array) -> "Queries":
        """Return the users in these rows."""
        arrays = [field.name for field in fields(self) if field.name != "filters"]
        filters = tuple(own.take(rows) for own in self.filters)
        return Queries(**{name: take_rows_of(getattr(self, name), rows) for name in arrays}, filters=filters)

    def above(self, thresholds: Array) -> "Queries":
        """Return these users with their thresholds raised to at least the given ones."""
        thresholds = np.clip(thresholds, NO_SCORE, OUT_OF_REACH).astype(np.float32)
        return replace(
            self, thresholds=thresholds if self.thresholds is None else np.maximum(self.thresholds, thresholds)
        )

    def only(self, wanted: Array) -> "Queries":
        """Return these users with a threshold that no item reaches for those who are not `wanted`."""
        return self.above(np.where(wanted, NO_SCORE, OUT_OF_REACH))

    def least_scores(self) -> Array:
        """Return each user's threshold, which is `NO_SCORE` where none was set."""
        return np.full(len(self), NO_SCORE) if self.thresholds is None else self.thresholds

    def directions(self, rows: Array) -> Matrix:
        """Return q / |q| for these rows. A zero vector stays zero."""
        lengths = self.lengths[rows]
        return self.vectors[rows] / np.where(lengths > 0, lengths, np.float32(1))[:, None]
