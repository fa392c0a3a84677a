"""Splitting a catalogue over nodes so that a user's answers lie on few of them.

A split gives each item its cell, and numbers the cells so that neighbours follow each other. They are the model's
k-means cells, or ranges of length where the longest items hold most answers. `packing` then cuts that order into nodes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix, offsets_of, unit_rows, whole_rows
from alsh_spark.core.methods.cells.fitting import Pilot, fit_model
from alsh_spark.core.methods.cells.model import CellModel, cell_count
from alsh_spark.core.methods.cells.probes import Balls
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.routing.router import BY_DIRECTION, BY_LENGTH
from alsh_spark.core.search.costs import Costs

MISSES_TO_ROUTING = 0.15
"""Where the cells are not the tables too, this share of the allowed misses may lie on nodes that a user skips."""

_RANGES_PER_NODE = 16
_FEWEST_CELLS_PER_NODE = 4
# A split by length needs no model, and no shuffle for its first round. So it is taken at once if it does this well.
_FEW_VISITS = 1.3
_ROUNDS_TO_HALVE = 6


@dataclass(frozen=True)
class Job:
    """What a split is made for."""

    items: int
    users: int
    nodes: int
    settings: Settings
    costs: Costs

    @property
    def cells(self) -> int:
        """The number of cells that a model is to have."""
        usual = cell_count(self.items, self.costs.dimensions, self.users, self.costs)
        return min(self.items, max(usual, self.fewest_cells))

    @property
    def fewest_cells(self) -> int:
        """The number of cells that lets all nodes have several."""
        return _FEWEST_CELLS_PER_NODE * self.nodes


@dataclass(frozen=True)
class Split:
    """The rule that gives each item its cells. Its arithmetic is on whole numbers, so all hosts and retries agree."""

    nodes: int
    model: CellModel | None
    edges: Array
    """Without a model: the falling squared lengths at which the second range and each later one start."""

    @classmethod
    def fit(cls, first: Matrix, more: Iterator[Matrix], fitting: Matrix, job: Job) -> "Split":
        """Return the split under which a pilot's users visit fewer nodes.

        `first` and `more` are sampled items, as `sample_sizes` counts them. With no `fitting` users, nothing can be
        measured, and the split is by length.
        """
        squares = np.sort(_squared_lengths(first))[::-1]
        ranges = _RANGES_PER_NODE * job.nodes
        by_length = cls(job.nodes, None, np.unique(squares[np.arange(1, ranges) * len(first) // ranges])[::-1])
        pilot = Pilot.of(first, fitting, job.settings.k, job.items)
        if not len(pilot.users):
            return by_length
        length_visits = _visits_by_length(pilot, job)
        if length_visits <= min(_FEW_VISITS, (1 + job.nodes) / 2):
            return by_length

        sizes = (job.cells, job.items, job.users)
        model = fit_model(pilot, more, fitting, *sizes, job.settings, job.costs, job.fewest_cells)
        cells = replace(model, cells_per_item=1).assign(first)
        sizes_of_cells = np.bincount(cells.ravel(), minlength=len(model)) + 0.5
        groups = _halved(model.centres.astype(np.float32), sizes_of_cells, job.nodes)
        order = np.concatenate(groups)
        model = replace(model, centres=model.centres[order])
        cells = np.argsort(order)[cells]
        starts = offsets_of(np.array(list(map(len, groups))))
        visits = pilot.cheapest(pilot.balls(model, cells), starts, model.maps, cells, job.settings.recall)[1]
        # Where users go nearly everywhere anyway, the model's cells at least make the search quick.
        is_length_better = length_visits < min(visits, 0.75 * job.nodes)
        return by_length if is_length_better else cls(job.nodes, model, np.zeros(0))

    @property
    def by(self) -> str:
        """What the report calls this split."""
        return BY_LENGTH if self.model is None else BY_DIRECTION

    @property
    def cell_count(self) -> int:
        """The number of cells or ranges."""
        return len(self.edges) + 1 if self.model is None else len(self.model)

    def first_cells(self) -> Callable[[Matrix], Array]:
        """Return a function that gives (n, d) items the cells that decide their nodes. Any others lie there too."""
        if self.model is None:
            return lambda vectors: np.searchsorted(-self.edges, -_squared_lengths(vectors)).astype(np.int32)
        model = replace(self.model, cells_per_item=1)
        return lambda vectors: model.assign(vectors)[:, 0]


def _squared_lengths(vectors: Matrix) -> Array:
    whole, exponents = whole_rows(vectors, 16)
    return np.ldexp(np.einsum("ij,ij->i", whole, whole, dtype=np.float64), 2 * exponents)


def _visits_by_length(pilot: Pilot, job: Job) -> float:
    lengths = np.sqrt(_squared_lengths(pilot.items))
    nodes = np.argsort(np.argsort(-lengths, kind="stable")) * job.nodes // len(lengths)
    longest = np.zeros(job.nodes)
    np.maximum.at(longest, nodes, lengths)
    balls = Balls(
        np.zeros((job.nodes, pilot.items.shape[1]), np.float32), longest.astype(np.float32), longest, np.ones(job.nodes)
    )
    recall = 1 - MISSES_TO_ROUTING * (1 - job.settings.recall)
    return pilot.cheapest(balls, np.arange(job.nodes + 1), (IDENTITY, IDENTITY), nodes[:, None], recall)[1]


def _halved(centres: Matrix, sizes: Array, nodes: int) -> list[Array]:
    """Return the cells of each node, by cutting the centres in two sets of neighbours, again and again."""
    if nodes == 1 or len(centres) < 2:
        return [np.arange(len(centres))] + [np.arange(0)] * (nodes - 1)
    spread = centres - centres.mean(axis=0)
    across = spread[np.einsum("ij,ij->i", spread, spread).argmax()]
    # The widest direction is the first guess, which a k-means of two centres then improves.
    for _ in range(_ROUNDS_TO_HALVE):
        across = unit_rows((spread @ across @ spread)[None])[0]
    for _ in range(_ROUNDS_TO_HALVE):
        order = np.argsort(spread @ across, kind="stable")
        cut = 1 + np.abs(sizes[order].cumsum()[:-1] / sizes.sum() - nodes // 2 / nodes).argmin()
        low, high = order[:cut], order[cut:]
        across = spread[high].mean(axis=0) - spread[low].mean(axis=0)
    halves = ((low, nodes // 2), (high, nodes - nodes // 2))
    return [half[group] for half, count in halves for group in _halved(centres[half], sizes[half], count)]
