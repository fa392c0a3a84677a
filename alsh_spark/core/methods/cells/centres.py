"""Finding the best of thousands of centres for many points, by the same exact search that finds users' items."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from alsh_spark.core.data.arrays import Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.kmeans import means, nearest
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.search.find import find_top_k

# A point's last column. This power of two makes it about as long as a centre's, which suits the 8-bit codes.
_LAST_COLUMN = 512
# The centres are themselves put into cells of about this size, and a point looks into its best one first.
_CENTRES_PER_CELL = 200
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Centres:
    """Centres as a catalogue with its tables."""

    catalogue: Catalogue
    tables: ItemCells

    @classmethod
    def of(cls, centres: Matrix) -> "Centres":
        """Index (n, d) centres."""
        catalogue = Catalogue.of(centres, duplicated=np.zeros(0, int))
        cells = nearest(centres, centres[::_CENTRES_PER_CELL], spherical=False)[0][:, None]
        return cls(catalogue, ItemCells.explode(catalogue, cells, (IDENTITY, IDENTITY)).exact())

    def best(self, points: Matrix, count: int) -> Matrix:
        """Return the numbers of the `count` centres that have the largest inner products with each point, in order."""
        count = min(count, len(self.catalogue))

        def best_of(part: slice) -> Matrix:
            return find_top_k(self.catalogue, Queries.of(points[part]), count, self.tables).best.padded(count)[1]

        none = np.zeros((0, count), np.int32)
        return np.concatenate([none, *in_threads(best_of, slices_of(len(points), _POINTS_AT_ONCE))])


class WholeCentres:
    """Centres of whole numbers, among which the nearest are wanted.

    The nearest centre c of a point x has the largest x.c - |c|^2 / 2, which is an inner product with one more column.
    Float32 holds every such product of whole numbers exactly, so all back ends agree.
    """

    def __init__(self, centres: Matrix) -> None:
        last = np.einsum("ij,ij->i", centres, centres) / np.float32(-2 * _LAST_COLUMN)
        self._centres = Centres.of(np.column_stack([centres, last]))

    def nearest(self, points: Matrix, count: int) -> Matrix:
        """Return the numbers of each point's `count` nearest centres, the nearest first."""
        return self._centres.best(np.column_stack([points, np.full(len(points), _LAST_COLUMN, np.float32)]), count)


def fit_whole_centres(points: Matrix, count: int, rounds: int, rng: np.random.Generator) -> Matrix:
    """Return at most `count` centres after some rounds of k-means, as whole numbers."""
    centres = points[rng.permutation(len(points))[:count]]
    for _ in range(rounds):
        parts = [points[part] for part in slices_of(len(points), _POINTS_AT_ONCE)]
        labels = in_threads(partial(WholeCentres(centres).nearest, count=1), parts)
        centres = np.rint(means(points, np.concatenate(labels)[:, 0]))
    return centres
