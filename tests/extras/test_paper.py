"""The paper's formulas. The reference values were computed apart from this package."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alsh_spark import SettingsError, theory
from alsh_spark.config.settings import Settings
from alsh_spark.core.data.arrays import unit_rows
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.core.methods.lsh.l2 import L2Tables
from alsh_spark.core.methods.lsh.sign import SignTables
from alsh_spark.extras.paper import ranking
from tests.reference import factors

pytestmark = pytest.mark.usefixtures("eager_hashing")


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0, 0.99))
def test_key_equality(seed, m, norm):
    q, x = np.random.default_rng(seed).standard_normal((2, 1, 8))
    q, x = q / np.linalg.norm(q), x / np.linalg.norm(x) * norm
    distance = np.sum((theory.append_halves(q, m) - theory.append_norm_powers(x, m)) ** 2)
    assert distance == pytest.approx(1 + m / 4 - 2 * np.sum(q * x) + norm ** (2 ** (m + 1)))


def test_norm_powers_double_and_the_hash_rounds_down():
    assert theory.append_norm_powers(np.array([[0.5, 0]]), 3).tolist() == [[0.5, 0, 0.5**2, 0.5**4, 0.5**8]]
    assert theory.floor_hash(np.array([-0.1, 0.1, -2.6]), np.zeros(3), 2.5).tolist() == [-1, 0, -2]


def _one_range(layout, method):
    users, items = factors(6, 6)
    catalogue, directions = Catalogue.of(items), unit_rows(users)
    tables = layout.draw(catalogue, Settings(method=method, norm_ranges=1), 1000, 40, np.random.default_rng(0))
    observed = (tables.user_hashes(directions) == tables.item_hashes(catalogue, np.arange(6))).mean(axis=(1, 2))
    scaled = items[catalogue.by_norm] / catalogue.norms.max() * layout.default_max_norm
    return observed, np.sum(directions * scaled, axis=1), np.linalg.norm(scaled, axis=1)


def test_observed_collision_rates_match_the_formula():
    observed, products, norms = _one_range(L2Tables, "l2")
    expected = theory.collision_probability(np.sqrt(1 + 3 / 4 - 2 * products + norms**16), 2.5)
    assert observed == pytest.approx(expected, abs=0.008)


def test_sign_collisions_follow_the_angle():
    observed, products, norms = _one_range(SignTables, "sign")
    assert observed == pytest.approx(1 - np.arccos(products / np.sqrt(2 / 4 + norms**8)) / np.pi, abs=0.008)


def test_collision_probability():
    expected = [1, 0.8404, 0.6824, 0.5451, 0.4426]
    assert theory.collision_probability([0, 0.5, 1, 1.5, 2]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("s0", "c", "rho", "best"),
    [
        (0.9, 0.5, 0.5082, (0.4895, 2, 0.79, 1.72)),
        (0.9, 0.8, 0.7168, (0.7076, 3, 0.83, 1.64)),
        (0.7, 0.5, 0.7030, (0.7028, 3, 0.83, 2.38)),
        (0.5, 0.5, 0.8304, (0.8282, 3, 0.81, 2.72)),
        (0.5, 0.8, 0.9365, (0.9249, 4, 0.86, 2.80)),
    ],
)
def test_rho_and_its_optimum(s0, c, rho, best):
    found = theory.optimal_rho(s0, c)
    assert theory.rho(s0, c) == pytest.approx(rho, abs=1e-3)
    assert found.rho == pytest.approx(best[0], abs=3e-3)
    assert found[1:] == pytest.approx(best[1:], abs=0.05)


def test_table_sizes_are_the_least_that_meet_their_conditions():
    (p1, p2), (hashes, tables) = theory.collision_bounds(0.9, 0.5), theory.table_sizes(50_000, 0.9, 0.5, 0.05)
    assert 50_000 * p2**hashes <= 1 < 50_000 * p2 ** (hashes - 1)
    assert (1 - p1**hashes) ** tables <= 0.05 < (1 - p1**hashes) ** (tables - 1)


@pytest.mark.parametrize(("s0", "c"), [(0, 0.5), (1.1, 0.5), (0.9, 1), (0.9, 0), (float("nan"), 0.5)])
def test_theory_refuses_values_outside_its_domain(s0, c):
    with pytest.raises(SettingsError):
        theory.optimal_rho(s0, c)


def test_ties_in_the_count_favour_no_order():
    luck = np.random.default_rng(0).random((20_000, 2))
    spread = np.tile([5, 9, 3], (20_000, 1))
    ranks = ranking.places_among_ties(spread, np.ones((20_000, 2), int), luck)
    assert (ranks.min(), ranks.max()) == (4, 12)
    assert (ranks[:, 0] != ranks[:, 1]).all()
    assert ranks.mean(axis=0) == pytest.approx([8, 8], abs=0.06)


def test_ranks_agree_with_counting_matches_directly():
    users, items = factors(3, 9000)
    directions, hashes = unit_rows(users), ranking.Hashes.draw(12, 0)
    ranks = ranking.true_item_ranks(Catalogue.of(items), directions, hashes, np.full((3, 10), 0.5))
    scaled = items * np.float32(0.83 / np.linalg.norm(items, axis=1).max())
    item_codes = hashes.codes(theory.append_norm_powers(scaled, 3), 2.5)
    for user, codes in enumerate(hashes.codes(theory.append_halves(directions, 3), 2.5).T):
        matches = (item_codes[:256] == codes[:256, None]).sum(axis=0)
        for item, rank in zip(np.argsort(-items @ users[user])[:10], ranks[user, 0, 3, 2], strict=True):
            assert (matches > matches[item]).sum() < rank <= (matches >= matches[item]).sum()


def test_the_core_and_the_theory_never_import_spark():
    code = (
        "import sys, pkgutil, alsh_spark.core as core, alsh_spark.cli as cli\n"
        "[__import__(module.name) for module in pkgutil.walk_packages(core.__path__, 'alsh_spark.core.')]\n"
        "cli.main(['theory', '--s0', '0.9', '--json'])\n"
        "assert 'pyspark' not in sys.modules"
    )
    assert (
        '"rho_star": 0.489'
        in subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True).stdout
    )
