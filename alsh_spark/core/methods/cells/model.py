"""The model of a catalogue: P, Q and the centres of the cells, fitted once to a sample of bounded size.

Any task can then give any item its cells. That arithmetic is on whole numbers, whose sums floats hold exactly. So all
hosts and all retries agree, however Spark cuts its batches, and no item is lost between two nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, row_norms, unit_rows, whole_rows
from alsh_spark.core.data.queries import SMALLEST_CROWD
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells.centres import WholeCentres, fit_whole_centres
from alsh_spark.core.methods.cells.transforms import MOST_DIMENSIONS, fit_transforms
from alsh_spark.core.search.costs import Costs

FEWEST_ITEMS = 4096
"""A smaller catalogue is scanned faster than its cells could be chosen."""

FEWEST_CELLS = 16
_FEWEST_ITEMS_PER_CELL = 48
_FEWEST_ITEMS_PER_CELL_IN_NUMPY = 256
# A catalogue of n items has at most 22 n^0.4 cells: 2,200 for 100,000 items, and 35,000 for 100M.
_GROWTH = (22, 0.4)
# Giving the items their cells, and scoring the cells' means, may each cost this share of an 8-bit scan of everything.
_OVERHEAD = 0.16
_TRAINING_ITEMS_PER_CELL = 20
_MOST_TRAINING_VALUES = 2**26
_ROUNDS = 3
_FEWEST_FITTED = 8192
_FITTED_PER_DIMENSION = 12
# Points are scaled so that 99% are shorter than the first length, and none is longer than the second. Their products
# then stay below 2^23.
_USUAL_LENGTH, _GREATEST_LENGTH = 1000, 2000
_ITEM_BITS = 8
# An item's second cell is one of this many nearest.
_CANDIDATES = 12
# How much a second cell is marked down for lying off the item in the same direction as the first.
_PARALLEL_PENALTY = 1.5
_ITEMS_AT_ONCE = 2048


@dataclass(frozen=True)
class CellModel:
    """Gives each item its cell, and perhaps a second one."""

    user_map: Matrix
    """The (d, d) matrix of Q. `item_map` is that of P."""
    item_map: Matrix
    origin: Array
    """(d,) the mean item."""
    scale: float
    centres: Matrix
    """(cells, columns) whole numbers, among the `points` of the items."""
    cells_per_item: int = 1

    @classmethod
    def fit(cls, first: Matrix, more: Iterator[Matrix], users: Matrix, cells: int, seed: int) -> "CellModel":
        """Fit P and Q to the `first` items and to some `users`, and then k-means to P(x) of the `more` items.

        All items are in random order. Of `more`, only the clustered columns are kept. If there are too few of them,
        the `first` are clustered too.
        """
        fitted = first[: max(_FEWEST_FITTED, _FITTED_PER_DIMENSION * first.shape[1])]
        maps = fit_transforms(unit_rows(users if len(users) >= SMALLEST_CROWD else fitted), fitted)
        model = cls(*maps, fitted.mean(axis=0), 1.0, first[:0])
        usual = np.quantile(row_norms(model._mapped(fitted)), 0.99)
        model = replace(model, scale=_USUAL_LENGTH / usual if usual > 0 else 1.0)
        parts = [model.points(part).astype(np.int16) for part in more]
        if sum(map(len, parts)) < cells * _TRAINING_ITEMS_PER_CELL / 2:
            parts.append(model.points(first).astype(np.int16))
        points = np.concatenate(parts, dtype=np.float32)
        del parts
        return replace(model, centres=fit_whole_centres(points, cells, _ROUNDS, np.random.default_rng(seed)))

    @classmethod
    def around(cls, means: Matrix, maps: tuple[Matrix, Matrix], cells_per_item: int = 1) -> "CellModel":
        """Return the model of cells that exist, from their (cells, d) means and the matrices of Q and P."""
        model = cls(*maps, means.mean(axis=0), 1.0, means[:0], cells_per_item if len(means) >= FEWEST_CELLS else 1)
        # Items lie further out than their means do.
        usual = 2 * np.quantile(row_norms(model._mapped(means)), 0.99)
        model = replace(model, scale=_USUAL_LENGTH / usual if usual > 0 else 1.0)
        return replace(model, centres=model.points(means))

    def __len__(self) -> int:
        return len(self.centres)

    def points(self, vectors: Matrix) -> Matrix:
        """Return the first columns of P(x - origin) for (n, d) items, scaled and rounded to whole numbers."""
        points = np.rint(self._mapped(vectors) * self.scale)
        lengths = np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
        return np.rint(points * (_GREATEST_LENGTH / np.maximum(lengths, _GREATEST_LENGTH))).astype(np.float32)

    def assign(self, vectors: Matrix) -> Matrix:
        """Return the (n, cells_per_item) cells of (n, d) items. The first has the nearest centre that was found."""
        centres = self._indexed_centres

        def cells_of(part: slice) -> Matrix:
            points = self.points(vectors[part])
            if self.cells_per_item == 1:
                return centres.nearest(points, 1)
            return _two_cells(points, self.centres, centres.nearest(points, _CANDIDATES))

        none = np.zeros((0, self.cells_per_item), np.int32)
        return np.concatenate([none, *in_threads(cells_of, slices_of(len(vectors), _ITEMS_AT_ONCE))])

    @cached_property
    def _indexed_centres(self) -> WholeCentres:
        return WholeCentres(self.centres)

    def _mapped(self, vectors: Matrix) -> Matrix:
        """Return the clustered columns of P(x - origin) in float64, by products of whole numbers."""
        if not self.item_map.size:
            return (vectors - self.origin).astype(np.float64)
        offsets, exponents = whole_rows(vectors - self.origin, _ITEM_BITS)
        columns, units = self._whole_columns
        return offsets @ columns * (2.0 ** exponents[:, None] * units)

    @cached_property
    def _whole_columns(self) -> tuple[Matrix, Array]:
        """The clustered columns of P as whole numbers, whose product with an item is below 2^24, and their units."""
        columns = self.item_map[:, : clustered_columns(len(self.origin))].astype(np.float64)
        units = 2.0 ** (np.frexp(np.abs(columns).sum(axis=0))[1] + _ITEM_BITS - 24)
        return np.trunc(columns / units).astype(np.float32), units


def _two_cells(points: Matrix, centres: Matrix, near: Matrix) -> Matrix:
    """Return each point's nearest centre and a second one, as in SOAR (Sun et al. 2023).

    A user misses an item in its first cell if it points along the item's offset from that centre. So the second centre
    is one that is near, and from which the item lies off in another direction.

    Args:
        points: (n, columns).
        centres: (cells, columns).
        near: (n, candidates) each point's nearest centres, in order.
    """
    first_offsets = points - centres[near[:, 0]]
    products = centres.take(near, axis=0) @ np.stack([points, first_offsets], axis=2)
    squares = np.einsum("ij,ij->i", centres, centres)[near].astype(np.float64)
    distances = squares + np.einsum("ij,ij->i", points, points)[:, None] - 2 * products[..., 0]
    along = np.einsum("ij,ij->i", first_offsets, points)[:, None] - products[..., 1].astype(np.float64)
    costs = distances + _PARALLEL_PENALTY * along**2 / np.maximum(distances[:, :1], 1)
    return np.column_stack([near[:, 0], near[np.arange(len(near)), 1 + costs[:, 1:].argmin(axis=1)]])


def cell_count(items: int, size: int, users: int, costs: Costs) -> int:
    """Return the number of cells for `items` vectors of `size` dimensions.

    More of them let a user skip more items, until assigning the items and scoring the means eats the gain.
    """
    budget = _OVERHEAD * Costs(size, 1).scan(items, size, 0)
    counts = np.arange(FEWEST_CELLS, max(FEWEST_CELLS, _GROWTH[0] * items ** _GROWTH[1]) + 1)
    is_cheap = (_kmeans_cost(items, size, counts) <= budget * users) & (Costs(size, 1).scan(0, 0, counts) <= budget)
    fewest_items = _FEWEST_ITEMS_PER_CELL if costs.has_kernel else _FEWEST_ITEMS_PER_CELL_IN_NUMPY
    return int(min(counts[is_cheap].max(initial=FEWEST_CELLS), max(1, items // fewest_items)))


def training_size(cells: Array | int, size: int) -> Array:
    """Return how many items k-means is given."""
    return np.minimum(cells * _TRAINING_ITEMS_PER_CELL, _MOST_TRAINING_VALUES // clustered_columns(size))


def cost_to_fit(items: int, size: int, cells: int) -> float:
    """Return the nanoseconds that fitting the transforms and the cells, and encoding the items, will take."""
    transform = 0 if size > MOST_DIMENSIONS else size**3 + Costs(size, 1).pairs(1.5 * items * size)
    return float(_kmeans_cost(items, size, cells) + transform + 6 * items * size)


def _kmeans_cost(items: int, size: int, cells: Array | int) -> Array | float:
    return Costs(clustered_columns(size) + 16, 1).pairs(cells * (items + _ROUNDS * training_size(cells, size)))


def clustered_columns(size: int) -> int:
    """Return how many columns of P are clustered.

    The first ones hold most of what tells scores apart, and give better cells than all of them.
    """
    return size if size > MOST_DIMENSIONS else min(size, 128, max(64, size // 3))
