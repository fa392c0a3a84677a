"""The paper's experiment: rank all items by how many hashes they share with a user, and see where its true best
land.
"""

from dataclasses import dataclass

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import items_of
from alsh_spark.core.methods.lsh.l2 import append_halves, append_norm_powers, floor_hash
from alsh_spark.core.search.find import find_top_k

SCHEMES = ("ALSH", "L2LSH")
WIDTHS = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0)
HASH_COUNTS = (64, 128, 256, 512)
TOPS = (1, 5, 10)
POWERS = 3
MAX_NORM = 0.83

_ITEMS_AT_ONCE = 8192
_USERS_AT_ONCE = 24
# A count of matches within one group of hashes fits a byte.
_GROUP = 64


@dataclass(frozen=True)
class Hashes:
    """One draw of the paper's a and b / r.

    Both schemes and all widths share it, so that they differ in nothing else.
    """

    projections: Matrix
    shifts: Array

    @classmethod
    def draw(cls, dimensions: int, seed: int) -> "Hashes":
        """Draw as many hash functions as the largest K needs."""
        rng = np.random.default_rng(seed)
        count = HASH_COUNTS[-1]
        return cls(rng.standard_normal((count, dimensions + POWERS), np.float32), rng.random(count, np.float32))

    def codes(self, vectors: Matrix, width: float) -> Matrix:
        """Return the (K, n) hashes of n vectors. Vectors this short never hash to more than a byte holds."""
        projected = self.projections[:, : vectors.shape[1]] @ vectors.T
        return floor_hash(projected, self.shifts[:, None] * width, width).astype(np.int8)


def true_item_ranks(catalogue: Catalogue, directions: Matrix, hashes: Hashes, tie_breaks: Matrix) -> Array:
    """Return the place, from 1, of each of a user's true top 10 items: (users, schemes, widths, K's, 10).

    `tie_breaks` is (users, 10) uniform random numbers, which place each of those items among its ties.
    """
    top = items_of(find_top_k(catalogue, Queries.of(directions), TOPS[-1]).best.keys)
    ranks = np.empty((len(directions), len(SCHEMES), len(WIDTHS), len(HASH_COUNTS), TOPS[-1]), np.int64)
    for scheme, width in np.ndindex(len(SCHEMES), len(WIDTHS)):
        histogram, matches = _matches(catalogue, directions, top, hashes, SCHEMES[scheme], WIDTHS[width])
        ranks[:, scheme, width] = places_among_ties(histogram, matches, tie_breaks[:, None])
    return ranks


def places_among_ties(histogram: Array, matches: Array, tie_breaks: Array) -> Array:
    """Return the ranks of items that have `matches` (..., t) matches, where `histogram` (..., K + 1) counts
    the items with each number.
    """
    at_least = histogram[..., ::-1].cumsum(axis=-1)[..., ::-1]
    tied = np.take_along_axis(histogram, matches, axis=-1)
    ahead = np.take_along_axis(at_least, matches, axis=-1) - tied
    level = matches[..., :, None] == matches[..., None, :]
    ahead_by_lot = (level & (tie_breaks[..., None, :] < tie_breaks[..., :, None])).sum(axis=-1)
    return ahead + ahead_by_lot + (tie_breaks * (tied - level.sum(axis=-1) + 1)).astype(np.int64) + 1


def precisions(ranks: Array, top: int) -> Array:
    """Return the (..., top) precision at the moment when each further item of the true `top` is reached."""
    return np.arange(1, top + 1) / np.sort(ranks[..., :top], axis=-1)


def _matches(
    catalogue: Catalogue, directions: Matrix, top: Matrix, hashes: Hashes, scheme: str, width: float
) -> tuple[Array, Array]:
    """Return, for each user and K, how many items have each number of matches, and the matches of the `top` items."""
    is_asymmetric = scheme == "ALSH"
    users = hashes.codes(append_halves(directions, POWERS) if is_asymmetric else directions, width)
    histogram = np.zeros((len(directions), len(HASH_COUNTS), HASH_COUNTS[-1] + 1), np.int64)
    matches = np.zeros((len(directions), len(HASH_COUNTS), top.shape[1]), np.int64)
    scale = np.float32(MAX_NORM / max(float(catalogue.norms.max()), 1e-37))
    for start in range(0, len(catalogue), _ITEMS_AT_ONCE):
        scaled = catalogue.vectors[start : start + _ITEMS_AT_ONCE] * scale
        items = hashes.codes(append_norm_powers(scaled, POWERS) if is_asymmetric else scaled, width)
        for first in range(0, len(directions), _USERS_AT_ONCE):
            rows = slice(first, first + _USERS_AT_ONCE)
            lines, columns = np.nonzero((top[rows] >= start) & (top[rows] < start + len(scaled)))
            for step, counts in enumerate(_counts(users[:, rows], items)):
                histogram[rows, step] += [np.bincount(line, minlength=histogram.shape[2]) for line in counts]
                matches[first + lines, step, columns] = counts[lines, top[first + lines, columns] - start]
    return histogram, matches


def _counts(users: Matrix, items: Matrix) -> list[Matrix]:
    """Return the paper's Matches_j for each K, as (users, items) matrices."""
    shape = (users.shape[1], items.shape[1])
    total = np.zeros(shape, np.int16)
    equal = np.empty(shape, bool)
    found = []
    for first in range(0, len(users), _GROUP):
        group = np.zeros(shape, np.uint8)
        for user_codes, item_codes in zip(users[first : first + _GROUP], items[first:], strict=False):
            group += np.equal(user_codes[:, None], item_codes, out=equal).view(np.uint8)
        total = total + group
        if first + _GROUP in HASH_COUNTS:
            found.append(total)
    return found
