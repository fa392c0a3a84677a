"""Which cells a user scans: the stopping rule, and the sparse list of probes that it gives.

A cell's *gap* is how far its mean's score lies below the user's k-th score, in radii. Its *rank* is its place, from 1,
in the user's own order of the cells. A user scans a cell if `gap + rank_weight * log(rank) <= z`. The gap alone would
send a user with a low k-th score everywhere, and the rank alone would give an easy user as much work as a hard one.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.threads import slices_of

_PRODUCTS_AT_ONCE = 2**19
_PRODUCTS_PER_MULTIPLY = 2**22
_PROBES_AT_ONCE = 2**21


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
    """(cells,) the number of items, first and second cells alike."""

    @classmethod
    def joined(cls, parts: Sequence["Balls"]) -> "Balls":
        """Return the balls of all parts, one part after another."""
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))

    def __len__(self) -> int:
        return len(self.means)


class Probes(NamedTuple):
    """User `users[i]` is to scan cell `cells[i]`, whose mean has the score `products[i]`. The users rise."""

    users: Array
    cells: Array
    products: Array

    @classmethod
    def where(cls, is_wanted: Matrix, products: Matrix, first_user: int, cells: Matrix | None = None) -> "Probes":
        """Return the wanted entries of (users, n) products. Their columns are the cells, unless `cells` names them."""
        places = np.flatnonzero(is_wanted).astype(np.int32)
        users, columns = np.divmod(places, np.int32(products.shape[1]))
        return cls(
            users + np.int32(first_user), columns if cells is None else cells.take(places), products.take(places)
        )

    def split(self, count: int) -> list["Probes"]:
        """Return about equal parts, of which no two have the same user."""
        cuts = np.searchsorted(self.users, self.users[len(self.users) * np.arange(1, count) // count])
        return [Probes(*part) for part in zip(*(np.split(values, cuts) for values in self), strict=True)]


@dataclass(frozen=True)
class Rule:
    """The stopping rule's tuned values."""

    z: float
    rank_weight: float = 0.0
    deepest_rank: int = 0
    """No cell beyond this rank is looked at, which spares sorting them all. With 0 there is no such limit."""

    def probes(
        self,
        products: Matrix,
        reaches: Array,
        radii: Array,
        thresholds: Array,
        first_user: int,
        scanned: Matrix | None = None,
    ) -> Probes:
        """Return the cells that pass the rule.

        Args:
            products: (users, cells) the scores of the cells' means.
            reaches: (users,) |Q(q)|.
            radii: (cells,).
            thresholds: (users,) the k-th scores so far.
            first_user: the number that the first of these users has in the result.
            scanned: (users, n) each user's `best_cells`, if they are to be left out.
        """
        cells = None
        allowances = np.float32(self.z) * radii
        if self.rank_weight:
            cells = best_cells(products, self.deepest_rank or products.shape[1])
            products = products.take(cells + products.shape[1] * np.arange(len(cells))[:, None])
            ranks = np.arange(1, cells.shape[1] + 1, dtype=np.float32)
            allowances = (np.float32(self.z) - np.float32(self.rank_weight) * np.log(ranks)) * radii.take(cells)
        bounds = reaches[:, None] * allowances
        bounds += products
        is_wanted = bounds >= thresholds[:, None]
        if scanned is not None and cells is None:
            np.put_along_axis(is_wanted, scanned, False, axis=1)
        elif scanned is not None:
            is_wanted[:, : scanned.shape[1]] = False
        return Probes.where(is_wanted, products, first_user, cells)


def parts_of(users: int, cells: int) -> list[slice]:
    """Cut the users into parts whose scores of this many cells fit the cache."""
    return slices_of(users, max(128, _PRODUCTS_AT_ONCE // max(1, cells)))


def products_in_parts(vectors: Matrix, means: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Yield some rows of the users at a time, with their (rows, cells) scores of the means."""
    # BLAS copies all means for each multiply, so one serves several parts.
    for whole in slices_of(len(vectors), max(128, _PRODUCTS_PER_MULTIPLY // max(1, len(means)))):
        products = vectors[whole] @ means.T
        for part in parts_of(*products.shape):
            yield slice(whole.start + part.start, whole.start + part.stop), products[part]


def best_cells(products: Matrix, count: int) -> Matrix:
    """Return each user's `count` best cells in order, from (users, cells) products.

    A cell's number takes the place of the last bits of its score, since such keys sort far faster than `argsort` works.
    """
    numbers = np.int32(2 ** products.shape[1].bit_length() - 1)
    keys = (products.max(axis=1, keepdims=True) - products).view(np.int32)
    keys &= ~numbers
    keys |= np.arange(products.shape[1], dtype=np.int32)
    if 2 * count < products.shape[1]:
        keys.partition(count, axis=1)
        keys = keys[:, :count]
    return np.sort(keys, axis=1)[:, :count] & numbers


def in_batches(parts: Iterable[Probes]) -> Iterator[Probes]:
    """Join the probes of a few users each into large batches, in which many users share the reading of a cell."""
    held: list[Probes] = []
    for part in parts:
        held.append(part)
        if sum(len(probes.users) for probes in held) >= _PROBES_AT_ONCE:
            yield Probes(*map(np.concatenate, zip(*held, strict=True)))
            held = []
    if held:
        yield Probes(*map(np.concatenate, zip(*held, strict=True)))
