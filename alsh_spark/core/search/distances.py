"""Euclidean distance as an inner product.

Since |q - x|^2 = |q|^2 - 2 (q.x - |x|^2 / 2), the nearest items are those with the largest inner product of [q; 1] and
[x; -|x|^2 / 2]. That difference loses digits where vectors are long beside their distances, even after all vectors have
been centred and scaled. So the inner product only picks *finalists*, and their true distances in float64 order them.
"""

from dataclasses import dataclass, replace

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.filters import Filter
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import EMPTY, NO_SCORE, is_item, items_of, pack, scores_of
from alsh_spark.core.search.find import Found, search_exactly
from alsh_spark.core.search.scoring import Scorer, Sieve
from alsh_spark.core.search.tables import Tables

# A float32 inner product is off by less than this share of 1 + |q|^2 + distance^2.
_ROUNDING = 1e-5
# Above this share of |q|^2, a squared distance keeps about five true digits in the inner product.
_RESOLVED = 0.02
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class FarEnough(Filter):
    """A user gets no item within some distance. The inner product cannot tell that, so this takes true distances."""

    catalogue: Catalogue
    user_points: Matrix
    user_distances: Array

    def allows(self, rows: Array, items: Array, scores: Array) -> Array:
        return true_distances(self.catalogue, self.user_points, rows, items) >= self.user_distances[rows]


def least_products(users: Queries, distances: Array) -> Array:
    """Return, for each user, an inner product that every item within its distance reaches, however it rounds."""
    squares = np.ldexp(users.lengths.astype(np.float64), users.exponents) ** 2
    return np.ldexp((squares - 1 - distances**2) / 2 - _ROUNDING * (squares + distances**2), -users.exponents)


def by_distance(found: Found, tables: Tables | None) -> Found:
    """Return the lists with minus the true distances as their scores.

    A user whose neighbours are too near for float32 to tell apart is searched again. Every item that rounding may have
    kept off its list is then a finalist. The thresholds remain inner products, which other nodes can start from.
    """
    catalogue, users, best = found.catalogue, found.queries, found.best
    assert users.points is not None
    filled = is_item(best.keys)
    owners, items = filled.nonzero()[0], items_of(best.keys[filled])
    best.keys = np.full(filled.shape, EMPTY)
    best.keys[filled] = pack(-true_distances(catalogue, users.points, owners, items), items)
    best.keys.sort(axis=1)

    # Under a quota, even the first item may have taken the place of another of its category.
    deciding = _farthest(best.keys if catalogue.quota is None else best.keys[:, :1])
    is_unresolved = filled[:, 0] & (deciding**2 < _RESOLVED * np.einsum("ij,ij->i", users.points, users.points))
    if len(rows := np.flatnonzero(is_unresolved)):
        best.keys[rows] = _among_finalists(catalogue, users.take(rows), best.keys[rows], tables)
    reached = np.where(filled[:, -1], least_products(users, _farthest(best.keys)), NO_SCORE)
    best.thresholds = users.above(reached).least_scores()
    return replace(found, could_miss=found.could_miss & ~(is_unresolved & filled[:, -1]))


def _among_finalists(catalogue: Catalogue, users: Queries, keys: Matrix, tables: Tables | None) -> Matrix:
    """Return the lists of the nearest items among all that may be as near as the last item in `keys`."""
    nearest = Scorer(catalogue, replace(users, thresholds=None), keys.shape[1])
    nearest.best.keys = keys
    nearest.may_repeat = True

    def offer(rows: Array, items: Array, _: Array) -> None:
        assert users.points is not None
        scores = -true_distances(catalogue, users.points, rows, items)
        is_near = scores >= scores_of(nearest.best.keys[rows, -1])
        nearest.offer(rows[is_near], items[is_near], scores[is_near])

    search_exactly(Sieve(catalogue, users.above(least_products(users, _farthest(keys))), offer), tables)
    return nearest.best.keys


def _farthest(keys: Matrix) -> Array:
    """Return the largest distance in each list, or 0 for an empty one."""
    return np.where(is_item(keys), -scores_of(keys), 0).max(axis=1).astype(np.float64)


def true_distances(catalogue: Catalogue, points: Matrix, rows: Array, items: Array) -> Array:
    """Return the distance from `points[rows[i]]` to item `items[i]` for each i, rounded to float32 only at the end."""
    distances = np.empty(len(rows), np.float32)
    step = max(1, _VALUES_AT_ONCE // points.shape[1])
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        differences = catalogue.in_float64(items[part])[:, :-1] - points[rows[part]]
        distances[part] = np.sqrt(np.einsum("ij,ij->i", differences, differences))
    return distances
