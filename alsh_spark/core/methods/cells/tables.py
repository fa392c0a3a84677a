"""The tables of item cells, and the search through them.

Table 0 has each item in the k-means cell of P(x). Where tuning finds that it pays, one or two more tables have it in
other cells. A user first looks through the 8-bit codes of its best cell, which gives it a k-th score. It then scans
all cells that the rule in `probes` asks for, the best first. It reads their signs, unless tuning finds the 8-bit
codes quicker, as they are for narrow vectors.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from alsh_spark.core import kernel
from alsh_spark.core.data.arrays import Array, Matrix, Ragged
from alsh_spark.core.data.bits import Bits
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.kmeans import means, nearest
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import items_of, scores_of
from alsh_spark.core.methods.cells import signs
from alsh_spark.core.methods.cells.codes import ItemCodes
from alsh_spark.core.methods.cells.model import CellModel
from alsh_spark.core.methods.cells.probes import WIDENING, Probes, Ranker, Ranking, Rule, groups_of, rounds_of
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.methods.cells.visitors import Visitors, visitors_of
from alsh_spark.core.search import guard
from alsh_spark.core.search.scoring import Scorer
from alsh_spark.core.search.tables import Tables

# The first look takes about this many times k items. Before an exact search it takes this many, to rule out cells.
_FIRST_TIMES_K, _FIRST_ITEMS = 10, 2000
_ITEMS_IN_THE_SIGNAL = 6
_SHARING, _SHARING_IN_NUMPY = 256, 4096
# What a wider search adds to the margin.
_WIDER_MARGIN = 0.5
# A user who is far from all cells scans this many times as deep as its answers lie.
_DEPTHS_IF_FAR = 8


@dataclass(frozen=True)
class ItemCells(Tables):
    """Up to three tables with a bucket for each cell, of which a user visits many."""

    name = "item cells"
    means: Matrix
    """(cells, d) the mean of the items whose first cell each is."""
    user_map: Matrix = field(default_factory=lambda: IDENTITY)
    """The (d, d) matrix of Q. `item_map` is that of P."""
    item_map: Matrix = field(default_factory=lambda: IDENTITY)
    is_exact: bool = True
    z: float = 1.0
    rank_weight: float = 0.0
    deepest_rank: int = 0
    margin: float = 0.0
    """How many standard errors are added to an estimate from signs. At 0 the 8-bit codes are scanned instead."""
    derived: tuple[ItemCodes, Ranker] | None = None
    """These are not saved, but made again on loading."""

    @classmethod
    def explode(cls, catalogue: Catalogue, cells: Matrix, maps: tuple[Matrix, Matrix], tables: int = 0) -> "ItemCells":
        """Put the items into their (items, n) `cells`, where -1 stands for none. `maps` are Q and P.

        The cells that are some item's first are numbered from 0, in their order, and the others are dropped. If more
        `tables` are wanted than there are, the items get those cells here.
        """
        cells = cells.copy()
        cells[catalogue.duplicates.values] = -1
        is_used = np.bincount(cells[catalogue.by_norm, 0], minlength=cells.max() + 2) > 0
        cells = np.where(is_used, is_used.cumsum() - 1, -1).astype(np.int32)[cells]
        centres = means(catalogue.vectors, cells[:, 0])
        if tables > cells.shape[1]:
            cells = CellModel.around(centres, maps, tables).assign(catalogue.vectors, cells[:, 0])
            cells[catalogue.duplicates.values] = -1
        own_tables, items = (cells.T >= 0).nonzero()
        numbers = own_tables * len(centres) + cells[items, own_tables]
        members = Ragged.of_pairs(numbers, items.astype(np.int32), cells.shape[1] * len(centres))
        filled = np.flatnonzero(np.diff(members.offsets))
        buckets = Buckets((filled // len(centres)).astype(np.int32), filled % len(centres), members.take(filled))
        return cls(buckets, centres, *maps).restored(catalogue)

    def restored(self, catalogue: Catalogue) -> "ItemCells":
        maps = (self.user_map, self.item_map)
        vectors, cells = catalogue.vectors, self._cells_of(self.buckets.members.values, len(catalogue))
        if isinstance(vectors, Bits):
            made = ItemCodes.of_bits(vectors, cells, self.means, maps)
        else:
            made = ItemCodes.of(vectors, cells, self.means, maps)
        return replace(self, derived=(made, Ranker(made.balls, maps)))

    def exploded_again(self, catalogue: Catalogue, numbers: Array, k: int) -> "ItemCells":
        """Leave the earlier items in their cells, and give the others the cells whose means are nearest."""
        maps = (self.user_map, self.item_map)
        cells = self._cells_of(numbers[self.buckets.members.values], len(catalogue))
        new = catalogue.by_norm[cells[catalogue.by_norm, 0] < 0]
        given = CellModel.around(self.means, maps, cells.shape[1]).assign(catalogue.vectors[new])
        cells[new, : given.shape[1]] = given
        made = self.explode(catalogue, cells, maps)
        return replace(self, buckets=made.buckets, means=made.means, derived=made.derived)

    @property
    def codes(self) -> ItemCodes:
        """The items' codes, which tables have from the moment that they are built or restored."""
        assert self.derived is not None
        return self.derived[0]

    @property
    def ranker(self) -> Ranker:
        """Puts these cells in each user's order."""
        assert self.derived is not None
        return self.derived[1]

    @property
    def cannot_miss(self) -> bool:
        return self.is_exact

    def exact(self) -> "ItemCells":
        return replace(self, **vars(Rule(1.0)), margin=0.0, is_exact=True)

    def probe(self, scorer: Scorer, rows: Array) -> Array:
        first_count = self._cells_holding(_FIRST_TIMES_K * scorer.best.k)
        with _meeting_items_again(scorer):
            if self.is_exact:
                self._scan_all(scorer, rows, max(first_count, self._cells_holding(_FIRST_ITEMS)))
            elif scorer.queries.cells is not None:
                self._scan_given_cells(scorer, rows, scorer.queries.cells)
            else:
                self._scan_own_choice(scorer, rows, first_count)
        return scorer.unfilled(rows)

    def probe_wider(self, scorer: Scorer, rows: Array) -> Array:
        groups = groups_of(len(rows), len(self.means) // 4)
        return np.concatenate([rows[:0], *(self._widen(scorer, rows[own]) for own in groups)])

    def query_buckets(self, queries: Queries) -> tuple[Array, Array, Array]:
        first = nearest(queries.vectors, self.means, spherical=True)[0]
        tables = np.arange(self.buckets.tables.max() + 1, dtype=np.int32)
        return np.repeat(np.arange(len(queries)), len(tables)), np.tile(tables, len(queries)), first.repeat(len(tables))

    def tuned_values(self) -> dict[str, Any]:
        return {
            "z": self.z,
            "rank_weight": self.rank_weight,
            "buckets": len(self.means),
            "cells_per_item": int(self.buckets.tables.max()) + 1,
            "bits": signs.bit_count(self.means.shape[1]) if self.margin else 8 * self.means.shape[1],
        }

    def _cells_of(self, items: Array, count: int) -> Matrix:
        """Return the (count, tables) cells of the items, given the number of each member of the buckets, or -1."""
        buckets = self.buckets
        entries = buckets.members.row_numbers()
        cells = np.full((count + 1, int(buckets.tables.max()) + 1), -1, np.int32)
        cells[items, buckets.tables[entries]] = buckets.codes[entries]
        return cells[:-1]

    def _cells_holding(self, items: int) -> int:
        return -(-items * len(self.means) // len(self.codes.exact.members))

    def _groups(self, scorer: Scorer, users: int, depth: int) -> list[slice]:
        """Return groups in which enough users share the reading of a cell. Larger ones would fall out of the cache."""
        sharing = _SHARING_IN_NUMPY if scorer.back_end == kernel.NUMPY else _SHARING
        return groups_of(users, depth, min(max(1024, sharing * len(self.means) // depth), 2**14))

    def _ranked(self, scorer: Scorer, rows: Array, depth: int) -> Iterator[tuple[Visitors, Ranking]]:
        for group in self._groups(scorer, len(rows), depth):
            visitors = visitors_of(self.codes, scorer, rows[group], self.margin)
            yield visitors, self.ranker.rank(visitors.vectors, depth, visitors.turned)

    def _scan_all(self, scorer: Scorer, rows: Array, first_count: int) -> None:
        for visitors, ranking in self._ranked(scorer, rows, min(first_count, len(self.means) // 16 + 1)):
            for cells in np.split(ranking.cells, [1], axis=1):
                visitors.look_through(Probes.where(True, cells))
            visitors.scan_exactly()

    def _scan_own_choice(self, scorer: Scorer, rows: Array, first_count: int) -> None:
        rule = Rule(self.z, self.rank_weight, self.deepest_rank)
        for visitors, ranking in self._ranked(scorer, rows, self.deepest_rank or len(self.means)):
            if self.margin:
                visitors.look_through(Probes.where(True, ranking.cells[:, :first_count]))
            for ranks in rounds_of(ranking.cells.shape[1]):
                is_wanted = rule.wants(ranking, visitors.thresholds, self.codes.balls.radii, ranks)
                visitors.scan(Probes.where(is_wanted, ranking.cells[:, ranks]))
            if scorer.signals is not None:
                scorer.signals[visitors.rows, guard.NEAR_THE_LIMIT] = self._needs(scorer, visitors, ranking)
                scorer.signals[visitors.rows, guard.FAR_FROM_BUCKETS] = -ranking.products.max(axis=1) / ranking.reaches

    def _scan_given_cells(self, scorer: Scorer, rows: Array, given: Ragged) -> None:
        for group in self._groups(scorer, len(rows), 3 * len(given.values) // max(1, len(rows)) + 1):
            visitors, cells = visitors_of(self.codes, scorer, rows[group], self.margin), given.take(rows[group])
            users = cells.row_numbers().astype(np.int32)
            places = np.arange(len(users)) - cells.offsets[users]
            for ranks in rounds_of(places.max(initial=-1) + 1):
                is_due = (ranks.start <= places) & (places < ranks.stop)
                visitors.scan(Probes(users[is_due], cells.values[is_due]))

    def _widen(self, scorer: Scorer, rows: Array) -> Array:
        """Scan all cells that a user has ranked, and then ever more, until the later ones hold none of its list.

        Where no cell lies in a user's direction, their order says little, and far more of them must hold none.
        """
        assert scorer.signals is not None
        is_far = (scorer.signals[rows] > self.signal_limits)[:, guard.FAR_FROM_BUCKETS]
        leads = np.where(is_far, _DEPTHS_IF_FAR, WIDENING)
        first = depth = self.deepest_rank or len(self.means)
        # The place of each scanned cell in the user's order. The extra last column is that of the cell -1.
        places = np.full((len(rows), len(self.means) + 1), len(self.means), np.int32)
        while len(rows) and 2 * max(depth, WIDENING * first) < len(self.means):
            visitors = visitors_of(self.codes, scorer, rows, self.margin and self.margin + _WIDER_MARGIN)
            cells = self.ranker.rank(visitors.vectors, depth, visitors.turned).cells
            visitors.scan(Probes.where(np.take_along_axis(places, cells, axis=1) == len(self.means), cells))
            np.put_along_axis(places, cells, np.arange(depth), axis=1)
            listed = self.codes.cells.take(items_of(scorer.best.keys[rows]), axis=0, mode="clip")
            deepest = places[np.arange(len(rows))[:, None, None], listed].min(axis=2).max(axis=1)
            goes_on = (depth == first) | (leads * deepest >= depth)
            rows, places, leads = (own[goes_on] for own in (rows, places, leads))
            depth *= WIDENING
        return rows

    def _needs(self, scorer: Scorer, visitors: Visitors, ranking: Ranking) -> Array:
        """Return the mean gap of the first cells of some items that each user has found."""
        keys = scorer.best.keys[visitors.rows]
        shown = keys[:, np.unique(np.linspace(0, keys.shape[1] - 1, _ITEMS_IN_THE_SIGNAL).astype(int))]
        cells = self.codes.cells[np.clip(items_of(shown), 0, len(self.codes.cells) - 1), 0]
        products = np.stack([np.einsum("ij,ij->i", visitors.vectors, self.means[own]) for own in cells.T], axis=1)
        reaches = ranking.reaches[:, None].astype(np.float64) * self.codes.balls.radii[cells]
        return guard.mean_need(shown, scores_of(keys[:, -1:]) - products, reaches)


@contextmanager
def _meeting_items_again(scorer: Scorer) -> Iterator[None]:
    may_repeat, scorer.may_repeat = scorer.may_repeat, True
    yield
    scorer.may_repeat = may_repeat
