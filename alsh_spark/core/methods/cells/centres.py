"""Finding the best of thousands of centres for many points, by the same 8-bit scan that finds users' items."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.kmeans import means, nearest
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.data.topk import items_of
from alsh_spark.core.methods.cells.probes import best_cells
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.search.find import find_top_k
from alsh_spark.core.search.scoring import Scorer

# A point's last column. This power of two makes it about as long as a centre's, which suits the 8-bit codes.
_LAST_COLUMN = 512
# The centres are themselves put into cells of about this size, called branches.
_CENTRES_PER_BRANCH = 64
# In a search for the nearest whole centres, a point looks into this share of the branches, and at least this many.
_SHARE_OF_BRANCHES, _FEWEST_BRANCHES = 1 / 3, 16
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Centres:
    """Centres as a catalogue with its tables."""

    catalogue: Catalogue
    tables: ItemCells

    @classmethod
    def of(cls, centres: Matrix, branches: Array | None = None) -> "Centres":
        """Index (n, d) centres. `branches` has the branch of each, if the caller has chosen them."""
        catalogue = Catalogue.of(centres, duplicated=np.zeros(0, int))
        if branches is None:
            branches = nearest(centres, centres[::_CENTRES_PER_BRANCH], spherical=False)[0]
        return cls(catalogue, ItemCells.explode(catalogue, branches[:, None], (IDENTITY, IDENTITY)).exact())

    def best(self, points: Matrix) -> Array:
        """Return the number of the centre that has the largest inner product with each point."""
        return find_top_k(self.catalogue, Queries.of(points), 1, self.tables).best.padded(1)[1][:, 0]

    def best_in(self, branches: Matrix, points: Matrix, count: int) -> Matrix:
        """Return each point's best `count` centres among those of its (points, n) `branches`, in order."""
        scorer = Scorer(self.catalogue, Queries.of(points), count)
        products = np.take_along_axis(points @ self.tables.means.T, branches, axis=1)
        self.tables.visitors(scorer, np.arange(len(points))).scan_best_first(branches, products)
        return items_of(scorer.best.keys)


class WholeCentres:
    """Centres of whole numbers, among which near ones are wanted. A point looks into its several nearest branches.

    The nearest centre c of a point x has the largest x.c - |c|^2 / 2, which is an inner product with one more column.
    Float32 holds every such product of whole numbers exactly, so all back ends agree.
    """

    def __init__(self, centres: Matrix) -> None:
        forks = centres[::_CENTRES_PER_BRANCH]
        for _ in range(2):
            used, branches = np.unique(nearest(centres, forks, spherical=False)[0], return_inverse=True)
            forks = np.rint(means(centres, branches))
        self._forks = _with_half_squares(forks)
        self._centres = Centres.of(_with_half_squares(centres), branches)
        self._branch_count = max(_FEWEST_BRANCHES, round(_SHARE_OF_BRANCHES * len(used)))

    def nearest(self, points: Matrix, count: int) -> Matrix:
        """Return the numbers of `count` centres near each point, the nearest first. `count` is at most 16."""
        points = np.column_stack([points, np.full(len(points), _LAST_COLUMN, np.float32)])
        return self._centres.best_in(best_cells(points @ self._forks.T, self._branch_count), points, count)


def _with_half_squares(centres: Matrix) -> Matrix:
    return np.column_stack([centres, np.einsum("ij,ij->i", centres, centres) / np.float32(-2 * _LAST_COLUMN)])


def fit_whole_centres(points: Matrix, count: int, rounds: int, rng: np.random.Generator) -> Matrix:
    """Return at most `count` centres after some rounds of k-means, as whole numbers."""
    centres = points[rng.permutation(len(points))[:count]]
    for _ in range(rounds):
        parts = [points[part] for part in slices_of(len(points), _POINTS_AT_ONCE)]
        labels = in_threads(partial(WholeCentres(centres).nearest, count=1), parts)
        centres = np.rint(means(points, np.concatenate(labels)[:, 0]))
    return centres
