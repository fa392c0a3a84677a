"""Buckets of users, each with its own list of items.

A user's bucket is the centre c nearest to its direction, at an angle t. Split an item into its part
along c and the rest: P(x) = [c.x; |x - (c.x) c|]. With Q(q) = [cos t; z sin t], Q.P bounds q.x / |q|
at z = 1, and is a likely and far tighter bound below that. A bucket lists items by falling bound,
and a user stops once its k-th score is above the bound of every item that it has not met.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from alsh_spark.core.arrays import Array, Lists, Matrix, split_by, unit_rows
from alsh_spark.core.buckets import Buckets
from alsh_spark.core.catalogue import ROUNDING, Catalogue
from alsh_spark.core.kernel import Search, tile_edges
from alsh_spark.core.kmeans import fit_centres, nearest
from alsh_spark.core.methods.base import BuiltOnce, Candidate, Tables, Trial, sample_mean
from alsh_spark.core.queries import Queries
from alsh_spark.core.topk import pack

_MAX_BUCKETS = 128
_MAX_LIST = 32_768
_GRID = 13
# Added to squared sines, so that float32 rounding cannot pull a bound below a score.
_PADDING = np.float32(2e-5)


@dataclass(frozen=True)
class UserLists(Tables):
    """One table, with a bucket per centre. Exact at z = 1."""

    name = "user lists"
    centres: Matrix
    edges: Array
    """Where the lists are cut into tiles."""
    bounds: Array
    """(buckets, edges, grid): the largest (1 - w) P_1 + w P_2 from each edge on, for w from 0 to 1.

    It covers the items left off the list, and is convex in w, so interpolation only raises it.
    """
    z: float

    def search(self, state: Search, rows: Array) -> Array:
        labels, cosines = self._hash(state.queries)
        stray, rows = rows[cosines[rows] <= 0], rows[cosines[rows] > 0]
        rows = rows[np.argsort(labels[rows].astype(np.int16), kind="stable")]
        lists = self.buckets.members.values.reshape(len(self.centres), -1)
        for tile, (start, end) in enumerate(zip(self.edges, self.edges[1:], strict=False), 1):
            state.join((users, lists[bucket, start:end]) for bucket, users in split_by(rows, labels[rows]))
            rows = state.within_reach(rows, self.bound(labels[rows], cosines[rows], tile, self.z))
        return np.concatenate([stray, rows if self.edges[-1] < len(state.catalogue) else rows[:0]])

    def bound(self, labels: Array, cosines: Array, edge: Array | int, z: Array | float) -> Array:
        """The most that Q.P can be from this edge of each user's list on. Arguments broadcast."""
        across = z * _sines(cosines)
        total = cosines + across
        place = across / total * (_GRID - 1)
        below = np.minimum(place.astype(np.int32), _GRID - 2)
        cells = (labels * len(self.edges) + edge) * _GRID + below
        low, high = self.bounds.take(cells), self.bounds.take(cells + 1)
        return total * (low + (place - below) * (high - low))

    def query_buckets(self, queries: Queries) -> tuple[Array, Array, Array]:
        return np.arange(len(queries)), np.zeros(len(queries), np.int32), self._hash(queries)[0]

    def knobs(self) -> dict[str, Any]:
        return {"z": self.z, "buckets": len(self.centres), "list_length": int(self.edges[-1])}

    def _hash(self, queries: Queries) -> tuple[Array, Array]:
        labels, products = nearest(queries.vectors, self.centres, spherical=True)
        return labels, products / np.maximum(queries.lengths, np.float32(1e-30))


def explode(centres: Matrix, weights: Array, head: int, edges: Array, catalogue: Catalogue, z: float) -> UserLists:
    """List for each centre the best of the `head` longest items, by (1 - weight) P_1 + weight P_2."""
    items, length = catalogue.by_norm[:head], int(edges[-1])
    norms = catalogue.norms[items]
    grid = np.linspace(0, 1, _GRID, dtype=np.float32)
    mix = np.stack([1 - grid, grid], axis=1)
    lists = np.empty((len(centres), length), np.int32)
    bounds = np.full((len(centres), len(edges), _GRID), -1e30, np.float32)
    cuts = edges if length < head else edges[:-1]
    step = max(1, 2**22 // head)
    for first in range(0, len(centres), step):
        along = np.hstack(
            [
                centres[first : first + step] @ catalogue.vectors.take(items[start : start + 8192], axis=0).T
                for start in range(0, head, 8192)
            ]
        )
        for bucket, products in enumerate(along, first):
            parts = np.stack([products, norms * _sines(products / np.maximum(norms, np.float32(1e-37)))])
            order = _falling((1 - weights[bucket]) * parts[0] + weights[bucket] * parts[1])
            lists[bucket] = items[order[:length]]
            bounds[bucket, : len(cuts)] = np.maximum.reduceat(mix @ parts.take(order, axis=1), cuts, axis=1).T
    if head < len(catalogue):
        longest_left = catalogue.norms[catalogue.by_norm[head]] * ROUNDING
        bounds[:, -1] = np.maximum(bounds[:, -1], longest_left * np.hypot(1 - grid, grid))
    bounds = np.ascontiguousarray(np.maximum.accumulate(bounds[:, ::-1], axis=1)[:, ::-1])
    members = Lists(np.arange(len(centres) + 1) * length, lists.ravel())
    buckets = Buckets(np.zeros(len(centres), np.int32), np.arange(len(centres)), members)
    return UserLists(buckets, centres, edges, bounds, z)


def candidate(trial: Trial, fitting: Matrix) -> Candidate:
    """Fit centres to unit vectors, and work out where each sample user would stop, at each z."""
    catalogue, steps, k = trial.catalogue, trial.z_steps(), trial.settings.k
    count = int(np.clip(min(trial.costs.batch // 200, len(fitting) // 20), 1, _MAX_BUCKETS))
    centres = unit_rows(fit_centres(fitting, count, rounds=4, spherical=True, rng=trial.rng))
    labels, cosines = nearest(fitting, centres, spherical=True)
    sizes = np.maximum(np.bincount(labels, minlength=len(centres)), 1)
    typical = np.clip(np.bincount(labels, cosines, len(centres)) / sizes, 0, 1)
    across = (1 if trial.settings.is_exact else 0.5) * _sines(typical)
    weights = (across / (typical + across)).astype(np.float32)
    depths = catalogue.depths(trial.floors)
    head = int(min(len(catalogue), max(1024, 4 * k, 1.25 * np.quantile(depths, 0.998))))
    edges = tile_edges(min(head, max(_MAX_LIST, 8 * k)), k)
    build = BuiltOnce(partial(explode, centres, weights, head, edges))
    tables = build(catalogue, 1.0)

    labels, cosines = nearest(trial.directions, centres, spherical=True)
    stray, cosines = cosines <= 0, np.maximum(cosines, np.float32(1e-6))
    # Bounds fall along a list, so the edge at which a user stops is found by bisection.
    passed = np.zeros((len(labels), len(steps)), np.int32)
    for jump in 2 ** np.arange(len(edges).bit_length())[::-1]:
        edge = np.minimum(passed + jump, len(edges) - 1)
        bounds = tables.bound(labels[:, None], cosines[:, None], edge, steps.astype(np.float32))
        passed = np.where(trial.floors[:, None] <= bounds, edge, passed)
    passed[stray] = len(edges) - 1
    needed = (passed[:, None, :] < _tiles_of(tables, len(catalogue), labels, trial.answers)[:, :, None]).sum(2)

    tiles = np.minimum(passed + 1, len(edges) - 1)
    outlasted = (passed == len(edges) - 1) & (edges[-1] < len(catalogue))
    per_user = trial.costs.pairs(edges[tiles] + outlasted * depths[:, None]) + trial.costs.visits(tiles)
    deep = np.sort(tiles, axis=0)[int(0.98 * len(tiles))]
    shared = trial.costs.tiles(len(centres) * deep, len(centres) * edges[deep]) + trial.costs.pairs(len(centres))
    return Candidate(steps, needed, sample_mean(np.asarray(per_user)) + shared, build, ends_exact=True)


def _sines(cosines: Array) -> Array:
    return np.sqrt(np.maximum(1 - cosines * cosines, 0) + _PADDING)


def _falling(values: Array) -> Array:
    """Like a stable argsort of `-values`, but by the much faster sort of packed keys."""
    keys = pack(values, np.arange(len(values)))
    keys.sort()
    return keys & 0xFFFFFFFF


def _tiles_of(tables: UserLists, items: int, labels: Array, answers: Matrix) -> Matrix:
    """The tile of each answer in its user's list. Items off the list count as one tile more."""
    last = len(tables.edges) - 1
    tile_of_place = np.repeat(np.arange(last), np.diff(tables.edges))
    lookup, tiles = np.full(items, last), np.empty(answers.shape, np.int32)
    order = np.argsort(labels)
    for bucket, rows in split_by(order, labels[order]):
        listed = tables.buckets.members[bucket]
        lookup[listed] = tile_of_place
        tiles[rows] = lookup[answers[rows]]
        lookup[listed] = last
    return tiles
