"""The interface of a plan, with the tuning and the audit that suit any plan in which every user visits every node."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.routing.router import Router
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.search.find import EVERYONE, is_exact_search
from alsh_spark.core.search.node import Fit, Node, Step
from alsh_spark.core.search.samples import search_sample
from alsh_spark.core.search.tables import Tables
from alsh_spark.core.tuning.audit import Comparison, finalists_for
from alsh_spark.core.tuning.choice import Choice, choose
from alsh_spark.core.tuning.guarding import with_guard
from alsh_spark.core.tuning.local_index import build_guarded
from alsh_spark.core.tuning.survey import Survey, survey
from alsh_spark.pipeline import Join, PartitionedUsers, transform
from alsh_spark.pipeline.explode import explode_items
from alsh_spark.pipeline.join import ListSpec
from alsh_spark.pipeline.reduce import Reduce
from alsh_spark.plans.sample import Sample
from alsh_spark.spark.arrow import Batches

Result = TypeVar("Result")
Self = TypeVar("Self", bound="Plan")
UserWork = Callable[[Node, Batches], Batches]

_SHOWN_ITEMS_PER_NODE = 50


@dataclass(frozen=True)
class Tuning:
    """What an index was tuned for, and how it is to be searched."""

    k: int
    with_exclusions: bool
    heavy_history: float
    """Users who have seen more items than this are searched exactly."""
    seconds_per_user: float
    """The cost model's estimate of the search's time on one core."""
    users: int = 0
    """The number of users that the cost of building was weighed against, or 0 if that is not known."""
    is_guarded: bool = False
    """Whether the tables have a guard where they need one. Those of saved index formats 1 and 2 have none."""

    def exact(self, k: int) -> "Tuning":
        """Return a tuning under which every user is searched exactly for `k` items, with the same tables."""
        return replace(self, k=k, heavy_history=EVERYONE)


@dataclass(frozen=True)
class AuditedNodes:
    """The outcome of searching for some users both as the job will and exactly."""

    comparisons: list[Comparison]
    tuned_values: dict[str, Any]
    """What tuning chose, for the report."""
    is_exact: bool
    """Whether the search is exact for every user, and not just for these."""
    some_items: Matrix
    """(n, width) vectors from all over the catalogue."""


class Plan(ABC):
    """The nodes of one catalogue, wherever they are kept. A plan never changes: each step returns a new one."""

    name: ClassVar[str]
    takes_packed_exclusions: ClassVar[bool] = False
    """Whether the plan can send all exclusions to each host. If not, they must be in the users' rows."""
    count: int
    """The number of nodes."""
    router: Router | None = None
    """Picks the nodes that each user visits. None if every user visits every node."""

    @abstractmethod
    def collect(self, work: Callable[[Node], Result]) -> list[Result]:
        """Run `work` on each node now, and return the results in node order."""

    @abstractmethod
    def map(self: Self, step: Step) -> Self:
        """Return the nodes after a step."""

    @abstractmethod
    def map_with_table(self: Self, rows: DataFrame, step: Callable[[Node, pa.Table], Node]) -> Self:
        """Return the nodes after a step that needs all of these rows on each node."""

    @abstractmethod
    def fit_and_store(self: Self, fit: Fit[Result]) -> tuple[Self, list[Result]]:
        """Run `fit` on each node, and return the nodes after the steps that it gives, with its other findings."""

    @abstractmethod
    def to_dataframe(self, work: Callable[[Node], Batches], schema: StructType) -> DataFrame:
        """Return the rows that `work` makes of each node."""

    @abstractmethod
    def with_users(self, users: PartitionedUsers, work: UserWork, schema: StructType) -> DataFrame:
        """Bring every user to every node, and return the rows that `work` makes there."""

    @abstractmethod
    def visit(self, users: PartitionedUsers, join: Join, spec: ListSpec) -> DataFrame:
        """Bring users to their nodes, run `join` there, and return each node's best items for each user."""

    @abstractmethod
    def gather(self, maxima: DataFrame, users: PartitionedUsers, reduce: Reduce, spec: ListSpec) -> DataFrame:
        """Bring each user's maxima together, and return the final lists that `reduce` makes of them."""

    def unrouted(self) -> "Plan":
        """Return the same nodes under a plan in which every user visits each."""
        return self

    def examine(self: Self, work: Callable[[Node], Result]) -> tuple[Self, list[Result]]:
        """Run `work` on each node, and return its results with nodes that are certain to hold the items it saw."""
        return self, self.collect(work)

    def tune(self, sample: Sample, users: int, settings: Settings) -> tuple["Plan", float]:
        """Explode the items into the cheapest tables that reach the recall target on the sample, and guard them.

        Every user visits every node, so all nodes get one kind of tables and one search effort.

        Returns:
            The nodes with their tables, and the estimated nanoseconds that the search takes for each of the `users`.
        """

        def survey_and_costs(node: Node) -> tuple[Survey, Costs]:
            return survey_node(node, sample, users, settings), Costs.of(node.space.width, settings.k, users)

        nodes, found = self.examine(survey_and_costs)
        surveys, costs = zip(*found, strict=True)
        choice = choose(surveys, transform.history_of(sample.tuning), settings, costs[0])
        nodes, _ = nodes.fit_and_store(
            lambda node: (exploding_step(node, surveys[node.number], choice, sample, settings), None)
        )
        return nodes, choice.nanoseconds_per_user

    def guarded(self, sample: Sample, settings: Settings) -> "Plan":
        """Return the nodes with a guard for tables that were saved without one."""

        def fit(node: Node) -> tuple[Step, None]:
            assert node.tables is not None
            tuning_users, fitting_users = (transform.queries(rows, node) for rows in (sample.tuning, sample.fitting))
            guard = guard_of(with_guard(node.catalogue, node.tables, tuning_users, fitting_users, settings))
            return lambda same: replace(same, tables=same.tables and replace(same.tables, **guard)), None

        return self.fit_and_store(fit)[0]

    def audit(self, users: pa.Table, tuned: Tuning) -> AuditedNodes:
        """Search for some user rows as the job will, and exactly too."""
        return self._compare(users, tuned, lambda _, queries: (queries, queries))

    def _compare(
        self, users: pa.Table, tuned: Tuning, adapt: Callable[[int, Queries], tuple[Queries, Queries]]
    ) -> AuditedNodes:
        """Audit with the queries that `adapt(node number, queries)` gives for the real and for the exact search."""

        def compare(node: Node) -> tuple[Comparison, dict[str, Any], bool, Matrix]:
            assert node.tables is not None
            real, exact = adapt(node.number, transform.queries(users, node))
            found = node.top_k(real, tuned.k, tuned.heavy_history)
            depth = finalists_for(tuned.k, node.space.quota)
            true = search_sample(node.catalogue, exact, depth, node.tables, EVERYONE)
            is_exact = is_exact_search(node.tables) or tuned.heavy_history == EVERYONE or real.candidates is not None
            tuned_values = {"layout": node.tables.name, **node.tables.tuned_values()}
            vectors = node.catalogue.vectors
            shown = min(len(vectors), _SHOWN_ITEMS_PER_NODE)
            some_items = vectors[np.random.default_rng(0).choice(len(vectors), shown, replace=False)]
            return Comparison.of(node, found, true), tuned_values, is_exact, some_items

        comparisons, values, are_exact, items = zip(*self.collect(compare), strict=True)
        return AuditedNodes(list(comparisons), values[0], all(are_exact), np.concatenate(items))


def survey_node(node: Node, sample: Sample, users: int, settings: Settings, thresholds: Array | None = None) -> Survey:
    """Try the method on one node that `users` users will visit. Scores below `thresholds` are of no use to them."""
    fitting = transform.user_vectors(sample.fitting, node.space)
    queries = transform.queries(sample.tuning, node)
    if thresholds is not None:
        queries = queries.above(thresholds)
    costs = Costs.of(node.space.width, settings.k, users)
    return survey(node.catalogue, fitting, queries, settings, node.number, users, costs)


def exploding_step(
    node: Node, found: Survey, choice: Choice, sample: Sample, settings: Settings, thresholds: Array | None = None
) -> Step:
    """Build and guard a node's tables, and return the step that gives them to the node.

    `thresholds` are those with which the sample's users will arrive at this node.
    """
    tuning_users, fitting_users = (transform.queries(rows, node) for rows in (sample.tuning, sample.fitting))
    if thresholds is not None:
        tuning_users = tuning_users.above(thresholds)
    tables = build_guarded(node.catalogue, found, choice, tuning_users, fitting_users, settings)
    return partial(
        explode_items, build=_Recipe(found.options[choice.name].build, choice.effort, guard_of(tables), tables)
    )


def guard_of(tables: Tables) -> dict[str, Any]:
    """Return the fields of some tables that their guard consists of."""
    return {"signal_limits": tables.signal_limits, "rescued": tables.rescued}


@dataclass(frozen=True)
class _Recipe:
    """Makes one node's tables. It is small enough to send between tasks, since it never pickles those it has made."""

    build: Callable[[Catalogue, float], Tables]
    effort: float
    guard: dict[str, Any]
    made: Tables | None = None

    def __call__(self, catalogue: Catalogue) -> Tables:
        return self.made or replace(self.build(catalogue, self.effort), **self.guard)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recipe, (self.build, self.effort, self.guard)
