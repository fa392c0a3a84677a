"""The tables of item cells, and the search through them.

Table 0 has each item in the k-means cell of P(x). Table 1, where tuning finds that it pays, has it in a second cell. A
user first scans its few best cells, which give it a k-th score, and then all cells that the rule in `probes` asks for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, row_norms
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.kmeans import nearest
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.threads import slices_of
from alsh_spark.core.data.topk import items_of, scores_of
from alsh_spark.core.methods.cells import codes
from alsh_spark.core.methods.cells.codes import REACH, TAIL, ItemCodes
from alsh_spark.core.methods.cells.probes import (
    Balls,
    Probes,
    Rule,
    best_cells,
    in_batches,
    parts_of,
    products_in_parts,
)
from alsh_spark.core.methods.cells.transforms import IDENTITY, mapped
from alsh_spark.core.methods.cells.visitors import Visitors
from alsh_spark.core.search import guard
from alsh_spark.core.search.scoring import Scorer
from alsh_spark.core.search.tables import Tables

FIRST_CELLS_ONLY = -np.inf
"""A value of z under which each user scans just its first few cells."""

# The first cells hold about this many items, but no more than this share of all, and at least this many times k.
_FIRST_ITEMS, _FIRST_SHARE, _FIRST_TIMES_K = 2000, 0.015, 15
_ITEMS_IN_THE_SIGNAL = 6
# The means' scores are needed before and after the first cells, and this many are held meanwhile.
_KEPT_PRODUCTS = 2**24
_CELLS_PER_REGION = 16


@dataclass(frozen=True)
class ItemCells(Tables):
    """One or two tables with a bucket for each cell, of which a user visits many.

    The defaults are what the first index formats imply.
    """

    name = "item cells"
    means: Matrix
    """(cells, d) the mean item of each cell."""
    radii: Array
    """(cells,) how far each cell's items lie from its mean, after P."""
    z: float
    user_map: Matrix = field(default_factory=lambda: IDENTITY)
    """The (d, d) matrix of Q. `item_map` is that of P."""
    item_map: Matrix = field(default_factory=lambda: IDENTITY)
    kept_columns: int = 0
    """How many columns the 8-bit product takes, or 0 for all."""
    margin: float = 0.0
    """The share of |user's tail| * |cell's tail| that the other columns are assumed to add to a score at most."""
    is_exact: bool = False
    rank_weight: float = 0.0
    deepest_rank: int = 0
    widening: float = 0.0
    """What `probe_wider` adds to z, or 0 where the exact search would cost little more."""
    item_codes: ItemCodes | None = None
    """These are not saved, but made again on loading."""

    @classmethod
    def explode(cls, catalogue: Catalogue, cells: Matrix, maps: tuple[Matrix, Matrix]) -> "ItemCells":
        """Put the items into their (items, tables) `cells`, where -1 stands for none. `maps` are Q and P.

        The cells that get an item are numbered from 0, in their order.
        """
        is_hashed = cells >= 0
        is_hashed[catalogue.duplicates.values] = False
        tables, items = is_hashed.T.nonzero()
        used, numbers = np.unique(cells[items, tables], return_inverse=True)
        members = Ragged.of_pairs(tables * len(used) + numbers, items.astype(np.int32), cells.shape[1] * len(used))
        filled = np.flatnonzero(np.diff(members.offsets))
        buckets = Buckets((filled // len(used)).astype(np.int32), filled % len(used), members.take(filled))
        # A cell's mean is that of its first members, if it has any here.
        own = [members[cell] if len(members[cell]) else members[len(used) + cell] for cell in range(len(used))]
        means = np.stack([catalogue.vectors.take(items, axis=0).mean(axis=0) for items in own])
        made = cls(buckets, means, np.zeros(0), 1.0, *maps).restored(catalogue)
        # The second term keeps a cell of identical items in reach when their score ties with the k-th.
        return replace(made, radii=(made.codes.radii + made.codes.float_errors).astype(np.float32))

    def restored(self, catalogue: Catalogue) -> "ItemCells":
        buckets = self.buckets
        entries = buckets.members.row_numbers()
        members = Ragged.of_pairs(buckets.codes[entries], buckets.members.values, len(self.means))
        first_counts = np.bincount(buckets.codes[entries[buckets.tables[entries] == 0]], minlength=len(members))
        made = ItemCodes.of(catalogue.vectors, members, first_counts, self.means, self.user_map, self.item_map)
        return replace(self, item_codes=made)

    def exploded_again(self, catalogue: Catalogue, numbers: Array, k: int) -> "ItemCells":
        """Leave the earlier items in their cells, and give the others the cells whose means are nearest."""
        # Imported here, since the model finds its nearest centres with tables of this very class.
        from alsh_spark.core.methods.cells.model import CellModel

        buckets, maps = self.buckets, (self.user_map, self.item_map)
        cells = np.full((len(catalogue), int(buckets.tables.max()) + 1), -1, np.int32)
        entries, items = buckets.members.row_numbers(), numbers[buckets.members.values]
        cells[items[items >= 0], buckets.tables[entries[items >= 0]]] = buckets.codes[entries[items >= 0]]
        new = catalogue.by_norm[cells[catalogue.by_norm, 0] < 0]
        given = CellModel.around(self.means, maps, cells.shape[1]).assign(catalogue.vectors[new])
        cells[new, : given.shape[1]] = given
        made = self.explode(catalogue, cells, maps)
        return replace(self, buckets=made.buckets, means=made.means, radii=made.radii, item_codes=made.item_codes)

    @property
    def codes(self) -> ItemCodes:
        """The items' codes, which tables have from the moment that they are built or restored."""
        assert self.item_codes is not None
        return self.item_codes

    @property
    def cannot_miss(self) -> bool:
        return self.is_exact

    def exact(self) -> "ItemCells":
        return replace(self, **vars(Rule(1.0)), widening=0.0, kept_columns=0, margin=0.0, is_exact=True)

    def balls(self) -> Balls:
        """Return the cells without their items."""
        spans = (self.codes.spans + 2 * self.codes.float_errors).astype(np.float32)
        return Balls(self.means, self.radii, spans, np.diff(self.codes.members.offsets))

    def first_count(self, k: int) -> int:
        """Return how many cells a user scans before the rule is applied."""
        entries = len(self.codes.members.values)
        items = max(_FIRST_TIMES_K * k, min(_FIRST_ITEMS, _FIRST_SHARE * entries))
        return min(len(self.means), int(np.ceil(items * len(self.means) / entries)))

    def probe(self, scorer: Scorer, rows: Array) -> Array:
        if not len(rows):
            return rows
        may_repeat = scorer.may_repeat
        scorer.may_repeat |= not self.is_exact and bool(self.buckets.tables.any())
        if scorer.queries.cells is not None and not self.is_exact:
            self._scan_given_cells(self.visitors(scorer, rows), scorer.queries.cells.take(rows))
        else:
            self._scan_own_choice(scorer, self._with_neighbours_together(scorer.queries, rows))
        scorer.may_repeat = may_repeat
        return scorer.unfilled(rows)

    def probe_wider(self, scorer: Scorer, rows: Array) -> Array:
        if not self.widening or scorer.signals is None:
            return rows
        replace(self, z=self.z + self.widening, deepest_rank=0, kept_columns=0).probe(scorer, rows)
        reaches = row_norms(mapped(scorer.queries.vectors[rows], self.user_map))
        scorer.widened_by[rows] = self.widening * reaches * self.radii.mean()
        limit = self.signal_limits[guard.NEAR_THE_LIMIT] + self.widening
        return rows[scorer.signals[rows, guard.NEAR_THE_LIMIT] > limit]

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
            "columns_scanned": self.kept_columns or self.means.shape[1],
        }

    def visitors(self, scorer: Scorer, rows: Array) -> Visitors:
        """Return the users in `rows`, encoded for these cells."""
        made = self.codes
        size = self.means.shape[1]
        kept = self.kept_columns or size
        if self.is_exact:
            terms = made.exact_terms(self.item_map)
        else:
            # Where a cell's items are nearly the same, float32's rounding of q . mean is many steps.
            slack = np.minimum(codes.LONGEST_CODE * made.float_errors / made.steps, 2**20)
            terms = codes.terms(np.full(len(slack), np.inf), made.steps, self.margin * made.tails(kept, size), slack)
        return Visitors(made, terms, scorer, rows, self.user_map, kept, self.is_exact)

    def _with_neighbours_together(self, queries: Queries, rows: Array) -> Array:
        """Order the rows so that users who are taken at once tend to share the reading of their first cells."""
        if len(rows) * len(self.means) <= _KEPT_PRODUCTS:
            return rows
        regions = nearest(queries.vectors[rows], self.means[::_CELLS_PER_REGION], spherical=True)[0]
        return rows[np.argsort(regions, kind="stable")]

    def _scan_own_choice(self, scorer: Scorer, rows: Array) -> None:
        visitors = self.visitors(scorer, rows)
        # While thresholds are low, the margin for dropped columns would let most items through.
        first_visitors = replace(self, kept_columns=0).visitors(scorer, rows) if self.kept_columns else visitors
        rule = Rule(self.z, self.rank_weight, self.deepest_rank)
        radii = visitors.cell_terms[:, REACH] if self.is_exact else self.radii
        best_products = np.empty(len(rows), np.float32)
        groups = slices_of(len(rows), max(1, _KEPT_PRODUCTS // len(self.means)))
        kept = np.empty((groups[0].stop, len(self.means)), np.float32)

        def later_probes(users: slice) -> Iterator[Probes]:
            """Scan these users' first cells, and yield the other cells that the rule then asks for."""
            products = np.matmul(visitors.vectors[users], self.means.T, out=kept[: users.stop - users.start])
            parts = parts_of(*products.shape)
            first = np.concatenate([best_cells(products[part], self.first_count(scorer.best.k)) for part in parts])
            first_products = np.take_along_axis(products, first, axis=1)
            best_products[users] = first_products[:, 0]
            first_visitors.scan_best_first(first, first_products, users.start)
            reaches, thresholds = visitors.terms[users, REACH], scorer.best.thresholds[rows[users]]
            for part in parts if self.z != FIRST_CELLS_ONLY else ():
                first_user = users.start + part.start
                yield rule.probes(products[part], reaches[part], radii, thresholds[part], first_user, first[part])

        for probes in in_batches(probes for users in groups for probes in later_probes(users)):
            visitors.scan(probes)
        if scorer.signals is not None and not self.is_exact:
            self._note_signals(visitors, scorer, rows, best_products)

    def _scan_given_cells(self, visitors: Visitors, cells: Ragged) -> None:
        def given_probes(part: slice, products: Matrix) -> Probes:
            own = cells.take(np.arange(part.start, part.start + len(products)))
            users = own.row_numbers().astype(np.int32)
            return Probes(users + np.int32(part.start), own.values, products[users, own.values])

        for probes in in_batches(given_probes(*both) for both in products_in_parts(visitors.vectors, self.means)):
            visitors.scan(probes)

    def _note_signals(self, visitors: Visitors, scorer: Scorer, rows: Array, best_products: Array) -> None:
        assert scorer.signals is not None
        keys = scorer.best.keys[rows]
        shown = keys[:, np.unique(np.linspace(0, keys.shape[1] - 1, _ITEMS_IN_THE_SIGNAL).astype(int))]
        cells = self.codes.cell_of.take(items_of(shown), mode="clip")
        products = np.stack([np.einsum("ij,ij->i", visitors.vectors, self.means[own]) for own in cells.T], axis=1)
        reaches = np.maximum(visitors.terms[:, REACH], 1e-100, dtype=np.float64)
        gaps = scores_of(keys[:, -1:]) - products
        scorer.signals[rows, guard.NEAR_THE_LIMIT] = guard.mean_need(shown, gaps, reaches[:, None] * self.radii[cells])
        scorer.signals[rows, guard.FAR_FROM_BUCKETS] = -best_products / reaches
        scorer.signals[rows, guard.LONG_TAIL] = visitors.terms[:, TAIL] / reaches
