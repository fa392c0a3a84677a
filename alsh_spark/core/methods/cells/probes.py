"""Which cells a user scans: the stopping rule, and the sparse list of probes that it gives.

A cell's *gap* is how far its mean's score lies below the user's k-th score, in radii. Its *rank* is its place, from 1,
in the user's own order of the cells. A user scans a cell if `gap + rank_weight * log(rank) <= z`. The gap alone would
send a user with a low k-th score everywhere, and the rank alone would give an easy user as much work as a hard one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, row_norms
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells import signs
from alsh_spark.core.methods.cells.centres import Centres
from alsh_spark.core.methods.cells.transforms import mapped

# A cell's best item is taken to lie this many standard deviations above its mean, for the order of the cells.
_CREDIT = 6
# For a ranking that takes in one of this many cells, a multiply with all means is quicker than their signs.
_WORTH_ALL_SCORES = 12
_GROWTH = 4
WIDENING = 2
"""Each step of a doubted user's search goes this many times as deep as the last."""
_USERS_AT_ONCE, _RANKED_AT_ONCE = 256, 2**21


@dataclass(frozen=True)
class Balls:
    """All that is needed of some cells to choose among them: each is a ball around its mean."""

    means: Matrix
    """(cells, d)."""
    radii: Array
    """(cells,) how far a cell's items mostly lie from its mean, after P."""
    spans: Array
    """(cells,) a distance from the mean that no item whose first cell this is exceeds, with room for rounding."""
    sizes: Array
    """(cells,) the number of items, whether or not this is their first cell."""

    @classmethod
    def joined(cls, parts: Sequence["Balls"]) -> "Balls":
        """Return the balls of all parts, one part after another."""
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))

    def __len__(self) -> int:
        return len(self.means)


class Probes(NamedTuple):
    """User `users[i]` is to scan cell `cells[i]`. The users rise."""

    users: Array
    cells: Array

    @classmethod
    def where(cls, is_wanted: Matrix | bool, cells: Matrix) -> "Probes":
        """Return the wanted entries of (users, n) cells."""
        is_wanted = np.broadcast_to(is_wanted, cells.shape)
        return cls(np.repeat(np.arange(len(cells), dtype=np.int32), is_wanted.sum(axis=1)), cells[is_wanted])

    def split(self, count: int) -> list["Probes"]:
        """Return about equal parts, of which no two have the same user."""
        cuts = np.searchsorted(self.users, self.users[len(self.users) * np.arange(1, count) // count])
        return [Probes(*part) for part in zip(*(np.split(values, cuts) for values in self), strict=True)]


class Ranking(NamedTuple):
    """Some users' most promising cells, in order."""

    cells: Matrix
    """(users, depth)."""
    products: Matrix
    """(users, depth) the scores of the cells' means."""
    reaches: Array
    """(users,) |Q(q)|."""

    def gaps(self, thresholds: Array, radii: Array, ranks: slice = slice(None)) -> Matrix:
        """Return the gaps of the cells at some ranks. `radii` are those of all cells."""
        with np.errstate(over="ignore"):
            leads = (thresholds[:, None] - self.products[:, ranks]) / self.reaches[:, None]
            return leads / np.maximum(radii, np.float32(1e-37)).take(self.cells[:, ranks])


class Ranker:
    """Puts cells in each user's order: by the score of the mean, with some credit for a large radius."""

    def __init__(self, balls: Balls, maps: tuple[Matrix, Matrix]) -> None:
        size = balls.means.shape[1]
        self._user_turn, item_turn = (signs.turned(matrix, size) for matrix in maps)
        self._origin = balls.means.mean(axis=0)
        offsets = balls.means - self._origin
        self._centres = Centres.of(offsets, min(1, _CREDIT / size**0.5) * balls.radii, item_turn)

    def rank(self, vectors: Matrix, depth: int, turned: Matrix | None = None) -> Ranking:
        """Return the best `depth` cells of (users, d) vectors. The caller may have `turned` them already."""
        turned = mapped(vectors, self._user_turn) if turned is None else turned
        parts = slices_of(len(vectors), _USERS_AT_ONCE) or [slice(0)]
        found = in_threads(lambda part: self._rank(vectors[part], turned[part], depth), parts)
        return Ranking(*map(np.concatenate, zip(*found, strict=True)))

    def _rank(self, vectors: Matrix, turned: Matrix, depth: int) -> Ranking:
        reaches = np.maximum(row_norms(turned[:, : vectors.shape[1]]), 1e-30).astype(np.float32)[:, None]
        centres, points = self._centres, vectors / reaches
        if _WORTH_ALL_SCORES * depth < len(centres.vectors):
            chosen, scores = centres.best(points, turned / reaches, depth)
        else:
            chosen, scores = None, points @ centres.vectors.T + centres.offsets[: len(centres.vectors)]
        order = _falling(scores, depth)
        places = order + scores.shape[1] * np.arange(len(order))[:, None]
        cells = order if chosen is None else chosen.take(places)
        products = (scores.take(places) - centres.offsets.take(cells)) * reaches + (vectors @ self._origin)[:, None]
        return Ranking(cells, products, reaches[:, 0])


@dataclass(frozen=True)
class Rule:
    """The stopping rule's tuned values."""

    z: float
    rank_weight: float = 0.0
    deepest_rank: int = 0
    """No cell beyond this rank is looked at, which spares scoring them all. With 0 there is no such limit."""

    def wants(self, ranking: Ranking, thresholds: Array, radii: Array, ranks: slice = slice(None)) -> Matrix:
        """Return which cells at some ranks pass the rule, for users with these k-th scores so far."""
        places = np.arange(1, ranking.cells.shape[1] + 1, dtype=np.float32)[ranks]
        return ranking.gaps(thresholds, radii, ranks) <= self.z - self.rank_weight * np.log(places)


def rounds_of(depth: int) -> list[slice]:
    """Cut the ranks up to `depth` into rounds. Each is scanned under the k-th scores that the earlier ones gave."""
    edges = [0, *(_GROWTH**number for number in range(16))]
    return [slice(start, min(end, depth)) for start, end in pairwise(edges) if start < depth]


def groups_of(users: int, depth: int, most: int = 2**14) -> list[slice]:
    """Cut the users into groups of at `most` this size, whose rankings to some depth take a bounded memory."""
    return slices_of(users, max(64, min(_RANKED_AT_ONCE // max(1, depth), most)))


def _falling(scores: Matrix, count: int) -> Matrix:
    """Return the columns of each row's best `count` scores, in order.

    A column's number takes the place of its score's last bits, since such keys sort far faster than `argsort` works.
    """
    numbers = np.int32(2 ** scores.shape[1].bit_length() - 1)
    keys = (scores.max(axis=1, keepdims=True) - scores).view(np.int32)
    keys &= ~numbers
    keys |= np.arange(scores.shape[1], dtype=np.int32)
    if 2 * count < scores.shape[1]:
        keys.partition(count, axis=1)
        keys = keys[:, :count]
    return np.sort(keys, axis=1)[:, :count] & numbers
