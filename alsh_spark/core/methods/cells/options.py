"""Offering item cells to tuning, with one option for each weight of the rank."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.core.methods.cells.columns import Columns, Needs
from alsh_spark.core.methods.cells.sweep import Located, Sweep, sweeps
from alsh_spark.core.methods.cells.tables import FIRST_CELLS_ONLY, ItemCells
from alsh_spark.core.methods.trial import Option, Trial
from alsh_spark.core.search.costs import Costs
from alsh_spark.core.search.find import find_top_k
from alsh_spark.core.search.node import Node

CellsOf = Callable[[Node], ItemCells]
"""Returns a node's cells, which it may have to fit first."""


def options(trial: Trial, cells_of: CellsOf) -> dict[str, Option]:
    """Return the options of a node that chooses among its own cells."""
    cells = cells_of(trial.node)
    items = len(trial.catalogue.by_norm)
    if trial.settings.is_exact:
        cost = np.array([_exact_cost(items, len(cells.means), trial.settings, trial.costs)])
        build = partial(_build, cells_of, None, None, items)
        return {ItemCells.name: Option(np.array([np.inf]), np.zeros_like(trial.answers), cost, build, True)}
    early = early_thresholds(cells, trial)[trial.rows]
    answer_cells = cells_of_answers(cells, trial.answers, trial.is_answer)
    users = Located(trial.queries.vectors[trial.rows], answer_cells, np.zeros(len(early), int), early, early)
    swept = sweeps(
        cells.balls(), np.array([0, len(cells.means)]), cells.user_map, users, cells.first_count(trial.settings.k)
    )
    columns = Needs.of(cells, trial).cheapest(trial.settings.recall, trial.costs)
    return swept_options(swept, columns, cells_of, items, trial.settings, trial.costs)


def swept_options(
    swept: list[Sweep], columns: Columns, cells_of: CellsOf, items: int, settings: Settings, costs: Costs
) -> dict[str, Option]:
    """Return an option for each sweep of a catalogue of this many `items`."""
    found = {}
    for sweep in swept:
        cells = sweep.cells[-1]
        prices = np.asarray(costs.scan(sweep.items, columns.kept, cells))
        prices += costs.probes(sweep.cells, bool(sweep.rank_weight) * cells) + costs.pairs(costs.dimensions)
        prices += costs.rescore(columns.passing * sweep.items + 5 * settings.k)
        prices[-1] = _exact_cost(items, cells, settings, costs)
        build = partial(_build, cells_of, replace(sweep, needed=sweep.needed[:0]), columns, items)
        found[option_name(sweep)] = Option(sweep.efforts, sweep.needed, prices, build, True, columns.loss)
    return found


def option_name(sweep: Sweep) -> str:
    """Return the name under which a sweep is offered."""
    return f"{ItemCells.name}, rank weight {sweep.rank_weight}"


def early_thresholds(cells: ItemCells, trial: Trial) -> Array:
    """Return the k-th score that each user of the sample has after its first few cells."""
    first_only = replace(cells.exact(), is_exact=False, z=FIRST_CELLS_ONLY, signal_limits=np.zeros(0))
    return find_top_k(trial.catalogue, trial.queries, trial.settings.k, first_only).hashed_thresholds


def cells_of_answers(cells: ItemCells, answers: Matrix, is_answer: Matrix) -> Matrix:
    """Return the (users, k, 2) first and second cell of each answer, with -1 where it has none on this node."""
    buckets = cells.buckets
    entries = buckets.members.row_numbers()
    by_item = np.full((len(cells.codes.cell_of), 2), -1, np.int32)
    by_item[buckets.members.values, buckets.tables[entries]] = buckets.codes[entries]
    return np.where(is_answer[..., None], by_item[answers], -1)


def _exact_cost(items: int, cells: float, settings: Settings, costs: Costs) -> float:
    scan = costs.scan(items, costs.dimensions, cells) + costs.probes(cells, 0)
    return float(scan + costs.rescore(items / 500 + 10 * settings.k) + costs.pairs(costs.dimensions))


def _build(
    cells_of: CellsOf, sweep: Sweep | None, columns: Columns | None, items: int, node: Node, z: float
) -> ItemCells:
    cells = replace(cells_of(node), signal_limits=np.zeros(0), rescued=np.zeros(0, np.int32))
    rule = sweep and sweep.rule(z)
    if sweep is None or rule is None or columns is None:
        return cells.exact()
    chosen = replace(cells, **vars(rule), widening=sweep.widening(z, items))
    return replace(chosen, kept_columns=columns.kept, margin=columns.margin, is_exact=False)
