"""Finding each point's best few of thousands of centres, by the same scan of signs that finds users' items.

The first pass gives true scores to the centres with the best estimates. The second gives them to any other centre that
may, within its error, belong to the best quarter of those. So a list's head is nearly sure, and its tail likely.
"""

from typing import NamedTuple

import numpy as np

from alsh_spark.core import kernel
from alsh_spark.core.data.arrays import Array, Matrix, offsets_of
from alsh_spark.core.data.kmeans import means
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells import signs
from alsh_spark.core.methods.cells.signs import BLOCK
from alsh_spark.core.methods.cells.transforms import IDENTITY, mapped

_MARGIN = 1.5
_POINTS_AT_ONCE = 1024
_SCORES_AT_ONCE = 2**21


class Centres(NamedTuple):
    """Centres as `best_centres` in `module.c` takes them. A point's score is `point . vector + offset`."""

    vectors: Matrix
    offsets: Array
    """Like the next two, these fill whole blocks."""
    blocks: Matrix
    scales: Array

    @classmethod
    def of(cls, vectors: Matrix, offsets: Array, turn: Matrix = IDENTITY) -> "Centres":
        """Index (n, d) centres, which lie around the origin. `turn` is P and then the turn, unless they are turned."""
        parts = slices_of(len(vectors), _POINTS_AT_ONCE)
        encoded = [signs.encode(mapped(vectors[part], turn), vectors.shape[1]) for part in parts]
        (codes, scales), spare = map(np.concatenate, zip(*encoded, strict=True)), (0, -len(vectors) % BLOCK)
        offsets = np.pad(offsets.astype(np.float32), spare, constant_values=-np.inf)
        blocks = signs.in_blocks(np.pad(codes, (spare, (0, 0))))
        return cls(np.ascontiguousarray(vectors, np.float32), offsets, blocks, np.pad(scales, spare).astype(np.float32))

    @classmethod
    def by_distance(cls, centres: Matrix) -> "Centres":
        """Index turned centres so that the nearest scores best.

        If they and the points are whole numbers, float32 holds every sum exactly, and all back ends agree.
        """
        centres = centres.astype(np.float32, copy=False)
        return cls.of(centres, np.einsum("ij,ij->i", centres, centres) / -2)

    def best(self, points: Matrix, turned: Matrix, count: int) -> tuple[Matrix, Matrix]:
        """Return each point's best `count` centres and their scores, in the same order on every back end."""
        chosen, scores = np.zeros((len(points), count), np.int32), np.zeros((len(points), count), np.float32)
        back_end = kernel.back_end()

        def choose(part: slice) -> None:
            entries, steps, slacks, errors = signs.encode_users(turned[part])
            terms = np.stack([steps, steps, slacks + _MARGIN * errors, slacks], axis=1).astype(np.float32)
            own = np.ascontiguousarray(points[part], np.float32)
            if back_end == kernel.NUMPY:
                chosen[part], scores[part] = self._best_in_numpy(own, entries, terms, count)
            else:
                kernel.native.best_centres(back_end, self, own, entries, terms, chosen[part], scores[part])

        size = max(64, _SCORES_AT_ONCE // len(self.vectors)) if back_end == kernel.NUMPY else _POINTS_AT_ONCE
        in_threads(choose, slices_of(len(points), size))
        return chosen, scores

    def _best_in_numpy(self, points: Matrix, entries: Matrix, terms: Matrix, count: int) -> tuple[Matrix, Matrix]:
        """Do what `centres.c` does, with all true scores at hand."""
        sums, size = signs.sums(entries, self.blocks), len(self.vectors)
        bounds, estimates = (self.scales * (sums + terms[:, [at]]) * terms[:, [1]] + self.offsets for at in (2, 3))
        lanes = min(len(self.scales), -(-2 * count // BLOCK) * BLOCK)
        lined_up = np.pad(estimates, ((0, 0), (0, -len(self.scales) % lanes)), constant_values=-np.inf)
        is_first = estimates[:, :size] >= _nth_largest(lined_up.reshape(len(points), -1, lanes).max(axis=1), count)
        scores = points @ self.vectors.T + self.offsets[:size]
        is_scored = is_first | (bounds[:, :size] >= _nth_largest(np.where(is_first, scores, -np.inf), (count + 3) // 4))
        rows, centres = is_scored.nonzero()
        order = np.lexsort((~is_first[is_scored], -scores[is_scored], rows))
        kept = order[offsets_of(is_scored.sum(axis=1))[:-1, None] + np.arange(count)]
        scores, is_late = scores[is_scored][kept], ~is_first[is_scored][kept]
        as_in_c = np.lexsort((centres[kept], is_late, scores == scores[:, -1:]), axis=1)
        return np.take_along_axis(centres[kept], as_in_c, axis=1), np.take_along_axis(scores, as_in_c, axis=1)


def _nth_largest(values: Matrix, n: int) -> Matrix:
    return np.partition(values, -n, axis=1)[:, [-n]]


def fit_whole_centres(points: Matrix, count: int, rounds: int, rng: np.random.Generator) -> Matrix:
    """Return at most `count` centres of turned whole `points` after some rounds of k-means, as int16."""
    centres = points[rng.permutation(len(points))[:count]].astype(np.int16)
    for _ in range(rounds):
        labels = Centres.by_distance(centres).best(points, points, 1)[0][:, 0]
        centres = np.rint(means(points, labels)).astype(np.int16)
    return centres
