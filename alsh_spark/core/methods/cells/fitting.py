"""Fitting a model to a sample of the items, and trying it there before any other item is given its cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix, row_norms, unit_rows
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.methods.cells.model import FEWEST_CELLS, CellModel, cell_count, training_size
from alsh_spark.core.methods.cells.probes import Balls
from alsh_spark.core.methods.cells.sweep import Located, Sweep, sweeps
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import mapped
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.search.find import find_top_k

_PILOT_VALUES = 2**23
_MOST_PILOT_ITEMS = 30_000
_PILOT_USERS = 1000
_FEWEST_PILOT_USERS = 60
_ITEMS_AT_ONCE = 4096
# A second cell must cut the scan to this share, and save more time than storing each value once more takes.
_WORTH_A_SECOND_CELL = 0.9
_NANOSECONDS_PER_STORED_VALUE = 8
# Where a user would scan more than this share of the items, fewer and larger cells are quicker to fill and to scan.
_NEARLY_ALL, _THINNING = 0.7, 8


@dataclass(frozen=True)
class Pilot:
    """A small catalogue that stands for the whole, with some users' answers in it."""

    items: Matrix
    users: Matrix
    """(users, d) unit vectors."""
    answers: Matrix
    """(users, n) item numbers. There are fewer than k, since a sample's best items lie deeper in the whole ranking."""
    thresholds: Array
    """(users,) the score of each user's last answer."""

    @classmethod
    def of(cls, items: Matrix, users: Matrix, k: int, catalogue_size: int) -> "Pilot":
        """Find the answers of some `users` among sampled `items`."""
        users = unit_rows(users[users.any(axis=1)][:_PILOT_USERS])
        depth = int(np.clip(round(k * len(items) / catalogue_size), min(2, k), 10))
        best = find_top_k(Catalogue.of(items), Queries.of(users), depth).best
        scores, answers = best.padded(best.k)
        return cls(items, users, answers, scores[:, -1])

    def cheapest(
        self, balls: Balls, starts: Array, user_map: Matrix, cells: Matrix, recall: float
    ) -> tuple[float, float]:
        """Return the fewest items and the fewest nodes that a user must visit for this share of its answers.

        `cells` are the (items, tables) cells of the pilot's items, and the other arguments are those of `sweeps`.
        """
        first_nodes = np.searchsorted(starts, (self.users @ balls.means.T).argmax(axis=1), side="right") - 1
        users = Located(self.users, cells[self.answers], first_nodes, self.thresholds, self.thresholds)

        def work(sweep: Sweep) -> tuple[float, float]:
            step = int(np.quantile(sweep.needed, recall, method="higher"))
            return sweep.items[step], sweep.visits[step]

        items, visits = np.min(
            [work(sweep) for sweep in sweeps(balls, starts, user_map, users, 1, (0.0, 0.08))], axis=0
        )
        return float(items), float(visits)

    def balls(self, model: CellModel, cells: Matrix) -> Balls:
        """Return a model's cells as its centres tell of them, which is all that is known before items are assigned."""
        offsets = model.centres / np.float32(model.scale)
        # The inverse of P is the transpose of Q.
        means = model.origin + (offsets @ model.user_map[:, : offsets.shape[1]].T if model.user_map.size else offsets)
        residuals = self.items - means[cells[:, 0]]
        distances = row_norms(mapped(residuals, model.item_map))
        # The mean distance counts as one more item of each cell, since many have few items here or none.
        counts = np.bincount(cells[:, 0], minlength=len(model))
        radii = (np.bincount(cells[:, 0], distances, len(model)) + distances.mean()) / (counts + 1)
        spans = np.full(len(model), row_norms(residuals).max())
        return Balls(means, radii, spans, np.bincount(cells.ravel(), minlength=len(model)))


def sample_sizes(items: int, size: int, cells: int) -> tuple[int, int]:
    """Return how many items the pilot takes, and how many more k-means does."""
    pilot = min(items, _MOST_PILOT_ITEMS, _PILOT_VALUES // size)
    return pilot, min(items - pilot, int(training_size(cells, size)))


def fit_model(
    pilot: Pilot,
    more: Iterator[Matrix],
    fitting: Matrix,
    cells: int,
    items: int,
    users: int,
    settings: Settings,
    costs: Costs,
    fewest_cells: int = FEWEST_CELLS,
) -> CellModel:
    """Fit a model with up to this many `cells`, and give each item a second cell if that pays for these `users`."""
    model = CellModel.fit(pilot.items, more, fitting, cells, settings.seed)
    is_tuned = settings.method == "learned" and settings.fixed_effort is None and not settings.is_exact
    if not is_tuned or len(model) < 2 or len(pilot.users) < _FEWEST_PILOT_USERS:
        return model
    twice = replace(model, cells_per_item=2)
    assigned = twice.assign(pilot.items)
    starts = np.array([0, len(model)])
    once_scanned, twice_scanned = (
        pilot.cheapest(pilot.balls(model, own), starts, model.user_map, own, settings.recall)[0] / len(pilot.items)
        for own in (assigned[:, :1], assigned)
    )
    if min(once_scanned, twice_scanned) > _NEARLY_ALL:
        return replace(model, centres=model.centres[: max(fewest_cells, len(model) // _THINNING)])
    saved = users * costs.scan((once_scanned - twice_scanned) * items, costs.dimensions, 0)
    pays = saved > _NANOSECONDS_PER_STORED_VALUE * items * costs.dimensions
    return twice if pays and twice_scanned < _WORTH_A_SECOND_CELL * once_scanned else model


def fit_cells(catalogue: Catalogue, fitting: Matrix, users: int, settings: Settings, costs: Costs) -> ItemCells:
    """Fit a model to a catalogue that one process holds, and put its items into their cells."""
    items, size = len(catalogue.by_norm), costs.dimensions
    cells = cell_count(items, size, users, costs)
    first, more = sample_sizes(items, size, cells)
    drawn = np.random.default_rng(settings.seed).permutation(np.sort(catalogue.by_norm))
    pilot = Pilot.of(catalogue.vectors[drawn[:first]], fitting, settings.k, items)
    parts = np.array_split(drawn[first : first + more], more // _ITEMS_AT_ONCE + 1)
    model = fit_model(pilot, (catalogue.vectors[part] for part in parts), fitting, cells, items, users, settings, costs)
    return ItemCells.explode(catalogue, model.assign(catalogue.vectors), (model.user_map, model.item_map))
