"""Choosing how many columns the 8-bit scan keeps, and the margin that allows for the others.

A pair's *need* is the least margin at which it passes the scan. The answers' needs tell the margin, and those of random
items in users' likely cells tell how much else passes, and so what that choice costs.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, row_norms
from alsh_spark.core.data.topk import NO_SCORE
from alsh_spark.core.methods.cells import codes
from alsh_spark.core.methods.cells.probes import best_cells
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import mapped
from alsh_spark.core.methods.trial import Trial
from alsh_spark.core.search.costs import Costs

_MARGINS = np.linspace(0, 2, 201) ** 2
_RANDOM_ITEMS = 1500
_USERS_OF_RANDOM_ITEMS = 300
_LIKELY_CELLS = 0.15
_MOST_ANSWER_VALUES = 2**22
# The share of the allowed misses that dropping columns may use up.
_MISSES_TO_COLUMNS = 0.15


@dataclass(frozen=True)
class Columns:
    """A number of columns and its margin."""

    kept: int
    margin: float
    passing: float
    """The share of the scanned pairs that get a true score."""
    loss: float
    """The share of the answers that do not."""


@dataclass(frozen=True)
class Needs:
    """Counts of pairs, as (bands, margins + 1): how many need each margin if the columns up to each band are kept."""

    answers: Matrix
    others: Matrix

    @classmethod
    def of(cls, cells: ItemCells, trial: Trial) -> "Needs":
        """Count the needs of the answers on one node, and of some of its other items."""
        vectors = trial.catalogue.vectors
        size = vectors.shape[1]
        cell_of = cells.codes.cell_of
        owners, places = np.nonzero(trial.is_answer)
        drawn = trial.rng.permutation(len(owners))[: _MOST_ANSWER_VALUES // max(size, 256)]
        answers = trial.answers[owners[drawn], places[drawn]]
        askers, owners = np.unique(owners[drawn], return_inverse=True)
        directions, thresholds = trial.directions[askers], trial.thresholds[askers]
        users = mapped(directions, cells.user_map)
        few = slice(_USERS_OF_RANDOM_ITEMS)
        others = trial.rng.permutation(trial.catalogue.by_norm)[:_RANDOM_ITEMS]
        products = directions[few] @ cells.means.T
        is_likely = np.zeros(products.shape, bool)
        np.put_along_axis(is_likely, best_cells(products, 1 + int(_LIKELY_CELLS * len(cells.means))), True, axis=1)
        is_likely = is_likely[:, cell_of[others]]

        answer_gaps = thresholds[owners] - np.einsum("ij,ij->i", directions[owners], cells.means[cell_of[answers]])
        # On its first node, a user scans its first cells with all columns.
        first = best_cells(directions @ cells.means.T, cells.first_count(trial.settings.k))
        first[trial.queries.least_scores()[trial.rows[askers]] > NO_SCORE] = -1
        answer_gaps[(first[owners] == cell_of[answers, None]).any(axis=1)] = -np.inf
        other_gaps = thresholds[few, None] - products[:, cell_of[others]]
        answer_offsets, other_offsets = (
            mapped(vectors[items] - cells.means[cell_of[items]], cells.item_map) for items in (answers, others)
        )
        counts = []
        for start, kept in pairwise(codes.band_edges(size).tolist()):
            answer_gaps -= np.einsum("ij,ij->i", users[owners, start:kept], answer_offsets[:, start:kept])
            other_gaps -= users[few, start:kept] @ other_offsets[:, start:kept].T
            user_tails, cell_tails = row_norms(users[:, kept:]), cells.codes.tails(kept, size)
            other_tails = user_tails[few, None] * cell_tails[cell_of[others]]
            counts.append(
                [
                    _counted(answer_gaps, user_tails[owners] * cell_tails[cell_of[answers]]),
                    _counted(other_gaps[is_likely], other_tails[is_likely]),
                ]
            )
        return cls(*np.swapaxes(counts, 0, 1))

    def __add__(self, other: "Needs") -> "Needs":
        return Needs(self.answers + other.answers, self.others + other.others)

    def cheapest(self, recall: float, costs: Costs) -> Columns:
        """Return the columns that make the scan cheapest, among those that lose few enough answers."""
        missed = 1 - self.answers.cumsum(axis=1)[:, :-1] / np.maximum(self.answers.sum(axis=1, keepdims=True), 1)
        # Thresholds are lower during the search than at its end, so about twice as many pass.
        passing = 2 * self.others.cumsum(axis=1) / np.maximum(self.others.sum(axis=1, keepdims=True), 1)
        choices = [Columns(costs.dimensions, 0.0, float(passing[-1, 0]), 0.0)]
        for band, kept in enumerate(codes.band_edges(costs.dimensions)[1:-1].tolist() if costs.has_kernel else ()):
            for at in np.flatnonzero(missed[band] <= _MISSES_TO_COLUMNS * (1 - recall))[:1]:
                choices.append(Columns(kept, float(_MARGINS[at]), float(passing[band, at]), float(missed[band, at])))
        return min(choices, key=lambda own: costs.scan(1.0, own.kept, 0) + costs.rescore(own.passing))


def _counted(gaps: Array, tails: Array) -> Array:
    return np.bincount(np.searchsorted(_MARGINS, gaps / np.maximum(tails, 1e-100)), minlength=len(_MARGINS) + 1)
