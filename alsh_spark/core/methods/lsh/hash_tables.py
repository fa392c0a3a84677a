"""Classic LSH tables: L tables of K random hashes each, per norm range. `l2` and `sign` fill them in.

Each range of items is scaled to its own longest norm (Yan et al. 2018) and has its own L tables,
numbered range * L + l. Users go through the ranges from the longest down, and stop once their k-th
score is above |q| times the next range's longest norm.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix, Ragged, run_offsets, split_by
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.data.catalogue import ROUNDING, Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.methods.trial import Option, Trial
from alsh_spark.core.search.node import Node
from alsh_spark.core.search.scoring import Scorer
from alsh_spark.core.search.tables import Tables

_TRIED_HASHES = (1, 2, 3, 4, 5, 6, 8, 10, 12)
_TRIED_TABLES = 48
_CODE_BASE = 1_000_003
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class HashTables(Tables):
    """L tables of K random hashes for each norm range. A subclass gives the transforms P and Q and the hash h."""

    default_powers: ClassVar[int]
    default_max_norm: ClassVar[float]

    projections: Array
    """The paper's a: (L, K, d + m)."""
    shifts: Matrix
    """The paper's b: (L, K)."""
    width: float
    """The paper's r."""
    max_norm: float
    """The paper's U."""
    edges: Array
    """(ranges + 1,) the places at which the items, sorted longest first, are cut into ranges."""

    @staticmethod
    @abstractmethod
    def transform_items(items: Matrix, powers: int) -> Matrix:
        """Return P(x), which is (n, d + m), for (n, d) items that are scaled to lengths below 1."""

    @staticmethod
    @abstractmethod
    def transform_users(directions: Matrix, powers: int) -> Matrix:
        """Return Q(q), which is (n, d + m), for (n, d) unit vectors."""

    @abstractmethod
    def quantise(self, projected: Array) -> Array:
        """Return the whole-number hashes h(v) for the (n, L, K) projections a . v."""

    @classmethod
    def draw(
        cls, catalogue: Catalogue, settings: Settings, tables: int, hashes: int, rng: np.random.Generator
    ) -> "HashTables":
        """Return tables with random hash functions, and with no item in them yet."""
        size = catalogue.vectors.shape[1] + (settings.norm_powers or cls.default_powers)
        width = settings.bucket_width or 2.5
        return cls(
            Buckets.of([]),
            rng.standard_normal((tables, hashes, size), np.float32),
            rng.uniform(0, width, (tables, hashes)).astype(np.float32),
            width,
            settings.max_norm or cls.default_max_norm,
            range_edges(len(catalogue.by_norm), settings.k, settings.norm_ranges),
        )

    def user_hashes(self, directions: Matrix) -> Array:
        """Return the (n, L, K) hashes h(Q(q)) of (n, d) unit vectors."""
        return self._hashes(self.transform_users(directions, self._powers(directions)))

    def transformed_items(self, catalogue: Catalogue, places: Array) -> Matrix:
        """Return P(x) of the items at these places in norm order.

        Each is first scaled so that its range's longest has length U.
        """
        firsts = self.edges[np.searchsorted(self.edges, places, side="right") - 1]
        longest = np.maximum(catalogue.norms[catalogue.by_norm[firsts]], np.float32(1e-37))
        scaled = catalogue.vectors[catalogue.by_norm[places]] / longest[:, None] * np.float32(self.max_norm)
        return self.transform_items(scaled, self._powers(scaled))

    def item_hashes(self, catalogue: Catalogue, places: Array) -> Array:
        """Return the (n, L, K) hashes h(P(x)) of the items at n places in norm order."""
        return self._hashes(self.transformed_items(catalogue, places))

    def explode(self, catalogue: Catalogue) -> "HashTables":
        """Put each item in one bucket of each table of its range."""
        tables = [np.zeros(0, int)]
        codes = [np.zeros(0, int)]
        sizes = [np.zeros(1, int)]
        members = []
        for number, (start, end) in enumerate(zip(self.edges, self.edges[1:], strict=False)):
            parts = self._parts(np.arange(start, end))
            range_codes = np.vstack([_codes(self.item_hashes(catalogue, part)) for part in parts])
            for table, column in enumerate(range_codes.T, number * len(self.shifts)):
                order = np.argsort(column, kind="stable")
                runs = run_offsets(column[order])
                tables.append(np.full(len(runs) - 1, table))
                codes.append(column[order[runs[:-1]]])
                sizes.append(np.diff(runs))
                members.append(catalogue.by_norm[start + order])
        lists = Ragged(np.concatenate(sizes).cumsum(), np.concatenate([catalogue.by_norm[:0], *members]))
        buckets = Buckets(np.concatenate(tables).astype(np.int32), np.concatenate(codes), lists)
        return replace(self, buckets=buckets)

    def exploded_again(self, catalogue: Catalogue, numbers: Array, k: int) -> "HashTables":
        edges = range_edges(len(catalogue.by_norm), k, max(1, len(self.edges) - 1))
        return replace(self, edges=edges).explode(catalogue)

    def probe(self, scorer: Scorer, rows: Array) -> Array:
        scorer.may_repeat = True
        for part in np.array_split(rows, len(rows) * len(self.shifts) // _VALUES_AT_ONCE + 1):
            self._probe(scorer, part)
        return scorer.unfilled(rows)

    def _probe(self, scorer: Scorer, rows: Array) -> None:
        catalogue = scorer.catalogue
        members = self.buckets.members
        sorted_users = []
        for column in self._user_codes(scorer.queries, rows).T:
            order = np.argsort(column)
            sorted_users.append((rows[order], column[order]))
        for number, start in enumerate(self.edges[:-1]):
            rows = scorer.within_reach(rows, ROUNDING * catalogue.norms[catalogue.by_norm[start]])
            if not len(rows):
                return
            active = np.zeros(len(scorer.queries), bool)
            active[rows] = True
            sorted_users = [(users[active[users]], codes[active[users]]) for users, codes in sorted_users]
            for table, (users, codes) in enumerate(sorted_users, number * len(self.shifts)):
                met = split_by(users, self.buckets.find(table, codes))
                scorer.join((part, members[entry]) for entry, part in met if entry >= 0)

    def query_buckets(self, queries: Queries) -> tuple[Array, Array, Array]:
        rows = np.arange(len(queries))
        codes = np.tile(self._user_codes(queries, rows), len(self.edges) - 1)
        return np.repeat(rows, codes.shape[1]), np.tile(np.arange(codes.shape[1]), len(rows)), codes.ravel()

    def tuned_values(self) -> dict[str, Any]:
        tables, hashes = self.shifts.shape
        return {"hashes": hashes, "tables": tables, "norm_ranges": len(self.edges) - 1}

    @classmethod
    def options(cls, trial: Trial) -> dict[str, Option]:
        """Return one option for each K, with the number of tables L as its effort. All share one draw of functions.

        Recall is counted on the very functions that will be used, since with few tables one draw can be far from what
        the collision probability promises on average.
        """
        settings = trial.settings
        tried = (settings.hashes,) if settings.hashes else _TRIED_HASHES
        most = settings.tables or (256 if settings.hashes else _TRIED_TABLES)
        draw = partial(cls._draw_for, settings, most, max(tried))
        pool = draw(trial.node)
        efforts = np.array([most]) if settings.tables else np.arange(1, most + 1)
        users = pool.user_hashes(trial.directions)
        first_tables = pool._first_collisions(trial, users, tried)
        return {
            f"K = {hashes}": Option(
                efforts, np.searchsorted(efforts, first + 1), costs[efforts - 1], partial(_first, draw, hashes)
            )
            for hashes, first, costs in zip(tried, first_tables, pool._costs(trial, users, tried), strict=True)
        }

    @classmethod
    def _draw_for(cls, settings: Settings, tables: int, hashes: int, node: Node) -> "HashTables":
        """Return a node's own hash functions, which are the same wherever and whenever they are drawn."""
        return cls.draw(node.catalogue, settings, tables, hashes, np.random.default_rng([settings.seed, node.number]))

    def _first_collisions(self, trial: Trial, users: Array, tried: tuple[int, ...]) -> Array:
        """Return the first table in which each answer shares its user's bucket, or L if none does: (K's tried, users,
        k).
        """
        places, inverse = np.unique(trial.catalogue.norm_ranks()[trial.answers], return_inverse=True)
        items = np.vstack([self.item_hashes(trial.catalogue, part) for part in self._parts(places)])
        inverse = inverse.ravel()
        k = trial.answers.shape[1]
        first = np.empty((len(tried), len(inverse)), np.int32)
        for pairs in self._parts(np.arange(len(inverse))):
            agreed = _agreed(users[pairs // k], items[inverse[pairs]])
            for line, hashes in zip(first, tried, strict=True):
                met = agreed >= hashes
                line[pairs] = np.where(met.any(axis=1), met.argmax(axis=1), len(self.shifts))
        return first.reshape(len(tried), *trial.answers.shape)

    def _costs(self, trial: Trial, users: Array, tried: tuple[int, ...]) -> Matrix:
        """Return the nanoseconds per user for each K and L, estimated from random pairs in the ranges that users
        reach.
        """
        catalogue = trial.catalogue
        prices = trial.costs
        costs = np.zeros((len(tried), len(self.shifts)))
        costs += np.asarray(prices.pairs(np.array(tried)) + 5 * np.array(tried))[:, None]
        depths = catalogue.depths(trial.thresholds)
        for start, end in zip(self.edges, self.edges[1:], strict=False):
            reaching = np.flatnonzero(depths > start)
            if not len(reaching):
                break
            visitors = users[trial.rng.choice(reaching, 256)]
            agreed = _agreed(visitors, self.item_hashes(catalogue, trial.rng.integers(start, end, 256)))
            alike = _agreed(visitors, np.roll(visitors, 1, axis=0))
            share = len(reaching) / len(users)
            for line, hashes in zip(costs, tried, strict=True):
                met = (agreed >= hashes).mean(axis=0)
                # Twice the reciprocal of the chance that two users share a bucket: sizes are uneven.
                buckets = min(2 / max((alike >= hashes).mean(), 1e-4), end - start, share * prices.batch)
                line += share * (prices.pairs(met * (end - start)) + prices.visits(2.0))
                line += prices.tiles(buckets, end - start)
        return costs.cumsum(axis=1)

    def _user_codes(self, queries: Queries, rows: Array) -> Matrix:
        return np.vstack([_codes(self.user_hashes(queries.directions(part))) for part in self._parts(rows)])

    def _hashes(self, transformed: Matrix) -> Array:
        projected = transformed @ self.projections.reshape(self.shifts.size, -1).T
        return self.quantise(projected.reshape(len(transformed), *self.shifts.shape))

    def _powers(self, vectors: Matrix) -> int:
        return self.projections.shape[2] - vectors.shape[1]

    def _parts(self, rows: Array) -> list[Array]:
        """Split rows into parts whose hashes take a bounded amount of memory."""
        width = max(self.shifts.size, self.projections.shape[2])
        return np.array_split(rows, len(rows) * width // _VALUES_AT_ONCE + 1)


def _first(draw: Callable[[Node], HashTables], hashes: int, node: Node, tables: float) -> HashTables:
    """Build tables from the first `hashes` functions of the first `tables` tables of a node's draw."""
    pool = draw(node)
    kept = np.s_[: int(tables), :hashes]
    return replace(pool, projections=pool.projections[kept].copy(), shifts=pool.shifts[kept].copy()).explode(
        node.catalogue
    )


def range_edges(items: int, k: int, ranges: int | None) -> Array:
    """Return where to cut the items, longest first, into ranges.

    These grow geometrically, since the longest items decide most lists.
    """
    first = min(items, max(128, 4 * k))
    if not items:
        return np.zeros(1, np.int64)
    if ranges is None:
        ranges = 1 + int(np.ceil(np.log2(items / first)))
    first = min(first, max(1, items // ranges))
    return np.unique([0, *np.geomspace(first, items, ranges)[:-1].astype(np.int64), items])


def _codes(hashes: Array) -> Matrix:
    """Combine each table's K hashes into one 64-bit bucket code, which is the paper's B_l: (n, L, K) to (n, L)."""
    codes = np.zeros(hashes.shape[:2], np.int64)
    for column in range(hashes.shape[2]):
        codes *= _CODE_BASE
        codes += hashes[:, :, column]
    return codes


def _agreed(left: Array, right: Array) -> Matrix:
    """Return how many hashes of each table agree before the first that does not: (n, L, K) to (n, L)."""
    equal = left == right
    still = np.ones(left.shape[:2], bool)
    count = np.zeros(left.shape[:2], np.uint8)
    for column in range(left.shape[2]):
        still &= equal[:, :, column]
        count += still
    return count
