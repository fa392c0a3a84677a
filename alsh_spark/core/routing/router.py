"""Which nodes a user visits: the one with its best cell first, and then those that hold its other cells.

The router is just the cells of all nodes, with the rule that chooses among them. Under a split by length, a node is one
ball around the origin. A user whom its first node has searched exactly goes wherever the certain bound allows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix, Ragged, offsets_of, row_norms, run_offsets, split_by
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import NO_SCORE
from alsh_spark.core.methods.cells.centres import Centres
from alsh_spark.core.methods.cells.codes import rounding
from alsh_spark.core.methods.cells.model import CellModel
from alsh_spark.core.methods.cells.probes import Balls, Probes, Rule, in_batches, products_in_parts
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.cells.transforms import IDENTITY, mapped
from alsh_spark.core.search.find import Found
from alsh_spark.core.search.node import Node

BY_LENGTH = "length"
BY_DIRECTION = "direction"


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

    def first(self, vectors: Matrix) -> Array:
        """Return each user's first node. Under a split by length it is the one with the longest items."""
        return self.first_finder()(vectors)

    def first_finder(self) -> Callable[[Matrix], Array]:
        """Return `first` as a function that has done its preparing, for many calls."""
        if self.split_by == BY_LENGTH:
            return lambda vectors: np.full(len(vectors), self.longest_node)
        means = Centres.of(self.balls.means)
        return lambda vectors: self._nodes_of(means.best(vectors))

    def home_finder(self) -> Callable[[Matrix], Array]:
        """Return a function that gives new items their nodes: that of the nearest cell, or that of their length."""
        if self.split_by == BY_LENGTH:
            radii = self.balls.radii
            return lambda vectors: self._nodes_of(np.maximum(0, (row_norms(vectors)[:, None] <= radii).sum(axis=1) - 1))
        # A ball of duplicates is no cell.
        cells = np.flatnonzero(self.balls.sizes) if self.balls.sizes.any() else np.arange(len(self.balls))
        model = CellModel.around(self.balls.means[cells], (self.user_map, self.item_map))
        return lambda vectors: self._nodes_of(cells[model.assign(vectors)[:, 0]])

    def later(self, queries: Queries, first: Array) -> Iterator[Visit]:
        """Yield the visits of users who come from their `first` nodes, as `after_first` gives them.

        A node may be yielded several times, with other users each time.
        """
        for probes in in_batches(self._probes(queries)):
            nodes = self._nodes_of(probes.cells)
            order = np.argsort(nodes.astype(np.int16), kind="stable")
            order = order[nodes[order] != first[probes.users[order]]]
            for node, own in split_by(order, nodes[order]):
                edges = run_offsets(probes.users[own])
                rows = probes.users[own[edges[:-1]]]
                # A ball of duplicates has no members to scan.
                is_cell = (
                    self.are_tables & (self.balls.sizes[probes.cells[own]] > 0) & np.isfinite(probes.products[own])
                )
                cells = (probes.cells[own[is_cell]] - self.starts[node]).astype(np.int32)
                yield Visit(node, rows, Ragged(offsets_of(is_cell)[edges], cells))

    def _probes(self, queries: Queries) -> Iterator[Probes]:
        """Yield the cells that the rule picks. A node that the certain bound picks is one probe of product inf."""
        assert queries.is_exact is not None
        thresholds = queries.least_scores()
        firsts = self.starts[np.flatnonzero(np.diff(self.starts))].astype(np.int32)
        apart = np.flatnonzero(self.balls.sizes == 0)
        for part, products in products_in_parts(queries.vectors, self.balls.means):
            is_certain = queries.is_exact[part] | (self.rule is None)
            if self.rule is not None:
                reaches = row_norms(mapped(queries.vectors[part], self.user_map)).astype(np.float32)
                # A set of duplicates is found whenever it can matter, so its ball gets the certain bound for everyone.
                products[:, apart] += queries.lengths[part, None] * self.balls.spans[apart]
                likely = np.where(is_certain, np.inf, thresholds[part])
                yield self.rule.probes(products, reaches, self.balls.radii, likely, part.start)
            rows = part.start + np.flatnonzero(is_certain)
            bounds = products[is_certain] + queries.lengths[rows, None] * self.balls.spans
            users, nodes = np.logical_or.reduceat(bounds >= thresholds[rows, None], firsts, axis=1).nonzero()
            yield Probes(rows[users].astype(np.int32), firsts[nodes], np.full(len(nodes), np.inf, np.float32))

    def _nodes_of(self, cells: Array) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))[cells]


def after_first(found: Found, k: int) -> tuple[Array, Array]:
    """Return the k-th score that each user has reached on its first node, and whether it must be searched exactly.

    That holds for those whom this node has searched exactly, and for those whose lists still have room. A user whom
    this node has searched more widely gets a lower score, and so more cells on the other nodes too.
    """
    reached = found.best.thresholds if found.best.k == k else found.queries.least_scores()
    is_exact = ~found.could_miss | (reached == NO_SCORE)
    return reached - np.where(is_exact, np.float32(0), found.widened_by), is_exact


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
        return Balls.joined([node.tables.balls(), apart]) if isinstance(node.tables, ItemCells) else apart
    means = np.zeros_like(vectors[:1])
    if split_by == BY_DIRECTION and len(vectors):
        means[0] = vectors.mean(axis=0)
    radii = np.full(
        len(means), row_norms(vectors - means if means.any() else vectors).max(initial=0) + slack, np.float32
    )
    return Balls(means, radii, radii + slack, np.full(len(means), len(vectors)))
