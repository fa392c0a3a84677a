"""Finding points' nearest centres among thousands, by the same exact search that finds users' items.

The nearest centre c of a point x has the largest x.c - |c|^2 / 2, which is an inner product with one more column. Both
sides are whole numbers, so float32 holds every such product exactly, and all back ends agree.
"""

from dataclasses import dataclass

import numpy as np

from alsh_spark.core.data.arrays import Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.kmeans import means, nearest
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.search.find import find_top_k

# A point's last column. This power of two makes it about as long as a centre's, which suits the 8-bit codes.
_LAST_COLUMN = 512
# The centres are themselves put into cells of about this size, and a point looks into its best one first.
_CENTRES_PER_CELL = 200
_POINTS_AT_ONCE = 8192


@dataclass(frozen=True)
class Centres:
    """Centres as a catalogue with its tables."""

    catalogue: Catalogue
    tables: ItemCells

    @classmethod
    def of(cls, centres: Matrix) -> "Centres":
        """Index (n, d) centres, which are whole numbers."""
        last = np.einsum("ij,ij->i", centres, centres) / np.float32(-2 * _LAST_COLUMN)
        catalogue = Catalogue.of(np.column_stack([centres, last]), duplicated=np.zeros(0, int))
        rough = means(centres, nearest(centres, centres[::_CENTRES_PER_CELL], spherical=False)[0])
        cells = nearest(centres, rough, spherical=False)[0][:, None]
        return cls(catalogue, ItemCells.explode(catalogue, cells, (IDENTITY, IDENTITY)).exact())

    def nearest(self, points: Matrix, count: int) -> Matrix:
        """Return the numbers of each point's `count` nearest centres, the nearest first."""
        count = min(count, len(self.catalogue))
        found = np.empty((len(points), count), np.int32)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = points[start : start + _POINTS_AT_ONCE]
            queries = Queries.of(np.column_stack([part, np.full(len(part), _LAST_COLUMN, np.float32)]))
            found[start : start + len(part)] = find_top_k(self.catalogue, queries, count, self.tables).best.padded(
                count
            )[1]
        return found


def fit_whole_centres(points: Matrix, count: int, rounds: int, rng: np.random.Generator) -> Matrix:
    """Return at most `count` centres after some rounds of k-means, as whole numbers."""
    centres = points[rng.permutation(len(points))[:count]]
    for _ in range(rounds):
        centres = np.rint(means(points, Centres.of(centres).nearest(points, 1)[:, 0]))
    return centres
