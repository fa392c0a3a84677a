"""User lists: buckets of users, each with its own list of items. They suit factors whose lengths are uneven.

A user's bucket is the centre c that is nearest to its direction, at an angle t. An item is split into its part along c
and the rest, so P(x) = [c . x; |x - (c . x) c|]. With Q(q) = [cos t; z sin t], the product Q . P bounds q . x / |q| at
z = 1. Below that it is a likely bound, and a far tighter one. A bucket lists its items by falling bound, and a user
stops once its k-th score is above the bound of every item that it has not met.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, row_norms, split_by, unit_rows
from alsh_spark.core.data.buckets import Buckets
from alsh_spark.core.data.catalogue import ROUNDING, Catalogue
from alsh_spark.core.data.kmeans import fit_directions, nearest
from alsh_spark.core.data.queries import SMALLEST_CROWD, Queries
from alsh_spark.core.data.topk import items_of, pack
from alsh_spark.core.methods.cells.transforms import IDENTITY, fit_whitening, mapped
from alsh_spark.core.methods.trial import BuiltOnce, Option, Trial, sample_mean
from alsh_spark.core.search import guard
from alsh_spark.core.search.node import Node
from alsh_spark.core.search.scoring import Scorer, tile_edges
from alsh_spark.core.search.tables import Tables

_MAX_BUCKETS = 128
_MAX_LIST = 16_384
_BATCH_USERS_PER_BUCKET = 200
_FITTED_USERS_PER_BUCKET = 20
# The lists are chosen from the *head*: the longest items, a little more than nearly all users would scan by length.
_USERS_WITHIN_THE_HEAD = 0.998
_DEPTH_MARGIN = 1.25
_SMALLEST_HEAD = 1024
# The number of values of w at which the bounds are stored.
_GRID = 13
_WEIGHTS = np.linspace(0, 1, _GRID, dtype=np.float32)
_MIXES = np.stack([1 - _WEIGHTS, _WEIGHTS], axis=1)
_USUAL_WEIGHT = np.float32(0.3)
_ITEMS_IN_THE_SIGNAL = 6
_VALUES_AT_ONCE = 2**16
_PRODUCTS_AT_ONCE = 2**23
_ITEMS_AT_ONCE = 4096
# What choosing a list costs for each item and centre, beside their product.
_NANOSECONDS_PER_CANDIDATE = 40
_NOTHING = np.float32(-1e30)
# Added to squared sines, so that float32 rounding cannot pull a bound below a score.
_PADDING = np.float32(2e-5)


@dataclass(frozen=True)
class UserLists(Tables):
    """One table, with a bucket for each centre. The search is exact at z = 1."""

    name = "user lists"
    centres: Matrix
    """(buckets, d) unit vectors."""
    edges: Array
    """The places at which the lists are cut into tiles."""
    rest_edges: Array
    """The places at which all items, longest first, are cut into tiles, for users who outlast their list."""
    bounds: Array
    """(buckets, tiles, grid): the largest (1 - w) P_1 + w P_2 from each tile on, for w from 0 to 1.

    A list's tiles come first, then those of the rest. The largest value is convex in w, so
    interpolation only raises it.
    """
    z: float
    weights: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    """(buckets,) the w by which each list is ordered. Saved indexes up to format 3 lack these and `head`."""
    head: int = 0
    """How many of the longest items the lists were chosen from."""
    whitening: Matrix = field(default_factory=lambda: IDENTITY)
    """After this, the usual users' offsets from their centres spread alike in all directions. The guard needs it."""

    @property
    def cannot_miss(self) -> bool:
        return self.z == 1

    def exact(self) -> "UserLists | None":
        # For a few users, a scan by length beats going through every bucket's tiles.
        return self if self.cannot_miss else None

    def probe(self, scorer: Scorer, rows: Array) -> Array:
        labels, cosines = self._hash(scorer.queries)
        asking = rows
        stray = rows[cosines[rows] <= 0]
        rows = rows[cosines[rows] > 0]
        rows = rows[np.argsort(labels[rows].astype(np.int16), kind="stable")]
        lists = self.buckets.members.values.reshape(len(self.centres), -1)
        rest = [scorer.catalogue.by_norm[start:end] for start, end in pairwise(self.rest_edges)]
        for tile, (start, end) in enumerate(pairwise(self.edges), 1):
            scorer.join((users, lists[bucket, start:end]) for bucket, users in split_by(rows, labels[rows]))
            rows = scorer.within_reach(rows, self.bound(labels[rows], cosines[rows], tile, self.z))
        scorer.may_repeat = True
        for tile, items in enumerate(rest, len(self.edges)):
            scorer.join([(rows, items)] if len(rows) else [])
            rows = scorer.within_reach(rows, self.bound(labels[rows], cosines[rows], tile, self.z))
        if scorer.signals is not None:
            for part in np.array_split(asking, len(asking) * self.centres.shape[1] // _VALUES_AT_ONCE + 1):
                scorer.signals[part, guard.FAR_FROM_BUCKETS] = -cosines[part]
                scorer.signals[part, guard.NEAR_THE_LIMIT] = self._mean_need(scorer, part, labels[part], cosines[part])
                scorer.signals[part, guard.UNUSUAL_OFFSET] = self._offsets(scorer, part, labels[part], cosines[part])
        return stray

    def _offsets(self, scorer: Scorer, rows: Array, labels: Array, cosines: Array) -> Array:
        """Return how far each user lies off its centre, for the direction in which it does."""
        directions = scorer.queries.vectors[rows] / scorer.queries.lengths[rows, None]
        return row_norms(mapped(directions - cosines[:, None] * self.centres[labels], self.whitening))

    def _mean_need(self, scorer: Scorer, rows: Array, labels: Array, cosines: Array) -> Array:
        """Return the mean z at which the bound of a few of the items that each user found reaches its k-th score."""
        places = np.unique(np.linspace(0, scorer.best.k - 1, _ITEMS_IN_THE_SIGNAL).astype(int))
        keys = scorer.best.keys[rows[:, None], places]
        items = np.minimum(items_of(keys), len(scorer.catalogue) - 1)
        along = (scorer.catalogue.vectors[items] @ self.centres[labels, :, None])[..., 0]
        norms = scorer.catalogue.norms[items]
        across = norms * _sines(along / np.maximum(norms, np.float32(1e-37))) * _sines(cosines)[:, None]
        kth_scores = scorer.best.thresholds[rows] / scorer.queries.lengths[rows].astype(np.float64)
        return guard.mean_need(keys, kth_scores[:, None] - along * cosines[:, None], across)

    def bound(self, labels: Array, cosines: Array, tile: Array | int, z: Array | float) -> Array:
        """Return the most that Q . P can be from this tile of each user's list on. The arguments broadcast."""
        across = z * _sines(cosines)
        total = cosines + across
        place = across / total * (_GRID - 1)
        below = np.minimum(place.astype(np.int32), _GRID - 2)
        positions = (labels * self.bounds.shape[1] + tile) * _GRID + below
        low = self.bounds.take(positions)
        high = self.bounds.take(positions + 1)
        return total * (low + (place - below) * (high - low))

    def exploded_again(self, catalogue: Catalogue, numbers: Array, k: int) -> "UserLists":
        weights = self.weights if len(self.weights) else np.full(len(self.centres), _USUAL_WEIGHT)
        made = explode(self.centres, weights, self.head or int(self.edges[-1]), k, catalogue)
        return replace(made, z=self.z, signal_limits=self.signal_limits, whitening=self.whitening)

    def query_buckets(self, queries: Queries) -> tuple[Array, Array, Array]:
        return np.arange(len(queries)), np.zeros(len(queries), np.int32), self._hash(queries)[0]

    def tuned_values(self) -> dict[str, Any]:
        return {"z": self.z, "buckets": len(self.centres), "list_length": int(self.edges[-1])}

    def _hash(self, queries: Queries) -> tuple[Array, Array]:
        """Return each user's bucket, and the cosine of its angle to that bucket's centre."""
        labels, products = nearest(queries.vectors, self.centres, spherical=True)
        return labels, products / np.maximum(queries.lengths, np.float32(1e-30))


def explode(centres: Matrix, weights: Array, head: int, k: int, catalogue: Catalogue) -> UserLists:
    """Make each centre's list, which has the best of the `head` longest items by (1 - weight) P_1 + weight P_2."""
    asked_head, head = head, min(head, len(catalogue.by_norm))
    length = min(head, max(_MAX_LIST, 8 * k))
    edges = tile_edges(length, k)
    rest_edges = np.union1d(tile_edges(len(catalogue.by_norm), length // 3), [head])
    rest_edges = rest_edges if length < head else rest_edges[rest_edges >= head]
    maker = _ListMaker(catalogue, centres, weights, head, edges, rest_edges[rest_edges < head])
    parts = -(-len(centres) // maker.centres_per_part)
    made = map(maker.lists_of_part, range(parts))
    lists, head_bounds = map(np.concatenate, zip(*made, strict=True))
    # Beyond the head only the lengths are looked at.
    longest = catalogue.norms[catalogue.by_norm[rest_edges[len(maker.cuts) : -1]]] * ROUNDING
    bounds = np.full((len(centres), len(edges) + len(rest_edges) - 1, _GRID), _NOTHING)
    bounds[:, : head_bounds.shape[1]] = head_bounds
    bounds[:, head_bounds.shape[1] : -1] = np.outer(longest, np.hypot(*_MIXES.T))
    bounds = np.ascontiguousarray(np.maximum.accumulate(bounds[:, ::-1], axis=1)[:, ::-1])
    members = Ragged(np.arange(len(centres) + 1) * length, lists.ravel())
    buckets = Buckets(np.zeros(len(centres), np.int32), np.arange(len(centres)), members)
    return UserLists(buckets, centres, edges, rest_edges, bounds, 1.0, weights, asked_head)


@dataclass(frozen=True)
class _ListMaker:
    """Chooses the lists from the `head` longest items, for a few centres at a time."""

    catalogue: Catalogue
    centres: Matrix
    weights: Array
    head: int
    edges: Array
    """Where a list is cut into tiles."""
    cuts: Array
    """Where the head is cut into tiles, for users who outlast their list."""

    @property
    def centres_per_part(self) -> int:
        return max(1, _PRODUCTS_AT_ONCE // self.head)

    def lists_of_part(self, part: int) -> tuple[Matrix, Array]:
        """Return the (centres, length) lists, and the (centres, tiles, grid) bounds of their tiles and the head's."""
        chosen = slice(part * self.centres_per_part, (part + 1) * self.centres_per_part)
        items = self.catalogue.by_norm[: self.head]
        norms = self.catalogue.norms[items]
        lists = []
        bounds = []
        for weight, along in zip(self.weights[chosen], self._products(self.centres[chosen], items), strict=True):
            parts = np.stack([along, norms * _sines(along / np.maximum(norms, np.float32(1e-37)))])
            best = _best((1 - weight) * parts[0] + weight * parts[1], int(self.edges[-1]))
            tiles = [np.maximum.reduceat(_MIXES @ parts.take(best, axis=1), self.edges[:-1], axis=1).T]
            if len(self.cuts):
                parts[:, best] = _NOTHING
                tiles.append(np.maximum.reduceat(_MIXES @ parts, self.cuts, axis=1).T)
            lists.append(items[best])
            bounds.append(np.concatenate(tiles))
        return np.stack(lists), np.stack(bounds)

    def _products(self, centres: Matrix, items: Array) -> Matrix:
        products = np.empty((len(centres), len(items)), np.float32)
        for start in range(0, len(items), _ITEMS_AT_ONCE):
            some = slice(start, start + _ITEMS_AT_ONCE)
            products[:, some] = centres @ self.catalogue.vectors.take(items[some], axis=0).T
        return products


def option(trial: Trial, fitting: Matrix) -> Option:
    """Fit centres to the unit vectors in `fitting`, and work out where each sample user would stop at each z."""
    catalogue = trial.catalogue
    steps = trial.z_steps()
    k = trial.settings.k
    count = int(
        np.clip(
            min(trial.costs.batch // _BATCH_USERS_PER_BUCKET, len(fitting) // _FITTED_USERS_PER_BUCKET), 1, _MAX_BUCKETS
        )
    )
    rng = np.random.default_rng(trial.settings.seed)
    centres = unit_rows(fit_directions(fitting, count, rounds=4, rng=rng, fewest=SMALLEST_CROWD))
    labels, cosines = nearest(fitting, centres, spherical=True)
    whitening = fit_whitening(fitting - cosines[:, None] * centres[labels])
    sizes = np.maximum(np.bincount(labels, minlength=len(centres)), 1)
    typical = np.clip(np.bincount(labels, cosines, len(centres)) / sizes, 0, 1)
    across = (1 if trial.settings.is_exact else 0.5) * _sines(typical)
    weights = (across / (typical + across)).astype(np.float32)
    depths = catalogue.depths(trial.thresholds)
    deep_enough = _DEPTH_MARGIN * np.quantile(depths, _USERS_WITHIN_THE_HEAD)
    head = int(min(len(catalogue.by_norm), max(_SMALLEST_HEAD, 4 * k, deep_enough)))
    lists = BuiltOnce(lambda node: explode(centres, weights, head, k, node.catalogue))
    tables = lists(trial.node)

    labels, cosines = nearest(trial.directions, centres, spherical=True)
    stray = cosines <= 0
    cosines = np.maximum(cosines, np.float32(1e-6))
    sizes = np.concatenate([np.diff(tables.edges), np.diff(tables.rest_edges)])
    # Bounds fall from tile to tile, so the last tile that a user meets is found by bisection.
    last = np.zeros((len(labels), len(steps)), np.int32)
    for jump in 2 ** np.arange(len(sizes).bit_length())[::-1]:
        tile = np.minimum(last + jump, len(sizes) - 1)
        bounds = tables.bound(labels[:, None], cosines[:, None], tile, steps.astype(np.float32))
        last = np.where(trial.thresholds[:, None] <= bounds, tile, last)
    needed = (last[:, None, :] < _tiles_of(tables, catalogue, labels, trial.answers)[:, :, None]).sum(axis=2)
    scored = sizes.cumsum()[last]
    needed[stray] = 0
    scored[stray] = depths[stray, None]

    deep = np.minimum(np.sort(last, axis=0)[int(0.98 * len(last))] + 1, len(tables.edges) - 1)
    shared = trial.costs.tiles(len(centres) * deep, len(centres) * tables.edges[deep])
    per_user = trial.costs.pairs(scored + len(centres)) + trial.costs.visits(last + 1)
    costs = sample_mean(np.asarray(per_user)) + shared
    return Option(steps, needed, costs, partial(_at_z, lists, whitening), ends_exact=True)


def _at_z(lists: BuiltOnce[UserLists], whitening: Matrix, node: Node, z: float) -> UserLists:
    return replace(lists(node), z=z, whitening=whitening)


def cost_to_fit(trial: Trial) -> float:
    """Return the nanoseconds that making the lists takes if lengths rule out few items."""
    return _MAX_BUCKETS * len(trial.catalogue) * (float(trial.costs.pairs(1)) + _NANOSECONDS_PER_CANDIDATE)


def _sines(cosines: Array) -> Array:
    return np.sqrt(np.maximum(1 - cosines * cosines, 0) + _PADDING)


def _best(values: Array, count: int) -> Array:
    """Return the places of the `count` largest values, largest first. Packed keys sort much faster than `argsort`."""
    places = np.flatnonzero(values >= np.partition(values, -count)[-count])
    keys = pack(values[places], places)
    keys.sort()
    return items_of(keys[:count])


def _tiles_of(tables: UserLists, catalogue: Catalogue, labels: Array, answers: Matrix) -> Matrix:
    """Return the (users, k) tile in which each user first meets each of its answers."""
    count = len(tables.edges) - 1
    tiles = count + np.searchsorted(tables.rest_edges, catalogue.norm_ranks()[answers], side="right") - 1
    tile_of_place = np.repeat(np.arange(count), np.diff(tables.edges))
    lookup = np.full(len(catalogue), -1)
    order = np.argsort(labels)
    for bucket, rows in split_by(order, labels[order]):
        listed = tables.buckets.members[bucket]
        lookup[listed] = tile_of_place
        tiles[rows] = np.where(lookup[answers[rows]] >= 0, lookup[answers[rows]], tiles[rows])
        lookup[listed] = -1
    return tiles
