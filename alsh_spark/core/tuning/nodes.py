"""What tuning needs of a catalogue's nodes and of a sample of users, wherever those are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.routing.router import Router
from alsh_spark.core.search.node import Node, Step

Result = TypeVar("Result")
Self = TypeVar("Self", bound="Nodes")


@dataclass(frozen=True)
class Users:
    """A sample of users. It is sent to every node."""

    bare: Queries
    """What is the same on every node: vectors, histories and thresholds."""
    on: Callable[[Node], Queries]
    """Returns them with their rules in one node's numbers."""

    @classmethod
    def of(cls, queries: Queries) -> "Users":
        """Return users whose rules are in the numbers of the only node."""
        return cls(queries, lambda _: queries)

    def __len__(self) -> int:
        return len(self.bare)


class Nodes(ABC):
    """The nodes of one catalogue. They never change: each step returns new ones."""

    count: int
    router: Router | None
    """Picks the nodes that each user visits. None if every user visits every node."""

    @abstractmethod
    def fold(self, work: Callable[[Node], Result], merge: Callable[[Result, Result], Result]) -> Result:
        """Run `work` on each node now, and merge the results in node order. The caller gets only the last merge."""

    @abstractmethod
    def map(self: Self, step: Step) -> Self:
        """Return the nodes after a step, which may be repeated each time that a node is used."""

    def stored(self: Self) -> Self:
        """Return nodes for which the steps so far need not be repeated."""
        return self

    def with_router(self: Self, router: Router | None) -> Self:
        """Return the same nodes under another router."""
        return replace(self, router=router)  # type: ignore[type-var]

    def collect(self, work: Callable[[Node], Result]) -> list[Result]:
        """Return a small result of each node, in node order."""
        return self.fold(lambda node: [work(node)], add)

    def first_nodes(self, vectors: Matrix) -> Array | None:
        """Return the node that each user visits first, or None if all visit all nodes at once."""
        return None if self.router is None else self.router.first(vectors)


@dataclass(frozen=True)
class HeldNodes(Nodes):
    """Nodes that this process holds."""

    held: tuple[Node, ...]
    router: Router | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.held)

    def fold(self, work: Callable[[Node], Result], merge: Callable[[Result, Result], Result]) -> Result:
        return reduce(merge, map(work, self.held))

    def map(self, step: Step) -> "HeldNodes":
        return replace(self, held=tuple(map(step, self.held)))


def starts_at(first_nodes: Array | None, node: Node, users: int) -> Array:
    """Return which of some users start at this node."""
    return np.ones(users, bool) if first_nodes is None else first_nodes == node.number
