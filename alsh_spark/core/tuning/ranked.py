"""The best items of each user of a sample, in a form that can leave a node and be merged with other nodes'."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.quotas import ranks_among_equals, under_quota
from alsh_spark.core.search.find import Found


@dataclass(frozen=True)
class Ranked:
    """Lists with the best item first. Every matrix is (users, depth)."""

    scores: Matrix
    """The inner products of the users' own vectors in float64, or -inf where a list is short."""
    sizes: Matrix
    """|q| |x|, to which the rounding of a score is proportional."""
    categories: Matrix
    ids: pa.Array
    """The items' ids, row after row. They are null where a list is short."""

    @classmethod
    def of(cls, found: Found, ids: pa.Array, are_distances: bool = False) -> "Ranked":
        """Take the lists that a node has found. `ids` are those of its items."""
        users = found.queries
        scores, items = found.best.padded(found.best.k)
        is_item = np.isfinite(scores)
        scores = scores.astype(np.float64)
        if are_distances:
            assert users.points is not None
            scores = (np.einsum("ij,ij->i", users.points, users.points)[:, None] - scores**2) / 2
        else:
            scores = np.ldexp(scores, users.exponents[:, None])
        lengths = np.ldexp(users.lengths.astype(np.float64), users.exponents)
        sizes = lengths[:, None] * (found.catalogue.norms[items] if len(ids) else np.zeros(items.shape))
        listed = ids.take(pa.array(items.ravel(), mask=~is_item.ravel()))
        return cls(scores, sizes, found.best.categories(found.best.k), listed)

    @classmethod
    def merged(cls, parts: Sequence["Ranked"], depth: int, quota: int | None) -> "Ranked":
        """Return each user's best `depth` items of all parts. An item that several parts hold counts once."""
        users = len(parts[0].scores)
        starts = np.cumsum([0, *(part.scores.size for part in parts)])
        places = np.hstack(
            [
                np.arange(part.scores.size).reshape(part.scores.shape) + start
                for part, start in zip(parts, starts, strict=False)
            ]
        )
        ids = pa.concat_arrays([part.ids for part in parts])
        numbers = ids.dictionary_encode().indices.fill_null(0).to_numpy()[places]
        scores = np.hstack([part.scores for part in parts])
        keys = np.where(np.isfinite(scores), (np.arange(users)[:, None] << 32) | numbers, -1)
        scores[ranks_among_equals(keys.ravel()).reshape(keys.shape) > 0] = -np.inf
        categories = np.hstack([part.categories for part in parts])
        scores = under_quota(scores, categories, quota)
        best = np.argsort(-scores, axis=1, kind="stable")[:, :depth]
        sizes = np.hstack([part.sizes for part in parts])
        scores, sizes, categories, places = (
            np.take_along_axis(m, best, axis=1) for m in (scores, sizes, categories, places)
        )
        return cls(scores, sizes, categories, ids.take(pa.array(places.ravel(), mask=np.isinf(scores).ravel())))

    def padded(self, depth: int) -> "Ranked":
        """Return lists of exactly this depth, which must not be less than theirs."""
        more = ((0, 0), (0, depth - self.scores.shape[1]))
        places = np.pad(np.arange(self.scores.size).reshape(self.scores.shape), more, constant_values=-1).ravel()
        scores = np.pad(self.scores, more, constant_values=-np.inf)
        ids = self.ids.take(pa.array(places, mask=places < 0))
        return Ranked(scores, np.pad(self.sizes, more), np.pad(self.categories, more), ids)

    def is_in(self, other: "Ranked") -> Matrix:
        """Return whether each item is in the same user's list in `other`."""
        numbers = pa.concat_arrays([self.ids, other.ids]).dictionary_encode().indices.fill_null(-1).to_numpy()
        own, others = (
            (np.arange(len(lists.scores))[:, None] << 32) + part.reshape(lists.scores.shape)
            for lists, part in zip((self, other), np.split(numbers, [self.scores.size]), strict=True)
        )
        return np.isin(own, others) & np.isfinite(self.scores)

    def last(self, values: Matrix) -> Array:
        """Return the entry of a (users, depth) matrix at the last item of each list."""
        return values[np.arange(len(values)), np.maximum(np.isfinite(self.scores).sum(axis=1) - 1, 0)]
