"""Which nodes a user visits: the one with its best cell first, and then those that hold its other cells.

The router is just the cells of all nodes, with the rule that chooses among them. Under a split by length, a node is one
ball around the origin. A user whom its first node has searched exactly goes wherever the certain bound allows. One
whom the guard has doubted there goes to as many cells as two steps of widening would take.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of, row_norms, run_offsets, split_by
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import NO_SCORE
from alsh_spark.core.methods.cells.codes import rounding
from alsh_spark.core.methods.cells.model import CellModel
from alsh_spark.core.methods.cells.probes import WIDENING, Balls, Probes, Ranker, Rule, groups_of
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import IDENTITY
from alsh_spark.core.search.find import Found
from alsh_spark.core.search.guard import FAR_FROM_BUCKETS
from alsh_spark.core.search.node import Node

BY_LENGTH = "length"
BY_DIRECTION = "direction"

# The probes are held beside their ranking, so the users go in groups that are smaller by this factor.
_COPIES_OF_A_PROBE = 2


class Visit(NamedTuple):
    """Some users who go on to one node."""

    node: int
    rows: Array
    cells: Ragged
    """The cells that each is to scan there, by the node's own numbers. A user who is searched exactly has none."""


@dataclass(frozen=True)
class Router:
    """The cells of all nodes, and how far to trust them."""

    split_by: str
    balls: Balls
    starts: Array
    """(nodes + 1,) the first of each node's balls."""
    user_map: Matrix = field(default_factory=lambda: IDENTITY)
    """The model's matrix of Q, which the radii go with. `item_map` is that of P."""
    item_map: Matrix = field(default_factory=lambda: IDENTITY)
    are_tables: bool = False
    """Whether these cells are the nodes' tables too, so that a later node scans just the cells that are chosen here."""
    rule: Rule | None = None
    """Without a rule, every user gets the bound that cannot miss."""
    first_shares: tuple[float, ...] = ()
    """The share of the tuning users who visited each node in the first round."""
    later_shares: tuple[float, ...] = ()
    """The share who visited each node in the second."""

    @classmethod
    def of(cls, split_by: str, nodes: list[Balls]) -> "Router":
        """Return an untuned router, from each node's `balls_of`."""
        even = (1 / len(nodes),) * len(nodes)
        starts = offsets_of(np.array(list(map(len, nodes))))
        return cls(split_by, Balls.joined(nodes), starts, first_shares=even, later_shares=even)

    @property
    def longest_node(self) -> int:
        """Under a split by length, the first node that has any item."""
        return int(self._nodes_of(np.array(0)))

    def ranker(self) -> Ranker:
        """Return what puts the cells of all nodes in each user's order."""
        return Ranker(self.balls, (self.user_map, self.item_map))

    def first(self, vectors: Matrix) -> Array:
        """Return each user's first node. Under a split by length it is the one with the longest items."""
        return self.first_finder()(vectors)

    def first_finder(self) -> Callable[[Matrix], Array]:
        """Return `first` as a function that has done its preparing, for many calls."""
        if self.split_by == BY_LENGTH:
            return lambda vectors: np.full(len(vectors), self.longest_node)
        ranker = self.ranker()
        return lambda vectors: self._nodes_of(ranker.rank(vectors, 1).cells[:, 0])

    def home_finder(self) -> Callable[[Matrix], Array]:
        """Return a function that gives new items their nodes: that of the nearest cell, or that of their length."""
        if self.split_by == BY_LENGTH:
            radii = self.balls.radii
            return lambda vectors: self._nodes_of(np.maximum(0, (row_norms(vectors)[:, None] <= radii).sum(axis=1) - 1))
        # A ball of duplicates is no cell.
        cells = np.flatnonzero(self.balls.sizes) if self.balls.sizes.any() else np.arange(len(self.balls))
        model = CellModel.around(self.balls.means[cells], (self.user_map, self.item_map))
        return lambda vectors: self._nodes_of(cells[model.assign(vectors)[:, 0]])

    def after_first(self, node: Node, found: Found, k: int) -> tuple[Array, Array, Array]:
        """Return the k-th score that each user has reached on its first node, and who goes on exactly, and who widely.

        A user goes on exactly if this node has searched it so from the start, if its list still has room, or if no cell
        lies in its direction.
        """
        reached = found.best.thresholds if found.best.k == k else found.queries.least_scores()
        is_wide = found.was_doubted & bool(self.wide_depth)
        if found.signals is not None and node.tables is not None:
            is_wide &= (found.signals <= node.tables.signal_limits)[:, FAR_FROM_BUCKETS]
        is_exact = ((~found.could_miss | found.was_doubted) & ~is_wide) | (reached == NO_SCORE)
        return reached, is_exact, is_wide & ~is_exact

    def later(self, queries: Queries, first: Array, is_wide: Array) -> Iterator[Visit]:
        """Yield the visits of users who come from their `first` nodes, as `after_first` gives them.

        A node may be yielded several times, with other users each time.
        """
        for users, cells, are_scanned in self._probes(queries, is_wide):
            nodes = self._nodes_of(cells)
            order = np.argsort(nodes.astype(np.int16), kind="stable")
            order = order[nodes[order] != first[users[order]]]
            for node, own in split_by(order, nodes[order]):
                edges = run_offsets(users[own])
                # A ball of duplicates has no members to scan.
                is_cell = are_scanned & (self.balls.sizes[cells[own]] > 0)
                own_cells = (cells[own[is_cell]] - self.starts[node]).astype(np.int32)
                yield Visit(node, users[own[edges[:-1]]], Ragged(offsets_of(is_cell)[edges], own_cells))

    @property
    def wide_depth(self) -> int:
        """How many cells a doubted user scans, or 0 if it is searched exactly instead."""
        depth = WIDENING**2 * ((self.rule and self.rule.deepest_rank) or len(self.balls))
        return depth if self.are_tables and 2 * depth < len(self.balls) else 0

    def _probes(self, queries: Queries, is_wide: Array) -> Iterator[tuple[Array, Array, bool]]:
        """Yield some users' rows, their cells, and whether those are to be scanned or only stand for their nodes."""
        assert queries.is_exact is not None
        thresholds, balls, rule = queries.least_scores(), self.balls, self.rule
        is_certain = queries.is_exact | (rule is None)
        certain, firsts = np.flatnonzero(is_certain), self.starts[np.flatnonzero(np.diff(self.starts))]
        for group in groups_of(len(certain), len(balls)):
            may_beat = self._may_beat(queries, certain[group], slice(None))
            users, nodes = np.logical_or.reduceat(may_beat, firsts, axis=1).nonzero()
            yield certain[group][users], firsts[nodes], False
        if rule is None:
            return
        ranker, apart = self.ranker(), np.flatnonzero(balls.sizes == 0)
        for widely, depth in ((False, rule.deepest_rank or len(balls)), (True, self.wide_depth)):
            chosen = np.flatnonzero(~is_certain & (is_wide == widely))
            for rows in (chosen[group] for group in groups_of(len(chosen), _COPIES_OF_A_PROBE * (depth + len(apart)))):
                ranking = ranker.rank(queries.vectors[rows], depth)
                is_wanted = rule.wants(ranking, thresholds[rows], balls.radii) | widely
                # A set of duplicates is found whenever it can matter, so its ball gets the certain bound for everyone.
                is_wanted = np.hstack([is_wanted, self._may_beat(queries, rows, apart)])
                probes = Probes.where(is_wanted, np.hstack([ranking.cells, np.tile(apart, (len(rows), 1))]))
                yield rows[probes.users], probes.cells, self.are_tables

    def _may_beat(self, queries: Queries, rows: Array, cells: Array | slice) -> Matrix:
        bounds = queries.vectors[rows] @ self.balls.means[cells].T
        bounds += queries.lengths[rows, None] * self.balls.spans[cells]
        return bounds >= queries.least_scores()[rows, None]

    def _nodes_of(self, cells: Array) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))[cells]


def balls_of(node: Node, split_by: str, has_model: bool) -> Balls:
    """Return balls that hold all of a node's items: its cells if they come from the model, and otherwise just one.

    Each set of duplicates is in no cell, and so gets a ball of its own, of size 0.
    """
    catalogue = node.catalogue
    vectors = catalogue.vectors
    slack = np.float32(4 * rounding(vectors.shape[1]) * catalogue.norms.max(initial=0))
    if has_model:
        points = vectors[catalogue.duplicates.values[catalogue.duplicates.offsets[:-1]]]
        apart = Balls(
            points, np.zeros(len(points), np.float32), np.full(len(points), 2 * slack), np.zeros(len(points), int)
        )
        return Balls.joined([node.tables.codes.balls, apart]) if isinstance(node.tables, ItemCells) else apart
    means, distances = np.zeros_like(vectors[:1]), catalogue.norms
    if split_by == BY_DIRECTION and len(vectors):
        means[0] = vectors[:].mean(axis=0)
        distances = row_norms(vectors[:] - means)
    radii = np.full(len(means), distances.max(initial=0) + slack, np.float32)
    return Balls(means, radii, radii + slack, np.full(len(means), len(vectors)))
