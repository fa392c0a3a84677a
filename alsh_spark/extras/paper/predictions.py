"""What the theory predicts: the numbers behind the paper's first four figures, and the same for real vectors."""

from typing import Any

import numpy as np

from alsh_spark.core.data.arrays import Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import scores_of
from alsh_spark.core.search.find import find_top_k
from alsh_spark.extras.paper import theory

_THRESHOLDS = (0.9, 0.8, 0.7, 0.6, 0.5)


def rho_curves() -> list[dict[str, Any]]:
    """Return rho* with its m, U and r, and rho at the recommended values, for five thresholds and a grid of c."""
    rows = []
    for s0 in _THRESHOLDS:
        for c in (step / 20 for step in range(1, 20)):
            best = theory.optimal_rho(s0, c)
            values = {"rho_star": round(best.rho, 4), "m": best.m, "U": best.U, "r": best.r}
            rows.append({"s0": s0, "c": c, **values, "rho": round(theory.rho(s0, c), 4)})
    return rows


def collision_curves() -> list[dict[str, Any]]:
    """Return the collision probability F_r(d) on a grid of distances, for three bucket widths."""
    return [
        {"r": r, "d": step / 20, "probability": round(float(theory.collision_probability(step / 20, r)), 4)}
        for r in (1.5, 2.5, 4.0)
        for step in range(61)
    ]


def measured_s0(catalogue: Catalogue, directions: Matrix, k: int) -> dict[str, float]:
    """Return quantiles of the users' best and k-th best scores, as shares of |q| times the longest item's length."""
    scores = scores_of(find_top_k(catalogue, Queries.of(directions), k).best.keys)
    shares = scores / max(float(catalogue.norms.max()), 1e-37)
    values = [np.median(shares[:, 0]), *np.quantile(shares[:, -1], [0.1, 0.5, 0.9])]
    names = ("best_median", "kth_lowest_tenth", "kth_median", "kth_highest_tenth")
    return {name: round(min(1.0, float(value)), 4) for name, value in zip(names, values, strict=True)}


def prediction(
    s0: float, c: float, items: int | None, failure: float, m: int = 3, U: float = 0.83, r: float = 2.5
) -> dict[str, Any]:
    """Return rho at the given parameters, rho* with its own, and K and L if the number of `items` is known."""
    p1, p2 = theory.collision_bounds(s0, c, m, U, r)
    best = theory.optimal_rho(s0, c)
    found = {"s0": s0, "c": c, "at": {"m": m, "U": U, "r": r}, "p1": p1, "p2": p2, "rho": theory.rho(s0, c, m, U, r)}
    found |= {"rho_star": best.rho, "m": best.m, "U": best.U, "r": best.r}
    if items is not None:
        hashes, tables = theory.table_sizes(items, s0, c, failure, m, U, r)
        found |= {"items": items, "failure": failure, "K": hashes, "L": tables}
    return found
