"""The paper's analysis. `s0` is always a share of U, as in its figures: 0.9 means S0 = 0.9 U."""

import math
from typing import Any, NamedTuple

import numpy as np

from alsh_spark.core.data.arrays import Array
from alsh_spark.errors import SettingsError

_erf = np.vectorize(math.erf, otypes=[float])


class Optimum(NamedTuple):
    """rho*, and the parameters that reach it."""

    rho: float
    m: int
    U: float
    r: float


def collision_probability(distance: Any, r: Any = 2.5) -> Any:
    """F_r(d): the chance that two points at this distance get the same hash. Arrays broadcast."""
    ratio = r / np.maximum(np.asarray(distance, float), 1e-100)
    return (_erf(ratio / math.sqrt(2)) + math.sqrt(2 / math.pi) / ratio * np.expm1(-(ratio**2) / 2))[()]


def collision_bounds(s0: float, c: float, m: int = 3, U: float = 0.83, r: float = 2.5) -> tuple[float, float]:
    """p1, the least chance of a collision at a score of S0, and p2, the most at a score of c S0."""
    _require(0 < s0 <= 1, f"s0 is a share of U, so it must be above 0 and at most 1, not {s0}.")
    _require(0 < c < 1, f"c must be between 0 and 1, not {c}.")
    _require(m >= 1 and 0 < U < 1 and r > 0, f"m >= 1, 0 < U < 1 and r > 0 must hold, not {m}, {U} and {r}.")
    p1, p2 = _bounds(s0, c, m, U, r)
    return float(p1), float(p2)


def rho(s0: float, c: float, m: int = 3, U: float = 0.83, r: float = 2.5) -> float:
    """log p1 / log p2: a query takes time n^rho log n. At 1 or above nothing is guaranteed."""
    p1, p2 = collision_bounds(s0, c, m, U, r)
    return math.log(p1) / math.log(p2)


def optimal_rho(s0: float, c: float) -> Optimum:
    """rho*: the least rho with U^(2^(m+1)) / (2 S0) < 1 - c, by a grid search that is then refined."""
    collision_bounds(s0, c)
    found = []
    for m in range(1, 9):
        best = _best(s0, c, m, np.arange(0.02, 1, 0.02), np.arange(0.1, 6.01, 0.1))
        norms = np.clip(best.U + np.linspace(-0.02, 0.02, 21), 0.001, 0.999)
        found.append(_best(s0, c, m, norms, np.maximum(best.r + np.linspace(-0.2, 0.2, 41), 0.01)))
    return min(found)


def table_sizes(
    items: int, s0: float, c: float, failure: float = 0.1, m: int = 3, U: float = 0.83, r: float = 2.5
) -> tuple[int, int]:
    """K and L for a catalogue's size.

    With K hashes a table, at most one poor item is expected in a bucket. With L tables, an item
    that scores S0 is missed with a probability of at most `failure`.
    """
    _require(items >= 1, f"the catalogue needs at least one item, not {items}.")
    _require(0 < failure < 1, f"the failure probability must be between 0 and 1, not {failure}.")
    p1, p2 = collision_bounds(s0, c, m, U, r)
    hashes = max(1, math.ceil(math.log(items) / -math.log(p2)))
    return hashes, math.ceil(math.log(failure) / math.log1p(-max(p1**hashes, 1e-300)))


def _bounds(s0: float, c: float, m: int, U: Any, r: Any) -> tuple[Array, Array]:
    near = np.maximum(1 + m / 4 - 2 * s0 * U + U ** (2 ** (m + 1)), 0)
    far = np.maximum(1 + m / 4 - 2 * c * s0 * U, 0)
    return collision_probability(np.sqrt(near), r), collision_probability(np.sqrt(far), r)


def _best(s0: float, c: float, m: int, norms: Array, widths: Array) -> Optimum:
    U = norms[:, None]
    p1, p2 = _bounds(s0, c, m, U, widths)
    # With few powers and a large U the far distance would be imaginary: no item is that far.
    allowed = (U ** (2 ** (m + 1)) / (2 * s0 * U) < 1 - c) & (p2 < 1)
    rhos = np.where(allowed, np.log(p1) / np.log(np.where(allowed, p2, 0.5)), np.inf)
    row, column = np.unravel_index(rhos.argmin(), rhos.shape)
    return Optimum(float(rhos[row, column]), m, round(float(norms[row]), 3), round(float(widths[column]), 2))


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise SettingsError(message)
