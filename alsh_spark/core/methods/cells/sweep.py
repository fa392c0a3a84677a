"""Trying the stopping rule at every z at once, on a sample of users whose answers' cells are known.

Nothing is searched. Each cell has a least z at which a user scans it, and an answer needs the least of its cells.
"""

from dataclasses import dataclass

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, row_norms
from alsh_spark.core.methods.cells.probes import Balls, Rule, best_cells, products_in_parts
from alsh_spark.core.methods.cells.transforms import mapped

RANK_WEIGHTS = (0.0, 0.03, 0.06, 0.12, 0.25)

_STEPS = 250
_LARGEST_GAP = 1.25
_USERS_FOR_COSTS = 500
_SPARE_RANKS = 1.25
# A wide search scans this share of the items, and is of use if that is this many times what the usual one scans.
_WIDE_SHARE, _FAR_WIDER = 0.2, 4


@dataclass(frozen=True)
class Located:
    """Where some users start, and where their answers lie. Scores are those of the users' `vectors`."""

    vectors: Matrix
    """(users, d)."""
    cells: Matrix
    """(users, k, tables) the cells of each answer, with -1 for none."""
    first_nodes: Array
    """(users,)."""
    reached: Array
    """(users,) the k-th score on the first node, with which the cells of other nodes are chosen."""
    early: Array | None = None
    """(users,) the k-th score in the first few cells, with which the first node's other cells are chosen.

    It is None where the first node has tables of another kind, so that the rule costs no answer there.
    """


@dataclass(frozen=True)
class Sweep:
    """What the rule finds and costs at rising values of z. The last step is the exact search."""

    rank_weight: float
    efforts: Array
    """(steps,) the values of z."""
    needed: Matrix
    """(users, k) the first step that finds each answer."""
    deepest_ranks: Array
    """(steps,) the greatest rank at which an answer is found."""
    items: Array
    """(steps,) the items that a user scans."""
    cells: Array
    """(steps,) the cells that it scans."""
    visits: Array
    """(steps,) the nodes that it visits."""

    def rule(self, z: float) -> Rule | None:
        """Return the rule at one of the efforts, or None for the exact search."""
        if z == np.inf:
            return None
        deepest = _SPARE_RANKS * self.deepest_ranks[np.searchsorted(self.efforts, z)] + 8
        return Rule(z, self.rank_weight, int(deepest) if self.rank_weight else 0)

    def widening(self, z: float, items: int) -> float:
        """Return what to add to z for a far wider search that still skips most `items`, or 0 if there is none."""
        wide = max(0, int(np.searchsorted(self.items[:-1], _WIDE_SHARE * items)) - 1)
        is_far_wider = self.items[wide] >= _FAR_WIDER * self.items[np.searchsorted(self.efforts, z)]
        return max(0.0, float(self.efforts[wide] - z)) if is_far_wider else 0.0


def sweeps(
    balls: Balls,
    starts: Array,
    user_map: Matrix,
    users: Located,
    first_count: int,
    weights: tuple[float, ...] = RANK_WEIGHTS,
) -> list[Sweep]:
    """Return a sweep for each of the rank's `weights`.

    Args:
        balls: the cells of all nodes.
        starts: (nodes + 1,) the first cell of each node.
        user_map: the matrix of Q.
        users: the sample.
        first_count: how many cells a user scans on its first node whatever the rule says.
        weights: the weights to try.
    """
    grids = [np.linspace(0, _LARGEST_GAP + weight * np.log(len(balls)), _STEPS) for weight in weights]
    needed = np.empty((len(weights), *users.cells.shape[:2]), np.int16)
    deepest = np.zeros((len(weights), _STEPS + 1))
    totals = np.zeros((len(weights), 3, _STEPS + 1))
    costed = certain_visits = 0
    owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    node_starts = starts[np.flatnonzero(np.diff(starts))]
    for part, products in products_in_parts(users.vectors, balls.means):
        is_first = owners == users.first_nodes[part, None]
        gaps, ranks = _gaps_and_ranks(balls, user_map, users, part, products, is_first, first_count)
        cells = users.cells[part]
        rows = np.arange(len(cells))[:, None, None]
        answer_gaps, answer_ranks = np.where(cells >= 0, gaps[rows, cells], np.inf), ranks[rows, cells]
        is_costed = part.start < _USERS_FOR_COSTS
        for number, (weight, grid) in enumerate(zip(weights, grids, strict=True)):
            steps = _steps(answer_gaps, answer_ranks, weight, grid)
            needed[number, part] = steps.min(axis=2)
            best_ranks = np.take_along_axis(answer_ranks, steps.argmin(axis=2)[..., None], axis=2)
            np.maximum.at(deepest[number], needed[number, part].ravel(), best_ranks.ravel())
            if is_costed:
                steps = _steps(gaps, ranks, weight, grid)
                by_node = np.minimum.reduceat(np.where(is_first, 0, steps), node_starts, axis=1)
                counted = ((steps, np.tile(balls.sizes, len(steps))), (steps, None), (by_node, None))
                totals[number] += [np.bincount(own.ravel(), sizes, _STEPS + 1) for own, sizes in counted]
        if is_costed:
            costed += len(products)
            bounds = products + row_norms(users.vectors[part])[:, None] * balls.spans
            may_beat = is_first | (bounds >= users.reached[part, None])
            certain_visits += int(np.logical_or.reduceat(may_beat, node_starts, axis=1).sum())
    totals = totals.cumsum(axis=2) / max(1, costed)
    totals[:, 2, -1] = certain_visits / max(1, costed)
    return [
        Sweep(weight, np.append(grid, np.inf), own_needed, np.maximum.accumulate(own_deepest), *own_totals)
        for weight, grid, own_needed, own_deepest, own_totals in zip(
            weights, grids, needed, deepest, totals, strict=True
        )
    ]


def _gaps_and_ranks(
    balls: Balls, user_map: Matrix, users: Located, part: slice, products: Matrix, is_first: Matrix, first_count: int
) -> tuple[Matrix, Matrix]:
    """Return the (users, cells) gaps and ranks. The first node ranks only its own cells, and the router ranks all."""
    order = best_cells(products, len(balls))
    in_order = np.take_along_axis(is_first, order, axis=1)
    ranks = np.empty(products.shape, np.float32)
    np.put_along_axis(ranks, order, np.where(in_order, in_order.cumsum(axis=1), np.arange(1, len(balls) + 1)), axis=1)
    early = users.reached if users.early is None else users.early
    gaps = np.where(is_first, early[part, None], users.reached[part, None]).astype(np.float64) - products
    gaps /= np.maximum(row_norms(mapped(users.vectors[part], user_map))[:, None] * balls.radii, 1e-100)
    gaps[is_first & (ranks <= (np.inf if users.early is None else first_count))] = -np.inf
    return gaps, ranks


def _steps(gaps: Matrix, ranks: Matrix, weight: float, grid: Array) -> Matrix:
    """Return the first step of an even grid of z at which each cell passes the rule, or the grid's length if none."""
    return np.ceil(np.clip((gaps + weight * np.log(ranks)) / grid[1], 0, len(grid))).astype(np.int16)
