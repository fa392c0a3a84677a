"""Tuning the router's rule. Where its cells are the nodes' tables too, that is all the tuning that they need."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.topk import NO_SCORE
from alsh_spark.core.methods.cells.columns import Needs
from alsh_spark.core.methods.cells.options import cells_of_answers, early_thresholds
from alsh_spark.core.methods.cells.sweep import RANK_WEIGHTS, Located, Sweep, sweeps
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.routing.router import BY_LENGTH, Router
from alsh_spark.core.search.node import Node
from alsh_spark.core.tuning.nodes import Nodes
from alsh_spark.core.tuning.survey import Brief


@dataclass(frozen=True)
class Whereabouts:
    """Where the sample's answers lie among the cells of all nodes."""

    cells: Matrix
    """(users, k, 2) each answer's first and second cell by the router's numbers, with -1 for none."""
    is_duplicate: Matrix
    """(users, k) true for an answer that is in no cell, and that the router cannot miss."""
    early: Array
    """(users,) the k-th score after the first few cells."""
    needs: Needs | None
    first_count: int
    """How many cells those are, on the node where they are fewest."""

    @classmethod
    def of(cls, nodes: Nodes, router: Router, brief: Brief) -> "Whereabouts":
        """Ask each node which answers it holds, and in which cells."""
        first_nodes = router.first(brief.users.bare.vectors)
        return nodes.fold(partial(_on_node, router.starts, router.are_tables, first_nodes, brief), _merged)

    def sweeps(self, router: Router, brief: Brief) -> list[Sweep]:
        """Try the rule for the users whose lists will rest on it. Other users need no step."""
        answers = brief.answers
        rows = np.flatnonzero(answers.is_hashed)
        vectors = brief.users.bare.vectors[rows]
        early = self.early[rows] if router.are_tables else None
        users = Located(vectors, self.cells[rows], router.first(vectors), answers.reached[rows], early)
        weights = (0.0,) if router.split_by == BY_LENGTH else RANK_WEIGHTS
        found = []
        for sweep in sweeps(router.balls, router.starts, router.user_map, users, self.first_count, weights):
            needed = np.zeros(answers.best.scores.shape, np.int16)
            needed[rows] = sweep.needed * (np.isfinite(answers.best.scores) & ~self.is_duplicate)[rows]
            found.append(replace(sweep, needed=needed))
        return found


def _on_node(starts: Array, are_tables: bool, first_nodes: Array, brief: Brief, node: Node) -> Whereabouts:
    best = brief.answers.best
    numbers = node.numbers_of(best.ids).reshape(best.scores.shape)
    is_here = numbers >= 0
    start, end = starts[node.number : node.number + 2]
    cells = np.full((*numbers.shape, 2), -1, np.int32)
    is_duplicate = np.zeros(numbers.shape, bool)
    result = Whereabouts(cells, is_duplicate, np.full(len(numbers), NO_SCORE), None, starts[-1])
    if end - start == 1 and not are_tables:
        cells[is_here, 0] = start
        return result

    is_duplicate[:] = np.isin(numbers, node.catalogue.duplicates.values)
    if not isinstance(node.tables, ItemCells):
        return result
    own = cells_of_answers(node.tables, numbers, is_here)
    cells[own >= 0] = start + own[own >= 0]
    if not are_tables:
        return result
    is_first = first_nodes == node.number
    early = early_thresholds(node.tables, brief.trial(node, is_first, is_first))
    needs = Needs.of(node.tables, brief.trial(node, np.asarray(is_here.any(axis=1)), is_first))
    first_count = node.tables.first_count(brief.settings.k)
    return Whereabouts(cells, is_duplicate, np.where(is_first, early, NO_SCORE), needs, first_count)


def _merged(one: Whereabouts, other: Whereabouts) -> Whereabouts:
    needs = one.needs + other.needs if one.needs and other.needs else one.needs or other.needs
    first_count = min(one.first_count, other.first_count)
    return Whereabouts(
        np.maximum(one.cells, other.cells),
        one.is_duplicate | other.is_duplicate,
        np.maximum(one.early, other.early),
        needs,
        first_count,
    )
