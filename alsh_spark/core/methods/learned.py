"""`learned` and `exact`: hashes fitted to the data, of which tuning takes the cheapest."""

from alsh_spark.core.arrays import unit_rows
from alsh_spark.core.methods import cells, norm_order, user_lists
from alsh_spark.core.methods.base import Candidate, Trial


def exact_candidates(trial: Trial) -> dict[str, Candidate]:
    """The layouts that cannot miss at z = 1."""
    found = {norm_order.NormOrder.name: norm_order.candidate(trial)}
    fitting = unit_rows(trial.fitting)
    fitting = fitting[fitting.any(axis=1)]
    if len(fitting) and len(trial.directions):
        found[user_lists.UserLists.name] = user_lists.candidate(trial, fitting)
    return found


def candidates(trial: Trial) -> dict[str, Candidate]:
    """Those layouts, and item cells where the others are so slow that fitting cells could pay."""
    found = exact_candidates(trial)
    if trial.settings.z is None and len(trial.directions) and cells.cell_count(trial.catalogue) >= 16:
        per_user = min(candidate.costs[candidate.step_for(trial.settings.recall)] for candidate in found.values())
        is_slow = per_user > trial.costs.pairs(16 * cells.cell_count(trial.catalogue) + 4096)
        if is_slow and per_user * trial.users > 5 * trial.costs.pairs(cells.pairs_to_build(trial.catalogue)):
            found[cells.ItemCells.name] = cells.candidate(trial)
    return found
