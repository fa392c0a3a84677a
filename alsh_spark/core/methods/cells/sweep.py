"""Trying the stopping rule at every z at once, on a sample of users whose answers' cells are known.

Nothing is searched. Each cell has a least z at which a user scans it, and an answer needs the least of its cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, row_norms
from alsh_spark.core.data.threads import in_threads, slices_of
from alsh_spark.core.methods.cells.probes import Balls, Ranker, Rule

RANK_WEIGHTS = (0.0, 0.04, 0.09, 0.16, 0.28)

_STEPS = 320
_LARGEST_GAP = 2.0
_USERS_FOR_COSTS = 500
_CELLS_AT_ONCE = 2**19
# The ranking is deepened by this factor until the cells that it omits hold at most this share of the allowed misses.
_LEAST_DEPTH, _DEEPENING, _MISSES_TO_DEPTH = 16, 1.5, 0.35


@dataclass(frozen=True)
class Located:
    """Where some users start, and where their answers lie. Scores are those of the users' `vectors`."""

    vectors: Matrix
    """(users, d)."""
    cells: Matrix
    """(users, k, tables) the cells of each answer, with -1 for none."""
    first_nodes: Array
    """(users,)."""
    thresholds: Array
    """(users,) the k-th score on the first node. No cell is chosen under a higher one."""


@dataclass(frozen=True)
class Sweep:
    """What the rule finds and costs at rising values of z. The last step is the exact search."""

    name: str
    """The same on every node that is tuned in the same way."""
    rank_weight: float
    depth: int
    """How many cells a user ranks."""
    efforts: Array
    """(steps,) the values of z."""
    needed: Matrix
    """(users, k) the first step that finds each answer."""
    items: Array
    """(steps,) the codes that a user scans."""
    cells: Array
    """(steps,) the cells that it scans."""
    visits: Array
    """(steps,) the nodes that it visits."""

    def rule(self, z: float) -> Rule | None:
        """Return the rule at one of the efforts, or None for the exact search."""
        return None if z == np.inf else Rule(z, self.rank_weight, self.depth)


class _Ranked(NamedTuple):
    """What a sweep needs of the users' rankings to some depth, which would be too large to keep whole."""

    answer_places: Matrix
    """(users, k, tables) the places of the answers' cells, or the depth."""
    answer_gaps: Matrix
    cells: Matrix
    """(some users, depth) the rankings of the first users, from which come the costs."""
    gaps: Matrix


def sweeps(
    balls: Balls,
    starts: Array,
    ranker: Ranker,
    users: Located,
    recall: float,
    weights: tuple[float, ...] = RANK_WEIGHTS,
) -> list[Sweep]:
    """Return a sweep for each of the rank's `weights`, at a depth that is enough on average and at a far greater one.

    `starts` has the first of each node's `balls`, and their end.
    """
    is_sought = (users.cells >= 0).any(axis=2)
    # Recall is a mean over users, so an answer counts for more where a user has few, as under `min_score`.
    worths = is_sought / np.maximum(1, is_sought.sum(axis=1, keepdims=True))
    allowed = _MISSES_TO_DEPTH * (1 - recall) * worths.sum()
    depth = _LEAST_DEPTH
    while True:
        ranked = _ranked(ranker, users, balls, depth)
        lost = worths[(ranked.answer_places >= depth).all(axis=2)].sum()
        if depth >= len(balls) or lost <= allowed:
            break
        depth = round(depth * _DEEPENING ** (2 if lost > 8 * allowed else 1))
    found = _swept("shallow", balls, starts, users, ranked, weights)
    if depth < len(balls):
        found += _swept("deep", balls, starts, users, _ranked(ranker, users, balls, 3 * depth), weights)
    return found


def answer_places(ranker: Ranker, users: Located, balls: Balls, depth: int) -> Matrix:
    """Return the (users, k, tables) places of the answers' cells in their users' rankings, or else the `depth`."""
    return _ranked(ranker, users, balls, depth).answer_places


def _swept(
    name: str, balls: Balls, starts: Array, users: Located, ranked: _Ranked, weights: tuple[float, ...]
) -> list[Sweep]:
    places, answer_gaps, cells, gaps = ranked
    depth, count = cells.shape[1], max(1, len(cells))
    nodes = (
        np.repeat(np.arange(len(starts) - 1), np.diff(starts))[cells]
        + (len(starts) - 1) * np.arange(len(cells))[:, None]
    )
    certain_visits = _certain_visits(balls, starts, users)
    found = []
    for weight in weights:
        grid = np.linspace(0, _LARGEST_GAP + weight * np.log(len(balls)), _STEPS)
        steps = _steps(gaps, np.arange(depth), weight, grid).ravel()
        by_node = np.full((len(cells), len(starts) - 1), _STEPS, np.int16)
        np.minimum.at(by_node.ravel(), nodes.ravel(), steps)
        by_node[np.arange(len(cells)), users.first_nodes[: len(cells)]] = 0
        counted = ((steps, balls.sizes[cells].ravel()), (steps, None), (by_node.ravel(), None))
        totals = np.cumsum([np.bincount(own, sizes, _STEPS + 1) for own, sizes in counted], axis=1) / count
        totals[:, -1] = balls.sizes.sum(), len(balls), certain_visits
        needed = _steps(answer_gaps, places, weight, grid).min(axis=2) * (users.cells >= 0).any(axis=2)
        found.append(Sweep(f"{name}, rank weight {weight}", weight, depth, np.append(grid, np.inf), needed, *totals))
    return found


def _ranked(ranker: Ranker, users: Located, balls: Balls, depth: int) -> _Ranked:
    def of_some(part: slice) -> _Ranked:
        ranking = ranker.rank(users.vectors[part], depth)
        gaps, ranks = ranking.gaps(users.thresholds[part], balls.radii), ranking.cells.shape[1]
        # The extra last column is that of the cell -1.
        by_cell = np.full((len(gaps), len(balls) + 1), depth, np.int32)
        np.put_along_axis(by_cell, ranking.cells, np.arange(ranks), axis=1)
        rows = np.arange(len(gaps))[:, None, None]
        places = by_cell[rows, users.cells[part]]
        answer_gaps = np.where(places < ranks, gaps[rows, np.minimum(places, ranks - 1)], np.inf)
        for_costs = np.arange(len(gaps))[: max(0, min(_USERS_FOR_COSTS, _CELLS_AT_ONCE // ranks) - part.start)]
        return _Ranked(places, answer_gaps, ranking.cells[for_costs], gaps[for_costs])

    parts = slices_of(len(users.vectors), min(_USERS_FOR_COSTS, _CELLS_AT_ONCE // len(balls) + 1)) or [slice(0, 0)]
    return _Ranked(*map(np.concatenate, zip(*in_threads(of_some, parts), strict=True)))


def _certain_visits(balls: Balls, starts: Array, users: Located) -> float:
    """Return how many nodes a user visits under the bound that cannot miss."""
    firsts = starts[np.flatnonzero(np.diff(starts))]
    few = slice(min(_USERS_FOR_COSTS, _CELLS_AT_ONCE // len(balls) + 1))
    bounds = users.vectors[few] @ balls.means.T
    bounds += row_norms(users.vectors[few]).astype(np.float32)[:, None] * balls.spans
    visits = np.logical_or.reduceat(bounds >= users.thresholds[few, None], firsts, axis=1).sum(axis=1)
    return float(np.maximum(visits, 1).sum() / max(1, len(visits)))


def _steps(gaps: Matrix, places: Matrix, weight: float, grid: Array) -> Matrix:
    """Return the first step of an even grid of z at which each cell passes the rule, or the grid's length if none."""
    steps = gaps + weight * np.log1p(places)
    np.clip(steps, 0, len(grid) * grid[1], out=steps)
    steps /= grid[1]
    steps -= 1e-9
    return np.ceil(steps, out=steps).astype(np.int16)
