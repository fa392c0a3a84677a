"""The model of a catalogue: P, Q and the centres of the cells, fitted once to a sample of bounded size.

Any task can then give any item its cells. That arithmetic is on whole numbers, whose sums floats hold exactly. So all
hosts and all retries agree, however Spark cuts its batches, and no item is lost between two nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, row_norms, unit_rows, whole_rows
from alsh_spark.core.data.bits import Rows
from alsh_spark.core.data.queries import SMALLEST_CROWD
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells import signs
from alsh_spark.core.methods.cells.centres import Centres, fit_whole_centres
from alsh_spark.core.methods.cells.transforms import MOST_DIMENSIONS, fit_transforms
from alsh_spark.core.search.costs import Costs

FEWEST_ITEMS = 4096
"""A smaller catalogue is scanned faster than its cells could be chosen."""

FEWEST_CELLS = 16
MOST_CELLS_PER_ITEM = 3
_FEWEST_ITEMS_PER_CELL = 64
_FEWEST_ITEMS_PER_CELL_IN_NUMPY = 256
_CELLS_PER_ROOT = 8
# Below this many dimensions an item gets ever quicker to scan, and a cell hardly quicker to choose.
_WIDE = 384
# Choosing among this many cells costs next to nothing.
_FEW_CELLS = 512
_TRAINING_ITEMS_PER_CELL, _FEWEST_TRAINING_ITEMS_PER_CELL = 20, 8
_MOST_TRAINING_VALUES = 2**27
_ROUNDS = 3
_FEWEST_FITTED = 8192
_FITTED_PER_DIMENSION = 12
# Points are scaled so that 99% are shorter than the first length, and none is longer than the second. Their products
# then stay below 2^23.
_USUAL_LENGTH, _GREATEST_LENGTH = 1000, 2000
_ITEM_BITS = 8
# An item's other cells are among this many nearest.
_CANDIDATES = 12
# How much a cell is marked down for lying off the item in the same direction as one that it has.
_PARALLEL_PENALTY = 1.5
_VALUES_AT_ONCE = 2**17


@dataclass(frozen=True)
class CellModel:
    """Gives each item its cell, and perhaps one or two more."""

    user_map: Matrix
    """The (d, d) matrix of Q. `item_map` is that of P."""
    item_map: Matrix
    turn: Matrix
    """P and then the turn of `signs`. It is kept, since another host might round that product otherwise."""
    origin: Array
    """(d,) the mean item."""
    scale: float
    centres: Matrix
    """(cells, columns) int16, among the `points` of the items."""
    cells_per_item: int = 1

    @classmethod
    def fit(cls, first: Matrix, more: Iterator[Matrix], users: Matrix, cells: int, seed: int) -> "CellModel":
        """Fit P and Q to the `first` items and to some `users`, and then k-means to P(x) of the `more` items.

        All items are in random order. If there are too few `more`, the `first` are clustered too.
        """
        fitted = first[: max(_FEWEST_FITTED, _FITTED_PER_DIMENSION * first.shape[1])]
        maps = fit_transforms(unit_rows(users if len(users) >= SMALLEST_CROWD else fitted), fitted)
        model = cls(*maps, signs.turned(maps[1], first.shape[1]), fitted.mean(axis=0), 1.0, first[:0])
        usual = np.quantile(row_norms(model._mapped(fitted)), 0.99)
        model = replace(model, scale=_USUAL_LENGTH / usual if usual > 0 else 1.0)
        parts = [model.points(part).astype(np.int16) for part in more]
        if sum(map(len, parts)) < cells * _TRAINING_ITEMS_PER_CELL / 2:
            parts.append(model.points(first).astype(np.int16))
        points = np.concatenate(parts)
        del parts
        return replace(model, centres=fit_whole_centres(points, cells, _ROUNDS, np.random.default_rng(seed)))

    @classmethod
    def around(cls, means: Matrix, maps: tuple[Matrix, Matrix], cells_per_item: int = 1) -> "CellModel":
        """Return the model of cells that exist, from their (cells, d) means and the matrices of Q and P."""
        model = cls(*maps, signs.turned(maps[1], means.shape[1]), means.mean(axis=0), 1.0, means[:0], cells_per_item)
        # Items lie further out than their means do.
        usual = 2 * np.quantile(row_norms(model._mapped(means)), 0.99)
        model = replace(model, scale=_USUAL_LENGTH / usual if usual > 0 else 1.0)
        return replace(model, centres=model.points(means).astype(np.int16))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def maps(self) -> tuple[Matrix, Matrix]:
        """Q and P."""
        return self.user_map, self.item_map

    def points(self, vectors: Matrix) -> Matrix:
        """Return P(x - origin) for (n, d) items, turned, scaled and rounded to whole numbers."""
        points = np.rint(self._mapped(vectors, self.scale).clip(-_GREATEST_LENGTH, _GREATEST_LENGTH))
        # A sum that is too large to be exact is so in any order, and is then taken again.
        long = np.flatnonzero(np.einsum("ij,ij->i", points, points) > _GREATEST_LENGTH**2)
        lengths = np.sqrt(np.einsum("ij,ij->i", points[long], points[long], dtype=np.float64))
        points[long] = np.rint(points[long] * (_GREATEST_LENGTH / lengths)[:, None])
        return points

    def assign(self, vectors: Rows, first_cells: Array | None = None) -> Matrix:
        """Return the (n, tables) cells of (n, d) items. The first is the nearest that was found, unless it is given."""
        centres = self._indexed_centres
        tables = self.cells_per_item if len(self) >= FEWEST_CELLS else 1

        def cells_of(part: slice) -> Matrix:
            points = self.points(vectors[part])
            near, scores = centres.best(points, points, _CANDIDATES if tables > 1 else 1)
            first = near[np.arange(len(near)), scores.argmax(axis=1)] if first_cells is None else first_cells[part]
            return _spilled(points, centres.vectors, first, near, scores, tables)

        none = np.zeros((0, tables), np.int32)
        parts = slices_of(len(vectors), max(256, _VALUES_AT_ONCE // self.centres.shape[1]))
        return np.concatenate([none, *in_threads(cells_of, parts)], dtype=np.int32)

    @cached_property
    def _indexed_centres(self) -> Centres:
        return Centres.by_distance(self.centres)

    def _mapped(self, vectors: Matrix, scale: float = 1.0) -> Matrix:
        """Return a multiple of the turned P(x - origin), by products of whole numbers."""
        offsets, exponents = whole_rows(vectors - self.origin, _ITEM_BITS)
        unit = 1.0
        if self.turn.size:
            columns, unit = self._whole_columns
            offsets = offsets @ columns
        offsets *= np.minimum(2.0**exponents * unit * scale, 1e30).astype(np.float32)[:, None]
        return offsets

    @cached_property
    def _whole_columns(self) -> tuple[Matrix, float]:
        """The `turn` as whole numbers, whose product with an item is below 2^24, and their unit."""
        columns = self.turn.astype(np.float64)
        unit = 2.0 ** (int(np.frexp(np.abs(columns).sum(axis=0).max())[1]) + _ITEM_BITS - 24)
        return np.trunc(columns / unit).astype(np.float32), unit


def _spilled(points: Matrix, centres: Matrix, first: Array, near: Matrix, scores: Matrix, tables: int) -> Matrix:
    """Return each point's `first` centre, and more of the `near` ones, as in SOAR (Sun et al. 2023).

    A user misses an item in a cell if it points along the item's offset from that centre. So the next centre is one
    that is near, and from which the item lies off in another direction. `scores` are those of `Centres.by_distance`.
    """
    chosen = [first]
    costs = np.einsum("ij,ij->i", points, points)[:, None] - 2 * scores.astype(np.float64)
    candidates = centres.take(near, axis=0)
    while len(chosen) < tables:
        offsets = points - centres[chosen[-1]]
        along = np.einsum("ij,ij->i", offsets, points)[:, None] - (candidates @ offsets[..., None])[..., 0]
        squares = np.maximum(np.einsum("ij,ij->i", offsets, offsets), 1)[:, None]
        costs += np.where(
            near == chosen[-1][:, None], np.inf, _PARALLEL_PENALTY * along.astype(np.float64) ** 2 / squares
        )
        chosen.append(near[np.arange(len(near)), costs.argmin(axis=1)])
    return np.column_stack(chosen)


def cell_count(items: int, size: int, users: int, costs: Costs) -> int:
    """Return the number of cells for `items` vectors of `size` dimensions.

    More cells let each user skip more items, and make each item slower to assign. So there are more for more users,
    and fewer for narrow vectors.
    """
    usual = _CELLS_PER_ROOT * items**0.5 * np.clip(10 * users / items, 1 / 16, 8) ** 0.25
    trainable = _MOST_TRAINING_VALUES // signs.bit_count(size) // _FEWEST_TRAINING_ITEMS_PER_CELL
    fewest_items = _FEWEST_ITEMS_PER_CELL if costs.has_kernel else _FEWEST_ITEMS_PER_CELL_IN_NUMPY
    most = max(1, min(usual, trainable, items // fewest_items))
    return int(min(most, max(_FEW_CELLS, most * (size / _WIDE) ** 0.5)))


def training_size(cells: int, size: int) -> int:
    """Return how many items k-means is given."""
    return min(cells * _TRAINING_ITEMS_PER_CELL, _MOST_TRAINING_VALUES // signs.bit_count(size))


def cost_to_fit(items: int, cells: int, costs: Costs) -> float:
    """Return the nanoseconds that fitting the transforms and the cells, and encoding the items, will take."""
    size = costs.dimensions
    transform = 0 if size > MOST_DIMENSIONS else size**3 + costs.pairs(2 * items * signs.bit_count(size))
    assigning = (items + _ROUNDS * training_size(cells, size)) * costs.ranking(cells, 1)
    return float(assigning + transform + 12 * items * signs.bit_count(size))
