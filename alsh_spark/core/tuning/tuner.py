"""Tuning, from start to end, for any plan: find the answers, survey the options, choose, build and guard."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import numpy as np
import pyarrow as pa

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.methods import learned
from alsh_spark.core.methods.cells.options import option_name, swept_options
from alsh_spark.core.methods.cells.sweep import Sweep
from alsh_spark.core.methods.cells.tables import ItemCells
from alsh_spark.core.methods.norm_order import NormOrder
from alsh_spark.core.methods.trial import Option
from alsh_spark.core.routing.router import Router
from alsh_spark.core.routing.split import MISSES_TO_ROUTING
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.search.node import Node, VectorSpace
from alsh_spark.core.tuning.answers import Answers
from alsh_spark.core.tuning.choice import Choice, Judge, choose
from alsh_spark.core.tuning.guarding import SomeNodes, crowds, guarded, serving_nobody
from alsh_spark.core.tuning.nodes import HeldNodes, Users, starts_at
from alsh_spark.core.tuning.rehearsal import visits_by_node
from alsh_spark.core.tuning.routing import Whereabouts
from alsh_spark.core.tuning.survey import Brief, Survey

STRICTER_SHARES = (1 / 3, 1 / 10)
"""Where a target does not do, tuning aims for these shares of the misses that it allows, in turn."""

# The certain bound is kept where it costs no more than this many times the visits.
_WORTH_CERTAINTY = 1.2


@dataclass(frozen=True)
class Tuner(Generic[SomeNodes]):
    """The nodes with a sample's exact answers, from which they can be tuned to any target."""

    nodes: SomeNodes
    brief: Brief
    crowd_sizes: Array
    """The last users of the sample stand for crowds of these sizes, and do not count towards the recall."""
    items: int
    whereabouts: Whereabouts | None

    @classmethod
    def of(
        cls,
        nodes: SomeNodes,
        users: Users,
        crowd_sizes: Array,
        fitting: Matrix,
        job_users: int,
        items: int,
        settings: Settings,
    ) -> "Tuner[SomeNodes]":
        """Find the answers of the `users`. `fitting` has the vectors of others, and `job_users` will ask."""
        if nodes.router is None and learned.takes_cells(settings):
            costs = Costs.of(fitting.shape[1], settings.k, job_users)
            nodes = nodes.map(partial(_cells_first, fitting, job_users, settings, costs))
        nodes = nodes.stored()
        brief = Brief(users, Answers.of(nodes, users, settings), fitting, job_users, settings)
        is_tuned = not settings.is_exact and settings.fixed_effort is None
        whereabouts = (
            Whereabouts.of(nodes, nodes.router, users.bare, brief.answers) if nodes.router and is_tuned else None
        )
        return cls(nodes, brief, crowd_sizes, items, whereabouts)

    def tuned(self, recall: float | None = None) -> tuple[SomeNodes, float]:
        """Return the nodes with the cheapest tables that reach a target, which by default is that of the settings.

        The second value is the estimated nanoseconds that the search takes for each user.
        """
        settings = self.brief.settings if recall is None else replace(self.brief.settings, recall=recall)
        brief, router = replace(self.brief, settings=settings), self.nodes.router
        if router is not None and router.are_tables:
            nodes, choice = self._with_the_models_cells(router, brief)
        else:
            nodes, choice = self._with_own_tables(brief)
        if settings.fixed_effort is not None or choice.is_exact:
            return nodes, choice.nanoseconds_per_user
        if not choice.is_vouched:
            return serving_nobody(nodes), choice.nanoseconds_per_user
        is_near = None
        if self.whereabouts is not None and nodes.router is not None and nodes.router.wide_depth:
            is_near = self.whereabouts.within_a_wide_step(nodes.router)
        nodes = guarded(nodes, brief.users, self.crowd_sizes, brief.answers, settings, is_near)
        return nodes, choice.nanoseconds_per_user

    def _with_the_models_cells(self, router: Router, brief: Brief) -> tuple[SomeNodes, Choice]:
        """Choose one rule for the router and for the cells on every node. Nothing has to be built."""
        settings, costs = brief.settings, brief.costs()
        if self.whereabouts is None or not router.balls.sizes.any():
            exact = Choice(ItemCells.name, np.inf, float(costs.byte_scan(self.items, 0)), True, True)
            return self.nodes.with_router(replace(router, rule=None)).map(_with_exact_tables), exact
        swept = {option_name(sweep): sweep for sweep in self.whereabouts.sweeps(router, settings.recall)}
        margin = self.whereabouts.margin(router, settings.recall)
        options = swept_options(list(swept.values()), margin, _own_cells, self.items, settings, costs)
        for name, option in options.items():
            option.costs += costs.messages(swept[name].visits - 1)
            option.doubt = option.doubt and option.doubt + float(costs.messages(swept[name].visits[-1] - 1))
        at_risk = brief.answers.is_hashed[:, None] & np.isfinite(brief.answers.best.scores)
        choice = choose(options, self._judge(at_risk), settings.recall, costs, brief.job_users, self.items)
        nodes = self.nodes.with_router(replace(router, rule=swept[choice.name].rule(choice.effort)))
        return nodes.map(partial(_built, replace(options[choice.name], needed=np.zeros(0)), choice.effort)), choice

    def _with_own_tables(self, brief: Brief) -> tuple[SomeNodes, Choice]:
        """Tune the router, if there is one, with a share of the misses. Then choose tables that all nodes offer."""
        nodes, users, answers, costs = self.nodes, brief.users, brief.answers, brief.costs()
        first_nodes = nodes.first_nodes(users.bare.vectors)
        is_hashed = answers.is_hashed[:, None] & np.isfinite(answers.best.scores)
        is_lost = np.zeros_like(is_hashed)
        visitors: dict[int, Array] = {}
        cost_of_certainty = 0.0
        if nodes.router is not None and first_nodes is not None:
            router = replace(nodes.router, rule=None)
            if self.whereabouts is not None:
                sweep, step = self._fewest_visits(self.whereabouts, router, is_hashed, brief.settings.recall)
                router = replace(router, rule=sweep.rule(sweep.efforts[step]))
                is_lost = sweep.needed > step
                more_visits = sweep.visits[-1] - sweep.visits[step]
                cost_of_certainty = float(
                    costs.messages(more_visits) + costs.pairs(more_visits * self.items / nodes.count)
                )
            nodes = nodes.with_router(router)
            visits = visits_by_node(
                router, users, answers.reached, ~answers.is_hashed, np.zeros(len(users), bool), first_nodes
            )
            visitors = {node: visit.rows for node, visit in visits.items()}

        survey = nodes.fold(partial(_survey, brief, first_nodes, visitors, nodes.count == 1), Survey.merged)
        if not survey.options:
            return nodes.map(_with_exact_tables).stored(), Choice(NormOrder.name, 1.0, 0.0, True, True)
        for option in survey.options.values():
            option.needed = np.where(is_lost, len(option.efforts) - option.ends_exact, option.needed)
            option.costs[-1] += option.ends_exact * cost_of_certainty
        judge = self._judge(survey.at_risk | is_lost)
        choice = choose(survey.options, judge, brief.settings.recall, costs, brief.job_users, self.items)
        option = replace(survey.options[choice.name], needed=np.zeros(0))
        return nodes.map(partial(_built, option, choice.effort)).stored(), choice

    def _fewest_visits(
        self, whereabouts: Whereabouts, router: Router, at_risk: Matrix, recall: float
    ) -> tuple[Sweep, int]:
        judge = self._judge(at_risk)
        target = 1 - MISSES_TO_ROUTING * (1 - recall)
        swept = whereabouts.sweeps(router, target)
        steps = [(sweep, judge.least_step(sweep.needed, len(sweep.efforts), target, True)[0]) for sweep in swept]
        sweep, step = min(steps, key=lambda both: both[0].visits[both[1]])
        return sweep, len(sweep.efforts) - 1 if sweep.visits[-1] <= _WORTH_CERTAINTY * sweep.visits[step] else step

    def _judge(self, at_risk: Matrix) -> Judge:
        counts = np.arange(len(at_risk)) < len(at_risk) - len(self.crowd_sizes)
        wanted = np.isfinite(self.brief.answers.best.scores).sum(axis=1)
        users = self.brief.users.bare
        low_scores = -self.brief.answers.reached / np.maximum(users.lengths, 1e-100, dtype=np.float64)
        return Judge(at_risk & counts[:, None], wanted, users.history, low_scores)


def tuned_node(items: Matrix, sample: Matrix, users: int, settings: Settings) -> Node:
    """Tune one node in this process, on the first fifth of the (n, d) `sample`. `users` is how many will ask."""
    cut = -(-len(sample) // 5)
    leaders, sizes = crowds(sample[cut:])
    tuning = Users.of(Queries.of(np.vstack([sample[:cut], sample[cut:][leaders]])))
    node = Node(0, VectorSpace(items.shape[1]), pa.array(np.arange(len(items))), Catalogue.of(items))
    return Tuner.of(HeldNodes((node,)), tuning, sizes, sample[cut:], users, len(items), settings).tuned()[0].held[0]


def _cells_first(fitting: Matrix, users: int, settings: Settings, costs: Costs, node: Node) -> Node:
    return learned.with_cells_first(replace(node, tables=None), fitting, users, settings, costs)


def _survey(
    brief: Brief, first_nodes: Array | None, visitors: dict[int, Array], is_only_node: bool, node: Node
) -> Survey:
    is_first = starts_at(first_nodes, node, len(brief.users))
    comes = is_first | np.isin(np.arange(len(is_first)), visitors.get(node.number, []))
    return Survey.of(brief.trial(node, comes, is_first), is_only_node)


def _built(option: Option, effort: float, node: Node) -> Node:
    return replace(node, tables=option.build(node, effort)) if len(node.catalogue.by_norm) else _with_exact_tables(node)


def _with_exact_tables(node: Node) -> Node:
    cells = node.tables.exact() if isinstance(node.tables, ItemCells) else None
    return replace(node, tables=cells or NormOrder.build(node.catalogue, 1.0))


def _own_cells(node: Node) -> ItemCells:
    assert isinstance(node.tables, ItemCells)
    return node.tables
