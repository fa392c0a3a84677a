"""Tuning the router's rule. Where its cells are the nodes' tables too, that is all the tuning that they need."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.methods.cells.model import MOST_CELLS_PER_ITEM
from alsh_spark.core.methods.cells.options import Margin
from alsh_spark.core.methods.cells.sweep import RANK_WEIGHTS, Located, Sweep, answer_places, sweeps
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.routing.router import BY_LENGTH, Router
from alsh_spark.core.search.node import Node
from alsh_spark.core.tuning.answers import Answers
from alsh_spark.core.tuning.nodes import Nodes
from alsh_spark.core.tuning.ranked import Ranked


@dataclass(frozen=True)
class Whereabouts:
    """Where the answers lie among the cells of all nodes, for those users of the sample whose lists rest on a hash."""

    users: Located
    leads: Matrix
    """(users, k) how far each answer lies above the next score."""
    is_hashed: Array
    """Which users of the whole sample these are."""

    @classmethod
    def of(cls, nodes: Nodes, router: Router, sample: Queries, answers: Answers) -> "Whereabouts":
        """Ask each node which answers it holds, and in which cells."""
        rows = answers.is_hashed
        cells_on = partial(_cells_on, router.starts, router.are_tables, answers.best)
        cells = nodes.fold(cells_on, lambda one, other: np.maximum(one, other))[rows]
        cells[np.isinf(answers.best.scores[rows])] = -1
        first_nodes = router.first(sample.vectors[rows])
        if not router.are_tables:
            # On the first node it is the tables that may miss an answer, and not the router.
            cells[np.searchsorted(router.starts, cells, side="right") - 1 == first_nodes[:, None, None]] = -1
        leads = np.ldexp(answers.best.scores, -sample.exponents[:, None]) - answers.thresholds[:, None]
        return cls(Located(sample.vectors[rows], cells, first_nodes, answers.reached[rows]), leads[rows], rows)

    def sweeps(self, router: Router, recall: float) -> list[Sweep]:
        """Try the rule. The other users of the sample need no step."""
        weights = (0.0,) if router.split_by == BY_LENGTH else RANK_WEIGHTS
        found = []
        for sweep in sweeps(router.balls, router.starts, router.ranker(), self.users, recall, weights):
            needed = np.zeros((len(self.is_hashed), sweep.needed.shape[1]), np.int16)
            needed[self.is_hashed] = sweep.needed
            found.append(replace(sweep, needed=needed))
        return found

    def within_a_wide_step(self, router: Router) -> Matrix:
        """Return which of the whole sample's (users, k) answers lie in the cells that a doubted user scans."""
        is_within = np.zeros((len(self.is_hashed), self.leads.shape[1]), bool)
        places = answer_places(router.ranker(), self.users, router.balls, router.wide_depth)
        is_within[self.is_hashed] = (places < router.wide_depth).any(axis=2)
        return is_within

    def margin(self, router: Router, recall: float) -> Margin:
        """Return the margin for the estimates on all nodes."""
        return Margin.of(self.users, self.leads, router.balls.radii, router.user_map, recall)


def _cells_on(starts: Array, are_tables: bool, best: Ranked, node: Node) -> Matrix:
    """Return the (users, k, tables) cells of the answers here, by the router's numbers. A duplicate is in none."""
    numbers = node.numbers_of(best.ids).reshape(best.scores.shape)
    start, end = starts[node.number : node.number + 2]
    cells = np.full((*numbers.shape, MOST_CELLS_PER_ITEM), -1, np.int32)
    if end - start == 1 and not are_tables:
        cells[numbers >= 0, 0] = start
    elif isinstance(node.tables, ItemCells):
        own = node.tables.codes.cells[numbers[numbers >= 0]]
        cells[numbers >= 0, : own.shape[1]] = np.where(own >= 0, start + own, -1)
    return cells
